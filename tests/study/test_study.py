import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from moabb.datasets.fake import FakeDataset
from moabb.evaluations import WithinSessionEvaluation
from moabb.paradigms import P300, MotorImagery
from sklearn.model_selection import StratifiedKFold, cross_val_score

import torch_bttda
from torch_bttda import BTTDAClassifierCV, cli, simulate
from torch_bttda.cli.benchmark import parse
from torch_bttda.study.decoders import decoder_names, make_decoder
from torch_bttda.study.evaluation import Score
from torch_bttda.study.report import p_value, write_report
from torch_bttda.study.subjects import list_subjects

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = ["--n_folds=2", "--search.n_folds=2", "--search.thetas=[0,0.3]", "--search.max_blocks=2"]
FOLDER = ["--config", str(CONFIGS / "study_folder.yaml"), "--output=out", *SMALL]
QUICK = [*FOLDER, "--decoders=[HODA+LDA,ERPCov+MDM]"]


def record(*names, simulator=simulate.erp, shape=(72, 4, 20)):
    for seed, name in enumerate(names):
        data = simulator(*shape, seed=seed)
        path = Path("recordings", f"{name}.npz")
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, X=data.X, y=data.y, sfreq=data.sfreq, day=np.arange(len(data.y)) % 2)


def benchmark(*args):
    cli.main(["benchmark", *args])
    return pd.read_csv("out/scores.csv", dtype={"subject": str, "session": str})


def test_the_keys_of_a_config():
    settings = asdict(parse(FOLDER))
    keys = {k: " ".join(v) if isinstance(v, dict) else "" for k, v in settings.items()}
    assert keys == {
        **dict.fromkeys(["paradigm", "decoders", "scoring", "n_folds", "seed"], ""),
        **dict.fromkeys(["output", "n_jobs", "device", "evaluation", "models"], ""),
        "adapt": "n_trials labelled",
        "training": "max_epochs batch_size lr weight_decay",
        "moabb": "datasets options fmin fmax resample n_classes",
        "folder": "path sfreq x_key y_key session_key trial_axis channel_axis",
        "search": "thetas max_blocks n_folds toeplitz tol max_iter",
    }


@pytest.mark.parametrize(("name", "n_datasets"), [("erp", 14), ("imagery", 5)])
def test_the_papers_configs_name_real_datasets_and_its_search(name, n_datasets):
    study = parse(["--config", str(CONFIGS / f"study_{name}.yaml")])
    assert len({subject.dataset for subject in list_subjects(study)}) == n_datasets
    assert len(decoder_names(study)) == 7
    decoder = make_decoder("BTTDA+LDA", study, 128, 8)
    search = decoder if name == "erp" else decoder[-1]
    assert (search.tol, search.max_iter, search.max_blocks) == (1e-6, 128, 16)
    assert search.thetas == pytest.approx(np.linspace(0, 1, 11)) and search.cv.n_splits == 5
    assert search.toeplitz == ([-1] if name == "erp" else [])


@pytest.mark.parametrize("name", ["erp", "imagery"])
def test_the_papers_configs_score_as_moabbs_own_evaluation_does(name):
    events = ["Target", "NonTarget"] if name == "erp" else ["a", "b", "c", "d"]
    options = {"event_list": events, "paradigm": "p300" if name == "erp" else "imagery", "seed": 1}
    options |= {"n_subjects": 1, "n_runs": 1, "n_events": 32, "duration": 40}
    args = ["--config", str(CONFIGS / f"study_{name}.yaml"), *SMALL, "--output=out"]
    args += ["--moabb.datasets=[FakeDataset]", f"--moabb.options={ {'FakeDataset': options} }"]
    args += ["--decoders=[PARAFACDA+LDA]", "--search.tol=0.05"]
    found = benchmark(*args)

    paradigm = P300(resample=48) if name == "erp" else MotorImagery(3, events=events[:3])
    decoder = make_decoder("PARAFACDA+LDA", parse(args), 128, 3)
    evaluation = WithinSessionEvaluation(
        paradigm, [FakeDataset(**options)], random_state=42, n_splits=2, hdf5_path="moabb"
    )
    expected = evaluation.process({"ours": decoder}).sort_values("session")
    np.testing.assert_allclose(found["score"], expected["score"], atol=1e-6)
    assert found["n_trials"].tolist() == [32 if name == "erp" else 24] * 2


@pytest.mark.parametrize("paradigm", ["erp", "imagery"])
def test_every_decoder_runs_on_a_folder(paradigm):
    if paradigm == "erp":
        record("s1", shape=(120, 8, 24))
    else:
        record("s1", simulator=simulate.motor_imagery, shape=(40, 3, 128))
    scores = benchmark(*FOLDER, "--paradigm", paradigm)
    assert scores["decoder"].nunique() == len(scores) == 8
    assert scores["score"].between(0, 1).all() and set(scores["dataset"]) == {"recordings"}


def test_sessions_are_scored_on_their_own_whatever_n_jobs():
    record("s1", shape=(120, 4, 20))
    args = [*FOLDER, "--decoders=[BTTDA+LDA]", "--folder.session_key=day", "--n_jobs=2"]
    scores = benchmark(*args)
    folds = StratifiedKFold(2, shuffle=True, random_state=42)
    search = BTTDAClassifierCV(thetas=(0, 0.3), max_blocks=2, cv=folds, toeplitz=(-1,))
    with np.load("recordings/s1.npz") as data:
        X, y = data["X"], data["y"]
    for day, score in zip((0, 1), scores["score"], strict=True):
        expected = cross_val_score(search, X[day::2], y[day::2], cv=folds, scoring="roc_auc")
        assert score == pytest.approx(expected.mean())


def test_a_killed_study_goes_on_where_it_was(capsys):
    record(*(f"s{number}" for number in range(6)))
    command = [sys.executable, "-m", "torch_bttda", "benchmark", *QUICK]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        first = process.stdout.readline()
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in Path("out/finished").glob("[!.]*")}
    scores = benchmark(*QUICK)
    text = capsys.readouterr().out
    assert f"{first.strip()} (finished earlier)" in text
    assert text.count("finished earlier") == len(finished) and len(scores) == 12
    assert all(path.stat().st_mtime_ns == time for path, time in finished.items())


def test_only_equal_settings_data_and_versions_are_reused(capsys, monkeypatch):
    def reused_and_stale(*args):
        benchmark(*QUICK, *args)
        text = capsys.readouterr().out
        return text.count("finished earlier"), text.count("scored anew")

    record("a", "b")
    assert reused_and_stale() == (0, 0)
    assert reused_and_stale("--search.tol=0.2") == (2, 2)
    assert reused_and_stale("--seed=1") == (0, 4)
    assert reused_and_stale() == (4, 0)
    record("b")
    assert reused_and_stale() == (2, 2)
    for path in Path("out/finished").iterdir():
        path.write_text("[{")
    assert reused_and_stale()[0] == 0
    monkeypatch.setattr(torch_bttda, "__version__", "99")
    assert reused_and_stale() == (0, 4)


def test_failures_are_reported_and_the_rest_goes_on():
    record("bad/cut", "=good $\\x$/s1", "=good $\\x$/s2")
    record("bad/few", shape=(6, 4, 20))
    Path("recordings/bad/cut.npz").write_bytes(b"PK")
    Path("recordings/bad/._cut.npz").write_bytes(b"")
    with pytest.raises(SystemExit, match="Parts of bad failed"):
        benchmark(*QUICK)
    failures = pd.read_csv("out/failures.csv")
    assert failures["decoder"].tolist() == ["all", "HODA+LDA", "ERPCov+MDM"]
    assert "truncated" in failures["error"][0] and "2 trials each" in failures["error"][1]
    assert pd.read_csv("out/scores.csv")["dataset"].tolist() == ["'=good $\\x$"] * 4
    assert Path("out/meta_analysis.png").exists()

    with pytest.raises(SystemExit, match="failed"):
        benchmark(*QUICK, "--folder.path=recordings/bad")
    assert pd.read_csv("out/scores.csv").empty and not Path("out/meta_analysis.png").exists()


def permutation_p(leads):
    options = {"permutation_type": "samples", "n_resamples": np.inf, "alternative": "greater"}
    return scipy.stats.permutation_test((leads,), np.mean, **options).pvalue


@pytest.mark.parametrize("n_subjects", [2, 8, 14, 20, 30])
def test_one_outlier_does_not_choose_the_side_of_the_test(n_subjects):
    leads = np.r_[0.5, -np.random.default_rng(0).uniform(0.001, 0.01, n_subjects - 1)]
    for lead in (leads, -leads):
        wilcoxon = scipy.stats.wilcoxon(lead, alternative="greater").pvalue
        assert p_value(lead) == pytest.approx(permutation_p(lead) if n_subjects < 20 else wilcoxon)


def test_equal_scores_are_no_lead():
    assert p_value(np.array([0.3 - 0.2, 0.1 - 0.2, 0.0])) == permutation_p(np.array([1, -1, 0]))
    assert min(p_value(np.zeros(5)), p_value(np.zeros(25))) >= 0.5


def test_the_erp_config_takes_the_papers_sessions_of_cattan2019(capsys):
    config = f"--config={CONFIGS / 'study_erp.yaml'}"
    subject = list_subjects(parse([config, "--moabb.datasets=[Cattan2019_VR]"]))[0]
    dataset = subject.load.args[1]
    assert dataset.personal_computer and not dataset.virtual_reality
    assert len(list_subjects(parse([config, "--moabb.datasets=[BNCI2014_008]"]))) == 8
    assert "options of Cattan2019_VR are not used" in capsys.readouterr().out


def test_means_are_balanced_and_statistics_are_scipys(tmp_path):
    rng = np.random.default_rng(0)
    sizes = {"large": 22, "small": 6, "single": 1}
    tables = {name: rng.normal([0.8, 0.77], 0.03, (size, 2)) for name, size in sizes.items()}
    scores = [
        Score(name, str(subject), str(session), "AB"[decoder], score + shift, 1, 1, 0.0)
        for name, table in tables.items()
        for (subject, decoder), score in np.ndenumerate(table)
        for session, shift in enumerate((-0.1, 0.1))
    ]
    unpaired = Score("small", "extra", "0", "A", 0.0, 1, 1, 0.0)
    write_report(tmp_path, [*scores, unpaired], [], ["A", "B", "failed everywhere"])
    means = pd.read_csv("means.csv")["all datasets"]
    np.testing.assert_allclose(means, np.mean([table.mean(0) for table in tables.values()], 0))

    found = pd.read_csv("statistics.csv").query("decoder == 'A'").set_index("dataset")
    leads = [tables[name] @ [1, -1] for name in ("large", "small")]
    p = [scipy.stats.wilcoxon(leads[0], alternative="greater").pvalue, permutation_p(leads[1])]
    smd = [lead.mean() / lead.std(ddof=1) for lead in leads]
    weights = np.sqrt([22, 6])
    p.append(scipy.stats.norm.sf(weights @ scipy.stats.norm.isf(p) / np.linalg.norm(weights)))
    smd.append(np.average(smd, weights=weights))
    assert found.index.tolist() == ["large", "small", "all datasets"]
    np.testing.assert_allclose(found[["p", "smd"]].T, [p, smd])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows(encoding):
    text = "paradigm: erp\nfolder:\n  path: D:\\Données\\new\nsearch:\n  tol: 1e-6\n"
    Path("study.yaml").write_text(text, encoding, newline="\r\n")
    study = parse(["--config", "study.yaml"])
    assert (study.folder.path, study.search.tol) == ("D:\\Données\\new", 1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("n_fold: 3", "n_fold"),
        ("search: {max_block: 3}", "max_block"),
        ("search: {thetas: [2]}", "search.thetas must be"),
        ("decoders: [TS+LR]", "A decoder for erp must be one of"),
        ("device: abacus", "device must be"),
        ("folder: {path: nowhere}", "none at 'nowhere'"),
        ("folder: {path: null}", "no data"),
        ("moabb: {datasets: [BNCI2014-008]}", "Did you mean.*BNCI2014_008"),
        ("moabb: {datasets: [FakeDataset]}", "does not suit"),
        ("moabb: {options: {BI2012: {subjects: [1]}}}", "one of moabb.datasets"),
        ("n_folds: [", "study.yaml"),
        ("", "empty"),
        ("seed: 1\nparadigm:", "paradigm has no value"),
        ("seed: 1\nsearch:", "search has no value"),
        ("search: {tol: }", "search.tol has no value"),
        ("- a list", "study.yaml"),
        ("seed: 1\nseed: 2", "'seed' twice"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(line, message):
    record("s1")
    Path("study.yaml").write_text(line)
    with pytest.raises(SystemExit, match=f"(?s){message}"):
        benchmark(*FOLDER[:3], "--config", "study.yaml")
    assert not Path("out").exists()
