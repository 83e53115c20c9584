"""braindecode's datasets as input. The truth is the arrays that their recordings were made of."""

import pickle
import warnings
import weakref

import mne
import numpy as np
import pytest
import torch
from braindecode.datasets import (
    BaseConcatDataset,
    RawDataset,
    create_from_mne_epochs,
    create_from_X_y,
)
from braindecode.preprocessing import create_fixed_length_windows, create_windows_from_events
from lightning_kit import isolated, trainer  # noqa: F401
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Subset

from torch_bttda import (
    BTTDA,
    Alignment,
    BTTDAClassifier,
    BTTDAClassifierCV,
    BTTDALayer,
    ERPDecoder,
    ERPNet,
    LDAHead,
    MorletTransformer,
    MotorImageryDecoder,
    Standardize,
    adapt_layers,
    fit_layers,
    simulate,
)
from torch_bttda.braindecode import BTTDANet
from torch_bttda.data import devices
from torch_bttda.interpret import class_contrasts, decoder_patterns
from torch_bttda.lightning import BTTDAModule, TrialsDataModule

RATE, SUBJECTS = 48.0, [7, 3, 12]
ERP = simulate.erp(120, 4, 48, amplitude=40.0, target_share=1 / 2)
NAMES, Y, GROUPS = ERP.ch_names, ERP.y, np.repeat(SUBJECTS, 40)
# Each subject has channel gains of its own, so that aligning them matters.
GAINS = np.random.default_rng(0).uniform(0.5, 2, (3, 4, 1)).repeat(40, 0)
X = (GAINS * ERP.X).astype(np.float32)


def recording(part, subject, folder=None, bads=(), names=NAMES):
    """Return 40 trials as a continuous recording, with a stimulus channel and in its own order."""
    rows, order = slice(40 * part, 40 * part + 40), np.roll(range(4), part)
    signals = np.r_[[Y[rows].repeat(48)], np.concatenate(X[rows], 1)[order]]
    info = mne.create_info(["STI", *np.array(names)[order]], RATE, ["stim", *["eeg"] * 4])
    raw = mne.io.RawArray(signals, info)
    raw.set_annotations(mne.Annotations(np.arange(40), 1.0, Y[rows].astype(str)))
    raw.info["bads"] = list(bads)
    if folder is not None:
        raw.save(path := folder / f"{part}_raw.fif")
        raw = mne.io.read_raw_fif(path, preload=False)
    return RawDataset(raw, None if subject is None else {"subject": subject, "run": part})


def cut(*recordings, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        joined = BaseConcatDataset(list(recordings))
        return create_windows_from_events(joined, mapping={"0": 0, "1": 1}, **options)


def cohort(subjects=SUBJECTS, folder=None, **options):
    return cut(*(recording(n, s, folder) for n, s in enumerate(subjects)), **options)


def assert_same(a, b):
    a, b = (np.asarray(v.detach() if isinstance(v, torch.Tensor) else v) for v in (a, b))
    np.testing.assert_allclose(a, b, atol=2e-3 * np.abs(b).max())


def plain_model():
    return nn.Sequential(Standardize(), BTTDALayer(2), LDAHead())


@pytest.fixture(autouse=True)
def _quiet():
    with mne.use_log_level("error"):
        yield


@pytest.mark.parametrize("preload", [True, False])
@pytest.mark.parametrize("kind", ["EEGWindowsDataset", "WindowsDataset"])
def test_every_kind_of_dataset_gives_the_model_of_its_arrays(kind, preload, tmp_path):
    options = {"preload": preload, "use_mne_epochs": kind == "WindowsDataset"}
    whole = cohort(folder=None if preload else tmp_path, **options)
    assert type(whole.datasets[0]).__name__ == kind
    rows = np.random.default_rng(0).permutation(120)
    rows = np.r_[0, rows[rows > 0][:89]]
    for dataset, chosen in [
        (whole, np.arange(120)),
        (whole.datasets[0], np.arange(40)),
        (Subset(Subset(whole, rows), range(70)), rows[:70]),
        (ConcatDataset([Subset(whole, range(30)), whole.datasets[2]]), np.r_[:30, 80:120]),
    ]:
        ours, theirs = BTTDAClassifier(1).fit(dataset), BTTDAClassifier(1).fit(X[chosen], Y[chosen])
        assert (ours.layout_["ch_names"], ours.layout_["sfreq"]) == (NAMES, RATE)
        assert_same(ours.decision_function(whole), theirs.decision_function(X))
        assert ours.score(whole) == np.mean(ours.predict(X) == Y) > 0.7
    first = whole.datasets[0]
    assert (first.raw if kind == "EEGWindowsDataset" else first.windows).preload == preload


def test_transformers_the_search_and_weights():
    dataset, weights = cohort(), np.arange(120) % 3
    ours, theirs = (BTTDA(1).fit(*data, sample_weight=weights) for data in ([dataset], [X, Y]))
    assert_same(ours.transform(dataset), theirs.transform(X))
    maps = MorletTransformer(freqs=[8.0, 12.0]).fit_transform(dataset)
    assert_same(maps, MorletTransformer(RATE, freqs=[8.0, 12.0]).fit_transform(X))
    search = BTTDAClassifierCV(thetas=[0.0], max_blocks=1)
    assert_same(search.fit(dataset).best_score_, search.fit(X, Y).best_score_)


@pytest.mark.parametrize("kind", [ERPDecoder, MotorImageryDecoder])
def test_a_decoder_aligns_the_subjects_and_adapts_with_labels_only_if_they_are_given(kind):
    dataset = cohort()
    ours, theirs = kind().fit(Subset(dataset, range(80))), kind(RATE)
    theirs.fit(X[:80], Y[:80], groups=GROUPS[:80])
    assert ours.sfreq_ == RATE
    assert_same(ours.decision_function(X), theirs.decision_function(X))
    new = dataset.datasets[2]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(signal|chance)")  # there is no imagery in these
        for y in (None, Y[80:]):
            scores = theirs.adapt(X[80:], y).decision_function(X)
            assert_same(ours.adapt(new, y).decision_function(X), scores)
        scores = theirs.partial_fit(X[80:], Y[80:]).decision_function(X)
        assert_same(ours.partial_fit(new, Y[80:]).decision_function(X), scores)
    if kind is MotorImageryDecoder:
        halves = cohort(window_size_samples=24, window_stride_samples=24)
        assert_same(ours.decision_function(halves)[1::2], ours.decision_function(X[..., 24:]))


def test_one_subject_is_no_cohort_and_given_groups_come_first():
    dataset, runs = cohort([5, 5, 5]), np.arange(120) // 60
    for ours, theirs in [
        (ERPDecoder().fit(dataset), ERPDecoder(RATE).fit(X, Y)),
        (ERPDecoder().fit(cohort(), groups=runs), ERPDecoder(RATE).fit(X, Y, groups=runs)),
    ]:
        assert_same(ours.decision_function(X), theirs.decision_function(X))
    with pytest.warns(UserWarning, match=r"recordings \[1\] name no subject"):
        ERPDecoder().fit(cohort([1, None, 2]))


@pytest.mark.filterwarnings("error")
def test_layers_get_the_subjects_only_if_they_can_use_them():
    dataset, trials = cohort(), torch.from_numpy(X)
    ours, theirs = fit_layers(plain_model(), dataset), fit_layers(plain_model(), X, Y)
    assert_same(ours(trials), theirs(trials))
    first = dataset.datasets[0]
    for y in (None, Y[:40]):
        assert_same(adapt_layers(ours, first, y)(trials), adapt_layers(theirs, X[:40], y)(trials))
    expected = fit_layers(ERPNet(RATE), X, Y, groups=GROUPS)(trials)
    assert_same(fit_layers(ERPNet(RATE), dataset)(trials), expected)
    expected = Alignment().fit(X, Y, groups=GROUPS)(trials, GROUPS)
    assert_same(Alignment().fit(dataset)(trials, GROUPS), expected)
    ours, theirs = (Alignment().fit(X[:80], groups=GROUPS[:80]) for _ in range(2))
    expected = theirs.add_groups(X, groups=GROUPS)(trials, GROUPS)
    assert_same(ours.add_groups(dataset, groups=GROUPS)(trials, GROUPS), expected)


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_a_loader_that_hides_the_subjects_or_the_order_of_the_channels_gets_a_warning():
    with pytest.warns(UserWarning, match="several subjects, but its batches do not name them"):
        fit_layers(nn.Sequential(Alignment(), plain_model()), DataLoader(cohort(), 40))
    module = BTTDAModule()
    trainer().fit(module, TrialsDataModule(cohort("aaa")))
    rolled = cohort().datasets[1]
    rolled.raw.load_data().drop_channels("STI")
    with pytest.warns(UserWarning, match="channels are read by position"):
        trainer().predict(module, DataLoader(rolled, 40))
    first = cohort().datasets[0]
    first.raw.load_data().drop_channels("STI")
    trainer().fit(module := BTTDAModule(), DataLoader(first, 40))
    with pytest.warns(UserWarning, match="channels are read by position"):
        trainer().predict(module, DataLoader(rolled, 40))
    with pytest.warns(UserWarning, match="channels are read by position"):
        trainer().fit(BTTDAModule(), DataLoader(ConcatDataset([first, rolled]), 40))


def test_a_net_gets_its_own_channels_and_is_warned_of_another_rate():
    def net():
        channels = mne.create_info(NAMES[::-1], RATE, "eeg")["chs"]
        return BTTDANet(n_outputs=2, n_times=48, chs_info=channels, sfreq=RATE, lda_weight=1.0)

    trials = torch.from_numpy(X).flip(1)
    ours, theirs = (
        fit_layers(net(), cohort()).eval(),
        fit_layers(net(), trials, Y, groups=GROUPS).eval(),
    )
    assert_same(ours(trials), theirs(trials))
    with pytest.warns(UserWarning, match="sfreq is 96 Hz"):
        fit_layers(ERPNet(96.0), cohort())


def test_interpretation():
    dataset, model = cohort(), BTTDAClassifier(2).fit(X, Y)
    for function, field, given in [
        (class_contrasts, "blocks", {"y": Y}),
        (decoder_patterns, "waveform", {"groups": GROUPS}),
    ]:
        for part in (model, model.module_):
            ours = function(part, dataset)
            assert_same(getattr(ours, field), getattr(function(part, X, **given), field))
            assert (ours.ch_names, ours.info.ch_names, ours.sfreq) == (NAMES, NAMES, RATE)
            assert ours.unit is None


def test_the_data_module_keeps_subjects_whole_and_returns_them():
    data, subjects = TrialsDataModule(cohort(), return_groups=True), []
    for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
        ((trials, y, groups),) = loader
        (subject,) = set(groups.tolist())
        rows = [X.tobytes().index(trial.numpy().tobytes()) // X[0].nbytes for trial in trials]
        assert sorted(rows) == np.flatnonzero(subject == GROUPS).tolist()
        assert y.tolist() == Y[rows].tolist()
        subjects.append(subject)
    assert sorted(subjects) == sorted(SUBJECTS)
    with pytest.warns(UserWarning, match="drawn from the training subjects"):
        TrialsDataModule(cohort("aab")).train_dataloader()
    alone = TrialsDataModule(cohort("aaa"), return_groups=True)
    assert (
        len(alone.test_dataloader().dataset) == 24 and alone.test_dataloader().dataset[0][2] == "a"
    )
    with pytest.raises(ValueError, match="groups must be given"):
        TrialsDataModule(cohort([None] * 3), return_groups=True)


def test_a_module_trained_on_a_dataset_knows_its_channels_and_its_split():
    run, module = trainer(), BTTDAModule(paradigm="erp")
    run.fit(module, TrialsDataModule(cohort(), num_workers=1))
    run.save_checkpoint("a.ckpt")
    assert (module.ch_names_, module.description.sfreq) == (NAMES, RATE)
    (expected,) = run.test(module, TrialsDataModule(X, Y, groups=GROUPS), verbose=False)
    (scores,) = trainer().test(BTTDAModule(), TrialsDataModule(cohort()), "a.ckpt", verbose=False)
    assert scores == pytest.approx(expected)
    rolled = TrialsDataModule(cohort().datasets[1])
    expected = module.eval()(torch.from_numpy(X[40:80])).softmax(1)
    assert_same(torch.cat(trainer().predict(module, rolled)), expected)


@pytest.mark.parametrize(
    "use",
    [
        lambda dataset: fit_layers(nn.Sequential(Alignment(), plain_model()), dataset),
        lambda dataset: BTTDAClassifier(1).fit(dataset).score(dataset),
        lambda dataset: class_contrasts(BTTDAClassifier(1).fit(X, Y), dataset),
        lambda dataset: ERPDecoder(RATE).fit(X, Y).predict(dataset),
        lambda dataset: trainer().fit(BTTDAModule(), TrialsDataModule(dataset, batch_size=8)),
    ],
    ids=["fit_layers", "classifier", "contrasts", "decoder", "data module"],
)
def test_windows_are_not_all_held_in_memory(use, monkeypatch, tmp_path):
    dataset, held, most = cohort(folder=tmp_path), {}, []
    monkeypatch.setattr(devices, "HOST_CHUNK", 8 * X[0].size)
    from_numpy = torch.from_numpy

    def counting(array):
        # A tensor keeps its array alive, and so does every view of that tensor.
        if array.shape[1:] == X.shape[1:] and not np.shares_memory(array, X):
            held[id(array)] = len(array)
            weakref.finalize(array, held.pop, id(array), None)
            most.append(sum(held.values()))
        return from_numpy(array)

    monkeypatch.setattr(torch, "from_numpy", counting)
    use(dataset)
    assert 0 < max(most) <= 40


def test_transforms_of_windows_and_of_targets_apply():
    dataset = cohort()
    dataset.transform, dataset.target_transform = np.negative, ["no", "yes"].__getitem__
    model = BTTDAClassifier(1).fit(dataset)
    assert model.classes_.tolist() == ["no", "yes"]
    assert_same(model.decision_function(-X), BTTDAClassifier(1).fit(X, Y).decision_function(X))
    dataset.target_transform = lambda _: None  # prediction needs no targets
    assert model.predict(dataset).tolist() == model.predict(-X).tolist()


def test_targets_that_are_stored_as_a_channel():
    continuous = recording(0, 1)
    continuous.raw.set_channel_types({"STI": "misc"}, on_unit_change="ignore")
    options = {"window_size_samples": 48, "window_stride_samples": 48}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # newer versions rename an option
        dataset = create_fixed_length_windows(
            BaseConcatDataset([continuous]),
            targets_from="channels",
            drop_last_window=True,
            **options,
        )
    ours, theirs = BTTDAClassifier(1).fit(dataset), BTTDAClassifier(1).fit(X[:40], Y[:40])
    assert_same(ours.decision_function(X), theirs.decision_function(X))


def test_a_channel_that_is_bad_in_one_recording():
    dataset = cut(recording(0, 1), recording(1, 2, bads=[NAMES[2]]))
    with pytest.warns(UserWarning, match=f"3 channels.*recording 1.*{NAMES[2]}"):
        assert BTTDAClassifier(1).fit(dataset).layout_["ch_names"] == [*NAMES[:2], NAMES[3]]
    decoder, new = ERPDecoder().fit(cohort()), dataset.datasets[1]
    with pytest.raises(ValueError, match="marked bad"):
        decoder.predict(new)
    without = X[40:80] * (np.arange(4) != 2)[:, None]
    with pytest.warns(UserWarning, match=NAMES[2]):
        ours, theirs = decoder.adapt(new), decoder.adapt(without)
    assert_same(ours.decision_function(new), theirs.decision_function(without))
    assert decoder_patterns(ours, new).ch_names == NAMES


def test_datasets_that_cannot_serve():
    def changed(transform):
        dataset = cohort()
        dataset.datasets[1].transform = transform
        return dataset

    rng, faster = np.random.default_rng(0), recording(1, 2)
    faster.raw.resample(96)
    gap = np.where(np.arange(5) == 1, np.nan, 1)[:, None]
    for dataset, message in [
        (BaseConcatDataset([recording(0, 1)]), "continuous recording"),
        (Subset(cohort(), []), "no windows"),
        (cut(recording(0, 1), faster, window_size_samples=48, window_stride_samples=48), "96 Hz"),
        (cut(recording(0, 1), recording(1, 2, names=list("abcd"))), "no channel name in common"),
        (changed(lambda window: window[:, ::2]), r"has shape \(5, 24\)"),
        (changed(lambda window: window + rng.normal()), "at random"),
        (changed(lambda window: window * gap), f"trial 4. has NaN at channel '{NAMES[3]}'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            BTTDAClassifier(1).fit(dataset)


@pytest.mark.parametrize("source", ["arrays", "epochs"])
def test_datasets_of_channels_without_a_type_go_everywhere(source):
    if source == "arrays":
        windows = create_from_X_y(X, Y, drop_last_window=False, sfreq=RATE)
    else:
        events = np.c_[48 * np.arange(len(Y)), 0 * Y, Y]
        epochs = mne.EpochsArray(X, mne.create_info(4, RATE), events)
        assert_same(BTTDA(2).fit(epochs).transform(epochs), BTTDA(2).fit(X, Y).transform(X))
        windows = create_from_mne_epochs([epochs], 48, 48, drop_last_window=False, preload=True)
    decoder = ERPDecoder().fit(windows)
    assert_same(decoder.predict_proba(windows), ERPDecoder(RATE).fit(X, Y).predict_proba(X))
    assert_same(decoder_patterns(decoder, windows).power, decoder_patterns(decoder, X).power)
    model, trials = fit_layers(plain_model(), windows), torch.from_numpy(X)
    assert_same(model(trials), fit_layers(plain_model(), X, Y)(trials))
    assert_same(class_contrasts(model, windows).blocks, class_contrasts(model, X, Y).blocks)
    assert class_contrasts(model, windows).info is None  # so that names give the positions
    data = TrialsDataModule(windows, batch_size=len(X))
    data.setup("predict")
    assert_same(next(iter(data.predict_dataloader()))[0], X)


@pytest.mark.parametrize("kind", [ERPDecoder, MotorImageryDecoder])
def test_a_decoder_reads_the_subjects_of_its_fit_by_their_own_maps(kind):
    dataset, trials, rows = cohort(), torch.from_numpy(X), np.random.default_rng(0).permutation(120)
    decoder = pickle.loads(pickle.dumps(kind().fit(Subset(dataset, range(80)))))
    logits = torch.cat([decoder.module_(trials[:80], GROUPS[:80]), decoder.module_(trials[80:])])
    assert_same(decoder.decision_function(Subset(dataset, rows)), logits.diff()[rows, 0])
    named = kind().fit(Subset(dataset, range(80)), groups=GROUPS[:80])
    assert_same(named.decision_function(dataset), logits.diff()[:, 0])
    # Other groups may be runs, whose numbers say nothing of a dataset's subjects.
    given = kind().fit(dataset, groups=GROUPS[::-1])
    for other in (given, decoder.adapt(X[80:]), decoder.partial_fit(X[80:])):
        assert_same(other.predict_proba(dataset), other.predict_proba(X))
