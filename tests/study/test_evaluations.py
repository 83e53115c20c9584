"""Evaluation across subjects and sessions, adaptation, networks, seeds and the predictions."""

import csv
import signal
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import study_models
import torch
from moabb.datasets.fake import FakeDataset
from moabb.evaluations import CrossSessionEvaluation, CrossSubjectEvaluation
from moabb.paradigms import P300
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict

from torch_bttda import (
    Alignment,
    BTTDAClassifier,
    ERPDecoder,
    adapt_layers,
    cli,
    fit_each,
    simulate,
)
from torch_bttda.cli.benchmark import parse
from torch_bttda.study import folds
from torch_bttda.study.decoders import make_decoder
from torch_bttda.study.evaluation import Score
from torch_bttda.study.report import write_report

COHORTS = f"--config={Path(__file__).parents[2] / 'configs' / 'study_cohorts.yaml'}"
ACROSS = "--evaluation=cross_subject"
DAYS = "--folder.session_key=day"
LOGISTIC = "study_models.logistic"
TEXT = dict.fromkeys(["subject", "session"], str)


def subject(seed, n_trials=48, signal=1.0, n_classes=2, shares=None):
    """Return a file's arrays: noise with a gain for each channel, and a bump for each class."""
    rng = np.random.default_rng(seed)
    y = np.arange(n_trials) % n_classes if shares is None else np.repeat([0, 1], shares)
    y = np.concatenate([rng.permutation(np.sort(y)[day::2]) for day in (0, 1)])
    X = rng.normal(size=(len(y), 4, 24))
    X[np.arange(len(y)), y, 8:16] += signal * np.hanning(8)
    X *= rng.uniform(0.5, 2, (4, 1))
    return {"X": X, "y": y, "sfreq": 24.0, "day": np.arange(len(y)) * 2 // len(y)}


def save(subjects, dataset="set"):
    (folder := Path("recordings", dataset)).mkdir(parents=True, exist_ok=True)
    named = subjects if isinstance(subjects, dict) else {f"s{k}": s for k, s in enumerate(subjects)}
    for name, arrays in named.items():
        np.savez(folder / f"{name}.npz", **arrays)
    return subjects


def run(*args, decoders=None):
    chosen = [] if decoders is None else [f"--decoders=[{','.join(decoders)}]"]
    cli.main(["benchmark", *args, *chosen, "--folder.path=recordings", "--output=out"])
    return read("scores")


def read(name):
    return pd.read_csv(f"out/{name}.csv", dtype=TEXT)


def probabilities(decoder, name):
    table = read("predictions").query("decoder == @decoder and subject == @name")
    return table.filter(like="probability_").to_numpy()


@pytest.mark.parametrize("unit", ["subject", "session"])
def test_scores_equal_those_of_moabbs_own_evaluations(unit):
    options = {"event_list": ["Target", "NonTarget"], "paradigm": "p300", "seed": 1}
    options |= {"n_subjects": 3, "n_runs": 1, "n_events": 24, "duration": 30}
    args = ["--moabb.datasets=[FakeDataset]", f"--moabb.options={ {'FakeDataset': options} }"]
    args += ["--moabb.resample=24", f"--evaluation=cross_{unit}", "--output=out"]
    cli.main(["benchmark", *args, "--decoders=[XdawnCov+TS+SVM]"])

    kind = CrossSubjectEvaluation if unit == "subject" else CrossSessionEvaluation
    evaluation = kind(P300(resample=24), [FakeDataset(**options)], hdf5_path="moabb")
    expected = evaluation.process({"peer": make_decoder("XdawnCov+TS+SVM", parse(args), 24, 3)})
    expected = expected.sort_values(["subject", "session"])["score"]
    assert len(expected) == 6
    np.testing.assert_allclose(read("scores")["score"], expected, atol=1e-6)


@pytest.mark.parametrize("spy", ["Spy", "AdaptingSpy", "MoabbSpy"])
@pytest.mark.parametrize("n_first, labelled", [(0, False), (7, False), (7, True)])
@pytest.mark.parametrize("unit", ["subject", "session"])
def test_a_model_gets_only_the_trials_and_labels_that_it_may(unit, n_first, labelled, spy):
    subjects = [subject(seed) for seed in range(4)]
    for number, arrays in enumerate(subjects):
        arrays["X"][:, 0, 0] = 48 * number + np.arange(48)
    labels = np.concatenate([arrays["y"] for arrays in save(subjects)])
    study_models.CALLS.clear()
    args = [f"--evaluation=cross_{unit}", DAYS, "--n_folds=2", f"--adapt.n_trials={n_first}"]
    scores = run(*args, f"--adapt.labelled={labelled}", decoders=[f"study_models.{spy}"])

    size = 48 if unit == "subject" else 24
    is_used = n_first and (labelled or spy != "Spy")
    is_refitted = labelled and spy == "Spy"
    for call in study_models.CALLS:
        start = call["test"][0] // size * size
        first, rest = np.split(np.arange(start, start + size), [n_first])
        assert call["test"] == rest.tolist()
        others = np.array(call["fit"])
        assert call["y"] == labels[others].tolist()
        assert len({*zip(others // size, call["groups"], strict=True)}) == len({*call["groups"]})
        if is_refitted:
            others, added = np.split(others, [-n_first])
            assert added.tolist() == first.tolist()
        else:
            assert call["new"] == (first.tolist() if is_used else [])
            assert np.array_equal(call["new_y"], labels[first] if labelled else None)
        assert start // size not in others // size
        assert len(others) == (96 if unit == "subject" else 24)
        assert unit == "subject" or set(others // 48) == {start // 48}
    scored = [trial for trial in range(192) if trial % size >= n_first]
    assert sorted(trial for call in study_models.CALLS for trial in call["test"]) == scored
    assert read("predictions")["trial"].tolist() == [trial % 48 for trial in scored]
    assert scores["n_trials"].sum() == len(scored)
    method = "refitted" if is_refitted else "adapted" if is_used else "none"
    assert set(scores["adaptation"]) == {method}


@pytest.mark.parametrize("labelled", [False, True])
def test_a_prediction_depends_on_no_other_held_out_trial_or_label(labelled):
    subjects = save([subject(seed) for seed in range(4)])
    args = [COHORTS, "--n_folds=2", "--seed=1", "--training.max_epochs=1", "--adapt.n_trials=16"]
    run(*args, f"--adapt.labelled={labelled}")
    before = read("predictions")
    one, other = (int(name[1]) for name in before.query("fold == 0")["subject"].unique())
    assert before.groupby("decoder")["trial"].agg(tuple).nunique() == 1
    assert before["decoder"].nunique() == 6 and before["trial"].min() == 16

    subjects[other] = subject(10)
    subjects[one]["X"][20:] = 3 * subject(11)["X"][20:] + 1
    subjects[one]["y"][16 if labelled else 0 :] ^= 1
    save(subjects)
    run(*args, f"--adapt.labelled={labelled}")
    kept = f"subject == 's{one}' and trial < 20"
    after = read("predictions").query(kept)["probability_1"]
    np.testing.assert_allclose(after, before.query(kept)["probability_1"], atol=1e-6)


NOISE_CASES = [
    ["--evaluation=within_session", "--adapt.n_trials=0"],
    ["--evaluation=cross_session", "--adapt.n_trials=12"],
    ["--evaluation=cross_subject", "--adapt.n_trials=0"],
    ["--evaluation=cross_subject", "--adapt.n_trials=24", "--adapt.labelled=true"],
]


@pytest.mark.filterwarnings("ignore:.*no signal")
@pytest.mark.parametrize("is_confounded", [False, True])
@pytest.mark.parametrize("args", NOISE_CASES, ids=" ".join)
def test_no_evaluation_scores_above_chance_on_noise(args, is_confounded):
    subjects = []
    for seed in range(4):
        n_targets = 40 + 26 * seed if is_confounded else 80
        subjects.append(arrays := subject(seed, signal=0, shares=(160 - n_targets, n_targets)))
        # The offset tells how common a class is, so a score over pooled subjects would gain by it.
        arrays["X"] += is_confounded * (n_targets - 80) / 10
    save(subjects)
    decoders = ["study_models.nearest", "ERPDecoder", "EA+XdawnCov+TS+LR"]
    decoders += ["BTTDANet", "EA+EEGNet"] if "cross_subject" in args[0] and is_confounded else []
    options = [COHORTS, DAYS, "--n_folds=2", "--seed=1", "--training.max_epochs=2"]
    means = run(*options, *args, decoders=decoders).groupby("decoder")["score"].mean()
    # The mean of 8 sessions has a standard deviation of about 0.025. A leak would give `nearest` 1.
    assert len(means) == len(decoders) and means.between(0.41, 0.59).all(), means.to_dict()


@pytest.mark.parametrize("labelled", [False, True])
def test_adapted_and_aligned_models_are_those_that_one_builds_by_hand(labelled):
    *pool, new = save([subject(seed) for seed in range(3)])
    args = [ACROSS, "--adapt.n_trials=20", f"--adapt.labelled={labelled}"]
    run(*args, decoders=["ERPDecoder", f"EA+{LOGISTIC}"])
    X, y = (np.concatenate([arrays[key] for arrays in pool]) for key in "Xy")
    groups, first, labels = np.repeat([0, 1], 48), new["X"][:20], new["y"][:20]

    decoder = ERPDecoder(24).fit(X, y, groups=groups).adapt(first, labels if labelled else None)
    expected = decoder.predict_proba(new["X"][20:])
    np.testing.assert_allclose(probabilities("ERPDecoder", "s2"), expected, atol=1e-6)

    align = Alignment().fit(X, y, groups=groups)
    X, own = align(torch.tensor(X), groups), adapt_layers(align, first)(torch.tensor(new["X"]))
    if labelled:
        X, y = torch.cat([X, own[:20]]), np.r_[y, labels]
    expected = study_models.logistic().fit(X.numpy(), y).predict_proba(own[20:].numpy())
    np.testing.assert_allclose(probabilities(f"EA+{LOGISTIC}", "s2"), expected, atol=1e-6)


def test_a_sessions_folds_are_fitted_at_once_as_each_would_be_alone(monkeypatch):
    (arrays,) = save([subject(0, 100)])
    results = []
    spy = Mock(side_effect=lambda *args: results.extend(fit_each(*args)) or results)
    monkeypatch.setattr(folds, "fit_each", spy)
    # In white noise, a second filter would hang on a near tie, which magnifies rounding errors.
    models = "--models={A: {class_path: torch_bttda.BTTDAClassifier, init_args: {ranks: 1}}}"
    run(models, decoders=["A"])
    assert spy.call_count == 1 and len(results) == 5
    X, y, cv = arrays["X"], arrays["y"], StratifiedKFold(5, shuffle=True, random_state=42)
    expected = cross_val_predict(BTTDAClassifier(ranks=1), X, y, cv=cv, method="predict_proba")
    np.testing.assert_allclose(probabilities("A", "s0"), expected, atol=1e-6)


def test_each_kind_of_model_learns_by_its_import_path():
    subjects = [subject(seed, 96, signal=2.5) for seed in range(3)]
    save(subjects)
    ours = ["torch_bttda.BTTDAClassifier", "torch_bttda.lightning.BTTDAModule"]
    own = [f"study_models.{name}" for name in ("logistic", "Linear", "Lit", "AlignedLit", "layers")]
    args = [ACROSS, "--n_folds=2", "--training.max_epochs=6", "--training.lr=0.01"]
    scores = run(*args, "--adapt.n_trials=24", decoders=ours + own).groupby("decoder", sort=False)
    assert (scores["score"].mean() > 0.85).all(), scores["score"].mean()
    adapts = [method == "adapted" for method in scores["adaptation"].first()]
    assert adapts == [False, True, False, False, False, True, True]


@pytest.mark.parametrize("paradigm", ["erp", "imagery"])
def test_the_built_in_decoders_learn_across_sessions_from_a_single_other_one(paradigm):
    data = simulate.erp(300, 8, 24) if paradigm == "erp" else simulate.motor_imagery(100, 4, 128)
    day = np.arange(len(data.y)) % 2
    save([{"X": data.X, "y": data.y, "sfreq": data.sfreq, "day": day}])
    erp, imagery = ["ERPDecoder", "EA+ERPCov+MDM"], ["MotorImageryDecoder", "EA+TS+LR"]
    args = [f"--paradigm={paradigm}", "--evaluation=cross_session", DAYS, "--adapt.n_trials=16"]
    args += ["--search.thetas=[0]", "--search.n_folds=2", "--scoring=roc_auc"]
    scores = run(*args, decoders=["HODA+LDA", *(erp if paradigm == "erp" else imagery)])
    assert (scores.groupby("decoder")["score"].mean() > 0.6).all(), scores
    assert scores["adaptation"].tolist()[::2] == ["none", "adapted", "aligned"]


def test_a_sequence_gets_the_groups_and_a_network_that_cannot_is_told_so():
    subjects = save([subject(seed) for seed in range(3)])
    args, decoders = [ACROSS, "--training.max_epochs=2"], ["study_models.aligned_linear"]
    run(*args, "--adapt.n_trials=16", decoders=decoders)
    expected = probabilities(decoders[0], "s2")
    # Two training subjects whose gains change in opposite ways keep their mean covariance.
    gains = np.array([[3], [1], [0.5], [2]])
    save([one | {"X": one["X"] * gains**k} for one, k in zip(subjects, (1, -1, 0), strict=True)])
    run(*args, "--adapt.n_trials=16", decoders=decoders)
    np.testing.assert_allclose(probabilities(decoders[0], "s2"), expected, atol=0.02)
    with pytest.warns(UserWarning, match="Unaware.forward has no argument groups"):
        run(*args, decoders=["study_models.Unaware"])


def test_a_module_from_a_function_aligns_as_its_class_does():
    save([subject(seed) for seed in range(3)])
    models = {"A": {"class_path": "torch_bttda.lightning.BTTDAModule"}}
    models["A"]["init_args"] = {"paradigm": "erp"}
    args = [ACROSS, "--n_folds=3", "--training.max_epochs=1", f"--models={models}"]
    run(*args, decoders=["A", made := "study_models.made_module"])
    np.testing.assert_allclose(probabilities(made, "s0"), probabilities("A", "s0"), atol=1e-6)


def test_a_network_is_said_to_adapt_only_as_it_does_and_never_loses_the_labels():
    save([subject(seed) for seed in range(3)])
    args = [ACROSS, "--training.max_epochs=1", "--adapt.n_trials=16"]
    decoders = ["study_models.aligned_linear", "torch_bttda.BTTDAHead"]
    assert run(*args, decoders=decoders)["adaptation"].unique().tolist() == ["adapted", "none"]
    unlabelled = probabilities(decoders[0], "s0")
    methods = run(*args, "--adapt.labelled=true", decoders=decoders)["adaptation"]
    assert methods.unique().tolist() == ["refitted and adapted", "adapted"]
    assert np.abs(probabilities(decoders[0], "s0") - unlabelled).max() > 1e-3


def test_a_step_that_expects_groups_gets_one_within_a_session():
    save([subject(0, 96, signal=2.5)])
    assert run("--training.max_epochs=6", decoders=["study_models.AlignedLit"])["score"][0] > 0.85


def test_a_plain_network_scores_the_same_in_volts():
    subjects = save([subject(seed) for seed in range(2)])
    args = [ACROSS, "--training.max_epochs=2"]
    run(*args, decoders=["study_models.Linear"])
    expected = read("predictions")["probability_1"]
    save([arrays | {"X": 1e-6 * arrays["X"]} for arrays in subjects])
    run(*args, decoders=["study_models.Linear"])
    np.testing.assert_allclose(read("predictions")["probability_1"], expected, atol=1e-5)


def test_a_seed_gives_the_same_network_alone_among_others_and_in_other_processes():
    save([subject(seed) for seed in range(2)])
    args, decoders = [ACROSS, "--training.max_epochs=2"], ["study_models.Linear"]
    scores = run(*args, "--seed=[3,4]", decoders=decoders)
    both = read("predictions").groupby("seed")["probability_1"].agg(list)
    assert read("means")["set"][0] == pytest.approx(scores["score"].mean())
    assert scores["seed"].tolist() == [3, 4, 3, 4] and not np.allclose(both[3], both[4], atol=0.01)
    for path in Path("out/finished").iterdir():
        path.unlink()
    run(*args, "--seed=4", "--n_jobs=2", decoders=decoders)
    np.testing.assert_allclose(read("predictions")["probability_1"], both[4], atol=1e-6)


def test_ctrl_c_during_training_stops_the_study():
    save([subject(seed) for seed in range(2)])
    models = "--models={A: {class_path: study_models.Lit, init_args: {interrupt_after: 1}}}"
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(SystemExit) as stop:
        run(ACROSS, models, decoders=[LOGISTIC, "A"])
    signal.signal(signal.SIGINT, handler)  # Lightning ignores it from here on
    assert stop.value.code == 130 and len(list(Path("out/finished").iterdir())) == 2


def test_results_of_other_settings_training_subjects_or_code_are_never_reused(capsys, monkeypatch):
    def reused(*args, C=1):
        models = f"--models={{A: {{class_path: own_code.make, init_args: {{C: {C}}}}}}}"
        run(ACROSS, DAYS, models, *args, decoders=["A"])
        return capsys.readouterr().out.count("finished earlier")

    monkeypatch.syspath_prepend(Path.cwd())
    code = "from study_models import logistic\ndef make(C):\n    return logistic(C)\n"
    Path("own_code.py").write_text(code)
    save([subject(seed) for seed in range(3)])
    assert reused() == 0
    tables = {path: path.read_bytes() for path in Path("out").glob("*.csv")}
    assert reused("--evaluation=cross_session") == reused("--evaluation=within_session") == 0
    assert reused("--adapt.n_trials=8") == reused("--adapt.n_trials=9") == 0
    assert reused("--adapt.n_trials=8", "--adapt.labelled=true") == 0
    assert reused("--n_folds=2") == reused(C=2) == reused("--training.max_epochs=3") == 0
    assert reused("--seed=[1,42]") == reused() == 3
    assert all(path.read_bytes() == content for path, content in tables.items())

    save({"s3": subject(3)})
    assert (reused(), reused()) == (0, 4)
    save({"s3": subject(4)})
    assert reused() == 0
    Path("own_code.py").write_text(code.replace("(C)\n", "(2 * C)\n"))
    assert reused() == 0


def test_a_fold_that_was_finished_in_part_gives_the_same_predictions(capsys):
    save([subject(seed) for seed in range(4)])
    args = [ACROSS, "--n_folds=2", "--training.max_epochs=1", "--adapt.n_trials=8"]
    run(*args, decoders=["EA+study_models.Linear"])
    expected = Path("out/predictions.csv").read_bytes()
    min(Path("out/finished").iterdir()).unlink()
    run(*args, decoders=["EA+study_models.Linear"])
    assert capsys.readouterr().out.count("finished earlier") == 3
    assert Path("out/predictions.csv").read_bytes() == expected


@pytest.mark.parametrize("scoring", ["roc_auc", "accuracy", "balanced_accuracy"])
@pytest.mark.parametrize("evaluation", ["within_session", "cross_session", "cross_subject"])
def test_the_scores_follow_from_the_predictions(evaluation, scoring):
    files = {"two": [subject(seed, shares=(32, 16)) for seed in (0, 1)]}
    files["three"] = [subject(seed, n_classes=3) for seed in (2, 3)]
    for dataset, subjects in files.items():
        save(subjects, dataset)
    args = [f"--evaluation={evaluation}", f"--scoring={scoring}", DAYS, "--n_folds=2"]
    scores = run(*args, decoders=[LOGISTIC, "XdawnCov+TS+SVM"])

    def score(rows):
        true, given = rows["true_label"], rows.filter(like="probability_").dropna(axis=1)
        np.testing.assert_allclose(given.sum(axis=1), 1, atol=1e-6)
        if scoring == "roc_auc":
            values = given if given.shape[1] == 3 else given["probability_1"]
            return roc_auc_score(true, values, multi_class="ovr")
        predicted = rows["predicted_label"]
        is_plain = scoring == "accuracy"
        return (true == predicted).mean() if is_plain else balanced_accuracy_score(true, predicted)

    predictions, keys = read("predictions"), ["dataset", "subject", "session", "decoder"]
    expected = predictions.groupby([*keys, "fold"]).apply(score).groupby(keys).mean()
    np.testing.assert_allclose(scores.set_index(keys)["score"].sort_index(), expected)
    for (dataset, name, _), rows in predictions.groupby(["dataset", "subject", "decoder"]):
        assert rows["trial"].tolist() == list(range(48)) and set(rows["fold"]) <= {0, 1}
        assert rows["true_label"].tolist() == files[dataset][int(name[1])]["y"].tolist()


def test_users_text_stays_text():
    labels = np.array(["=1+1", 'né, "b"'])
    subjects = {name: subject(seed) for seed, name in enumerate(["007", "@x"])}
    save({name: one | {"y": labels[one["y"]]} for name, one in subjects.items()}, "-a|b")
    run(ACROSS, decoders=[LOGISTIC])
    with Path("out/predictions.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[-2:] == [f"probability_{label}" for label in labels]
    assert {(row["dataset"], row["subject"]) for row in rows} == {
        ("'-a|b", "007"),
        ("'-a|b", "'@x"),
    }
    for column in ("true_label", "predicted_label"):
        assert {row[column] for row in rows} == {"'=1+1", 'né, "b"'}
    assert r"| -a\|b (n=2) |" in Path("out/table.md").read_text("utf-8")


def test_the_table_has_standard_errors_over_subjects_who_have_every_seed(tmp_path):
    rng = np.random.default_rng(0)
    tables = {name: rng.normal(0.7, 0.1, (size, 2, 3)) for name, size in [("a", 5), ("b", 8)]}
    scores = [
        Score(name, str(number), "0", "AB"[decoder], score, 1, 1, 0.0, seed)
        for name, table in tables.items()
        for (number, decoder, seed), score in np.ndenumerate(table)
    ]
    summary = write_report(tmp_path, scores[:-1], [], ["A", "B"])
    a, b = tables["a"].mean(2), tables["b"][:-1].mean(2)
    errors = [scipy.stats.sem(a), scipy.stats.sem(b)]
    found = pd.read_csv("standard_errors.csv", index_col="decoder")
    np.testing.assert_allclose(found.T, [*errors, np.hypot(*errors) / 2])
    assert summary.loc["B", "b (n=7)"] == f"{100 * b[:, 1].mean():.2f} ± {100 * errors[1][1]:.2f}"
    statistics = pd.read_csv("statistics.csv").query("dataset == 'all datasets' and decoder == 'A'")
    assert summary["p"].tolist() == ["", f"{statistics['p'].item():.2g}"]


def test_subjects_channels_are_matched_by_name():
    names = np.array(["Fz", "Cz", "Pz", "Oz"])
    subjects = save([subject(seed) | {"ch_names": names} for seed in range(2)])
    expected = run(ACROSS, decoders=[LOGISTIC])["score"]
    save({"s1": subjects[1] | {"X": subjects[1]["X"][:, ::-1], "ch_names": names[::-1]}})
    np.testing.assert_allclose(run(ACROSS, decoders=[LOGISTIC])["score"], expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda one: one | {"sfreq": 48.0}, "s1.npz.*sampling rate"),
        (lambda one: one | {"X": one["X"][:, :3]}, "s1.npz.*shape"),
        (lambda one: one | {"y": one["y"] + 1}, "name their classes alike"),
        (lambda one: subject(0), "'s0' and 's1' have the same trials"),
        (lambda one: one | {"X": np.r_[one["X"][1:], subject(0)["X"][:1]]}, "or some of them"),
    ],
)
def test_subjects_that_cannot_be_pooled_fail_their_dataset_alone(change, message):
    save([subject(0), change(subject(1))], "bad")
    save([subject(2), subject(3)], "good")
    with pytest.raises(SystemExit, match="Parts of bad failed"):
        run(ACROSS, decoders=[LOGISTIC])
    assert read("failures")["error"].str.contains(message).tolist() == [True, True]
    assert read("scores")["dataset"].tolist() == ["good", "good"]


def test_the_others_go_on_without_a_subject_that_cannot_be_read_or_scored(capsys):
    late = subject(3) | {"y": (np.arange(48) < 4).astype(int)}
    save({"a": subject(0), "b": subject(1), "few": subject(2, 8), "late": late})
    Path("recordings/set/cut.npz").write_bytes(b"PK")
    for _ in range(2):
        with pytest.raises(SystemExit, match="failed"):
            run(ACROSS, "--adapt.n_trials=8", decoders=[LOGISTIC])
    errors = read("failures").set_index("subject")["error"]
    assert "truncated" in errors["cut"] and "no trial to score after the first 8" in errors["few"]
    assert "all have the label 0" in errors["late"]
    assert read("scores")["subject"].tolist() == ["a", "b"]
    assert capsys.readouterr().out.count("finished earlier") == 2


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([ACROSS], "at least 2 subjects"),
        (["--evaluation=cross_session"], "at least 2 sessions.*folder.session_key"),
        (["--decoders=[collections.Counter]"], "must give an nn.Module"),
        (["--evaluation=cross_session", "--folder.session_key=y", "--folder.y_key=y",
          "--scoring=accuracy"], "training trials need at least 2 classes"),
    ],
)  # fmt: skip
def test_a_failure_names_its_cause(args, message):
    save([subject(0)])
    with pytest.raises(SystemExit, match="failed"):
        run(f"--decoders=[{LOGISTIC}]", *args)
    assert read("failures")["error"].str.contains(message).tolist() == [True]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluation: cross_dataset", "evaluation"),
        ("evaluation: within_session", "adapt.n_trials must be 0 unless"),
        ("adapt: {n_trials: 0, labelled: true}", "at least 1 if adapt.labelled"),
        ("adapt: {n_trials: -1}", "adapt.n_trials must be at least 0"),
        ("seed: []", "seed must be"),
        ("seed: [1, -1]", "seed must be"),
        ("training: {max_epochs: 0}", "training.max_epochs must be"),
        ("decoders: [EA+Nothing]", "A decoder for erp must be one of"),
        ("decoders: [nowhere.Net]", "cannot be imported.*PYTHONPATH"),
        ("decoders: [math.pi]", "a class or a function"),
        ("models: {ERPDecoder: {class_path: a.B}}", "no built-in decoder's name"),
        ("models: {BTTDANet: {init_args: {}}}", "models.BTTDANet.class_path must be"),
        ("models: {BTTDANet: {class_path: a.B, lr: 1}}", "keys among"),
        ("models: {BTTDANet: {class_path: a.B, training: {lr: fast}}}", "BTTDANet.training.lr"),
        ("models: {BTTDANet: {class_path: a.B, init_args: {a: 1, a: 2}}}", "'a' twice"),
        (
            "models: {BTTDANet: {class_path: torch_bttda.ERPDecoder, init_args: {l: 1}}}",
            "do not suit its class.*'l'",
        ),
        (
            "models: {BTTDANet: {class_path: study_models.logistic, init_args: {C: '0.1'}}}",
            "init_args.C must be written without quotes",
        ),
    ],
)
def test_a_bad_config_is_refused_before_any_work(line, message):
    save([subject(0)])
    Path("study.yaml").write_text(line)
    with pytest.raises(SystemExit, match=f"(?s){message}"):
        run(COHORTS, "--config=study.yaml")
    assert not Path("out").exists()
