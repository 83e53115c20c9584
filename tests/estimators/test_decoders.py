"""The ready-made decoders: what they find, what they take, and how they are kept."""

import copy
import inspect
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from lazy_device import start_lazy_backend
from recordings import as_epochs, load_recording
from scipy import signal
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.pipeline import make_pipeline
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import ERPDecoder, MotorImageryDecoder, fit_layers, simulate
from torch_bttda.nn.base import FittedLayer

RATES = {ERPDecoder: 48.0, MotorImageryDecoder: 80.0}
N_TRAIN = 150


@pytest.fixture(params=RATES, ids=["erp", "imagery"])
def kind(request):
    return request.param


@cache
def simulated(kind, n_channels=5):
    if kind is ERPDecoder:
        data = simulate.erp(900, n_channels, 32, amplitude=20.0, target_share=1 / 3)
        return data.X, data.y
    data = simulate.motor_imagery(500, n_channels, 160, sfreq=80.0, depth=0.5)
    return data.X, (data.y == "left_hand").astype(int)


def fit(kind, X, y, **options):
    return kind(RATES[kind], **options).fit(X[:N_TRAIN], y[:N_TRAIN])


@cache
def fitted(kind):
    return fit(kind, *simulated(kind))


def auc(decoder, X, y, start=N_TRAIN):
    return 100 * roc_auc_score(y[start:], decoder.decision_function(X[start:]))


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_the_signatures_are_pinned(kind):
    parameters = inspect.signature(kind).parameters.values()
    found = [(p.name, p.kind is p.KEYWORD_ONLY, p.default) for p in parameters]
    options = [(name, True, None) for name in ("class_weight", "n_recent", "device")]
    assert found == [("sfreq", False, None), *options]


def test_planted_sources_are_decoded_at_least_as_well_as_by_pyriemann(kind):
    pyriemann = pytest.importorskip("pyriemann")
    from sklearn.linear_model import LogisticRegression

    X, y = simulated(kind)
    estimation = pyriemann.estimation
    first = estimation.XdawnCovariances(2) if kind is ERPDecoder else estimation.Covariances()
    peer = make_pipeline(first, pyriemann.tangentspace.TangentSpace(), LogisticRegression())
    assert auc(fitted(kind), X, y) > max(auc(peer.fit(X[:N_TRAIN], y[:N_TRAIN]), X, y), 80)


def test_probabilities_are_calibrated_on_held_out_trials(kind):
    X, y = (part[N_TRAIN:] for part in simulated(kind))
    p = fitted(kind).predict_proba(X)
    assert p.max(1).mean() == pytest.approx((p.argmax(1) == y).mean(), abs=0.05)


def test_noise_gives_no_confidence(kind):
    X, y = simulated(kind)
    X, y = noise(*X.shape), np.arange(len(y)) % 2
    assert log_loss(y[N_TRAIN:], fit(kind, X, y).predict_proba(X[N_TRAIN:])) < np.log(2) + 0.03


def test_three_classes_of_imagery():
    data = simulate.motor_imagery(300, 6, 160, sfreq=80.0, n_classes=3, depth=0.8)
    assert fit(MotorImageryDecoder, data.X, data.y).score(data.X[150:], data.y[150:]) > 0.8


def test_four_classes_of_erp():
    y = np.arange(400) % 4
    waves = signal.windows.gaussian(32, 2)[None].repeat(4, 0)
    waves = np.stack([np.roll(wave, 4 * number - 8) for number, wave in enumerate(waves)])
    X = noise(400, 5, 32) + waves[y, None] * np.linspace(0, 2, 5)[:, None]
    assert fit(ERPDecoder, X, y).score(X[N_TRAIN:], y[N_TRAIN:]) > 0.95


@pytest.mark.parametrize("n_channels", [1, 3, 128])
def test_forty_trials_are_enough(kind, n_channels):
    if kind is ERPDecoder:
        data = simulate.erp(100, n_channels, 32, amplitude=400 / min(n_channels, 4) ** 1.5)
    else:
        data = simulate.motor_imagery(100, n_channels, 160, sfreq=80.0, depth=0.9)
    decoder = kind(RATES[kind]).fit(data.X[:40], data.y[:40])
    assert auc(decoder, data.X, data.y, start=40) > 75


@pytest.mark.parametrize("n_targets", [1, 5])
def test_one_target_in_fifty(kind, n_targets):
    X, y = simulated(kind)
    train = np.r_[np.flatnonzero(y)[:n_targets], np.flatnonzero(y == 0)[: 49 * n_targets]]
    decoder = kind(RATES[kind]).fit(X[train], y[train])
    assert 0.001 < decoder.predict_proba(X[y == 0][-200:])[:, 1].mean() < 0.05
    if n_targets > 1:
        rest = np.setdiff1d(np.flatnonzero(y), train)
        rest = np.r_[rest, np.flatnonzero(y == 0)[49 * n_targets :]]
        assert auc(decoder, X[rest], y[rest], start=0) > 60


def with_channel(X, channel):
    return np.concatenate([X, np.broadcast_to(channel, X[:, :1].shape)], 1)


def with_samples(X, value):
    return np.concatenate([np.full_like(X[..., :4], value), X], 2)


def with_drift(X):
    level, slope = X.std() * noise(2, *X.shape[:2], 1)
    return X + 1e3 * level + 10 * slope * np.linspace(-1, 1, X.shape[2])


def with_artefacts(X):
    X = X.copy()
    X[:60:10, 1] += 1e3 * X.std() * noise(6, X.shape[2])
    X[5] = 0
    return X


def mixed_units(X):
    return X * np.resize([1e-13, 1e-6, 1e20], X.shape[1])[:, None]


def average_reference(X):
    return X - X.mean(1, keepdims=True)


def low_passed(X):
    return signal.sosfiltfilt(signal.butter(8, 0.25, output="sos"), X)


EXACT = {
    "units": mixed_units,
    "offsets": lambda X: X + 1e3 * noise(*X.shape[:2], 1),
    "dead channels": lambda X: with_channel(with_channel(X, 0.0), 187500.1),
    "the same wave in all trials": lambda X: with_channel(X, noise(X.shape[2])),
    "modes of size 1": lambda X: X[:, None, :, :, None],
}
# Each kind of data with what it is compared to: the same information, clean and at full rank.
NEAR = {
    "average reference": (average_reference, lambda X: average_reference(X)[:, 1:]),
    "interpolated": (lambda X: with_channel(X, X[:, :3].mean(1, keepdims=True)), np.copy),
    "constant samples": (lambda X: with_samples(X, 1e4 / 3), np.copy),
    "drift": (with_drift, np.copy),
    "artefacts": (with_artefacts, np.copy),
}


@pytest.mark.parametrize("change", EXACT)
def test_what_changes_no_decision_even_in_float32(kind, change):
    X, y = simulated(kind)
    changed = EXACT[change](X).astype(np.float32)
    found = fit(kind, changed, y).decision_function(changed)
    np.testing.assert_allclose(found, fitted(kind).decision_function(X), atol=0.02)


@pytest.mark.parametrize("change", NEAR)
def test_what_barely_changes_the_score(kind, change):
    X, y = simulated(kind)
    messy, clean = NEAR[change][0](X).astype(np.float32), NEAR[change][1](X)
    reference = fitted(kind) if np.array_equal(clean, X) else fit(kind, clean, y)
    assert auc(fit(kind, messy, y), messy, y) > auc(reference, clean, y) - 2


@cache
def real_p300_auc(change, dtype):
    recording = load_recording("erp/gtec_speller/s01")
    X, y = change(recording["X"].astype(float)).astype(dtype), recording["y"]
    return auc(ERPDecoder().fit(X[:700], y[:700]), X, y, start=700)


@pytest.mark.parametrize("change", [*NEAR, "low-passed epochs"])
def test_real_p300_loses_less_than_a_point(change):
    messy, clean = NEAR.get(change, (low_passed, lambda X: low_passed(X)[..., ::3]))
    assert real_p300_auc(messy, np.float32) > real_p300_auc(clean, np.float64) - 1


def test_the_sampling_rate_barely_matters(kind):
    X, y = simulated(kind)
    fast = signal.resample_poly(X, 5, 1, axis=2, padtype="line")
    decoder = kind(5 * RATES[kind]).fit(fast[:N_TRAIN], y[:N_TRAIN])
    assert auc(decoder, fast, y) == pytest.approx(auc(fitted(kind), X, y), abs=1)


def test_trial_order_and_label_names_do_not_matter(kind):
    X, y = simulated(kind)
    order = np.argsort(y[:N_TRAIN])[::-1]
    decoder = fit(kind, X[order], np.array(["rest", "act"])[y[order]])
    assert decoder.classes_.tolist() == ["act", "rest"]
    expected = -fitted(kind).decision_function(X)
    np.testing.assert_allclose(decoder.decision_function(X), expected, atol=1e-4)


def test_a_trials_prediction_does_not_depend_on_its_batch(kind):
    X, decoder = simulated(kind)[0][:20], fitted(kind)
    with pytest.warns(UserWarning, match="another unit"):
        among_others = decoder.predict_proba(np.concatenate([X[:1], 1e6 * X]))
    np.testing.assert_allclose(decoder.predict_proba(X[:1]), among_others[:1])
    assert decoder.predict(X[:0]).shape == (0,)


def test_epochs_bring_their_rate_channels_and_labels(kind):
    X, y = simulated(kind)
    epochs = as_epochs(X[:N_TRAIN], y[:N_TRAIN], RATES[kind])
    decoder = kind().fit(epochs)
    assert decoder.sfreq_ == RATES[kind]
    found = decoder.decision_function(epochs.copy().reorder_channels(epochs.ch_names[::-1]))
    np.testing.assert_allclose(found, fitted(kind).decision_function(X[:N_TRAIN]), atol=1e-4)
    with pytest.raises(ValueError, match="but the trials have a rate of"):
        kind(100).fit(epochs)


def test_imagery_arrays_need_their_rate():
    with pytest.raises(ValueError, match="give sfreq"):
        MotorImageryDecoder().fit(*simulated(MotorImageryDecoder))


@pytest.mark.parametrize(
    ("X", "sfreq", "message"),
    [
        (noise(40, 3, 80), -1, "sfreq must be a positive"),
        (noise(40, 3, 80), "80", "sfreq must be a positive"),
        (noise(4, 3, 80), 80, "at least 8"),
        (noise(40, 1, 1), 80, "at least 2|long enough"),
        (np.ones((40, 3, 80)), 80, "flat"),
        (noise(40, 3, 1).repeat(80, 2), 80, "flat"),
        (np.broadcast_to(np.float32(0), (10, 3000, 20)), 80, "at most 2,048 channels"),
    ],
)
def test_a_refusal_names_its_cause_and_keeps_the_model(kind, X, sfreq, message):
    decoder, trials = copy.deepcopy(fitted(kind)), simulated(kind)[0][:5]
    with pytest.raises(ValueError, match=message):
        decoder.set_params(sfreq=sfreq).fit(X, np.arange(len(X)) % 2)
    np.testing.assert_array_equal(decoder.predict_proba(trials), fitted(kind).predict_proba(trials))


def test_too_few_trials_for_their_classes_are_refused(kind):
    with pytest.raises(ValueError, match="twice the number of classes, got 8"):
        kind(80).fit(noise(8, 3, 80), np.arange(8) % 4)


def test_imagery_takes_any_number_of_trials_in_a_model_of_one_size():
    X, y = noise(6001, 1, 40), np.arange(6001) % 2
    X[y == 1] *= 3
    few, many = (MotorImageryDecoder(80).fit(X[:n], y[:n]) for n in (20, 6001))
    assert many.score(X[:200], y[:200]) > 0.95
    assert len(pickle.dumps(many)) == pytest.approx(len(pickle.dumps(few)), rel=0.01)


@pytest.mark.parametrize("window", [slice(40, 120), slice(40, 400)], ids=["shorter", "longer"])
def test_imagery_decodes_windows_of_other_lengths(window):
    data = simulate.motor_imagery(140, 6, 400, sfreq=80.0, depth=0.8)
    decoder = MotorImageryDecoder(80).fit(data.X[:80, :, :240], data.y[:80])
    X, y = data.X[80:, :, window], data.y[80:]
    assert decoder.score(X, y) > 0.85
    assert log_loss(y, decoder.predict_proba(X)) < 0.4


def test_imagery_epochs_of_another_length_may_start_anywhere():
    X, y = simulated(MotorImageryDecoder)
    epochs = as_epochs(X[:N_TRAIN], y[:N_TRAIN], 80.0)
    decoder, late = MotorImageryDecoder().fit(epochs), epochs.copy().crop(epochs.times[40])
    expected = fitted(MotorImageryDecoder).decision_function(X[:N_TRAIN, :, 40:])
    np.testing.assert_allclose(decoder.decision_function(late), expected, atol=1e-4)
    with pytest.raises(ValueError, match="fitted time window"):
        decoder.predict(epochs.copy().shift_time(1.0))
    with pytest.raises(ValueError, match="fitted sampling rate"):
        decoder.predict(epochs.copy().resample(100, verbose="error"))


@pytest.mark.parametrize(
    ("shape", "message"),
    [((3, 5, 10), "at least 0.25 s"), ((3, 160, 5), "swapped"), ((3, 4, 80), r"\(5, 160\)")],
)
def test_imagery_refuses_windows_that_it_cannot_read(shape, message):
    decoder = fitted(MotorImageryDecoder)
    for predict in (decoder.predict, decoder.module_):
        with pytest.raises(ValueError, match=message):
            predict(noise(*shape))


def test_imagery_finds_an_effect_that_only_the_cue_period_has():
    X, y = noise(200, 4, 240), np.arange(200) % 2
    X[y == 1, 0, :40] *= 2
    X[:, 0, 40:] *= np.exp(0.5 * noise(200, 1))  # which hides it in the whole trial
    assert fit(MotorImageryDecoder, X, y).score(X[N_TRAIN:], y[N_TRAIN:]) > 0.9


def test_imagery_follows_the_trials_that_weigh_most():
    X, y = simulated(MotorImageryDecoder)
    is_true = np.arange(N_TRAIN) < 60
    labels, weights = np.where(is_true, y[:N_TRAIN], 1 - y[:N_TRAIN]), np.where(is_true, 1, 0.01)
    decoder = MotorImageryDecoder(80).fit(X[:N_TRAIN], labels, sample_weight=weights)
    assert auc(decoder, X, y) > 75


def test_imagery_holds_whole_groups_out():
    groups = np.arange(120) // 10
    X, y = noise(120, 12, 80), groups % 2
    X[np.arange(120), groups] *= 2  # each group has a loud channel, which tells no other's class
    new = noise(240, 12, 80)[120:]
    new[np.arange(120), groups] *= 2
    mixed, whole = (MotorImageryDecoder(80).fit(X, y, groups=g) for g in (None, groups))
    # Twelve groups are twelve samples, so chance leaves some confidence.
    assert whole.predict_proba(new).max(1).mean() < 0.8
    assert mixed.predict_proba(new).max(1).mean() > 0.95


def test_an_imagery_network_goes_to_format_1_and_back():
    old = pickle.loads(
        (Path(__file__).parents[1] / "saved/v1/MotorImageryDecoder.pkl").read_bytes()
    )
    X, y = noise(20, *old.input_shape_), np.arange(20) % 2
    new = MotorImageryDecoder(old.sfreq).fit(X, y)
    net, expected = copy.deepcopy(new.module_), old.module_(X)
    for source in (old, new, pickle.loads(pickle.dumps(old))):
        net.load_state_dict(source.module_.state_dict())
        assert torch.equal(net(X), source.module_(X))
    with pytest.raises(RuntimeError, match="missing"):
        net.load_state_dict(
            {k: v for k, v in new.module_.state_dict().items() if k != "cue_weight"}
        )
    assert torch.equal(net(X), expected)
    assert torch.equal(net.fit(X, y)(X), new.module_(X))


def test_a_pickle_names_no_private_class(kind):
    saved, X = pickle.dumps(fitted(kind)), simulated(kind)[0][:9]
    assert b"torch_bttda.nn" not in saved
    np.testing.assert_array_equal(
        pickle.loads(saved).predict_proba(X), fitted(kind).predict_proba(X)
    )


def test_a_state_loads_over_a_fit_of_other_sizes(kind):
    X, y = simulated(kind)
    other = kind(RATES[kind]).fit(average_reference(X[:40]), y[:40])
    other.module_.load_state_dict(fitted(kind).module_.state_dict())
    np.testing.assert_array_equal(other.predict_proba(X[:9]), fitted(kind).predict_proba(X[:9]))


def test_a_truncated_state_is_refused_whatever_it_lacks(kind):
    state = fitted(kind).module_.state_dict()
    for name in list(state)[::7]:
        module = fitted(kind).build_module()
        with pytest.raises(RuntimeError, match="(?i)missing"):
            module.load_state_dict({k: v for k, v in state.items() if k != name})
        assert not any(m.is_fitted for m in module.modules() if isinstance(m, FittedLayer))


def test_the_network_fits_from_a_shuffled_loader(kind):
    X, y = map(torch.tensor, simulated(kind))
    loader = DataLoader(TensorDataset(X[:N_TRAIN], y[:N_TRAIN]), 64, shuffle=True)
    found = fit_layers(fitted(kind).build_module(), loader)(X)
    torch.testing.assert_close(found, fitted(kind).module_(X), atol=1e-4, rtol=0)


def test_fits_and_predicts_on_another_device(kind):
    start_lazy_backend()
    X, y = simulated(kind)
    decoder = fit(kind, X, y, device="lazy")
    assert {tensor.device.type for tensor in decoder.module_.state_dict().values()} == {"lazy"}
    expected = fitted(kind).predict_proba(X[:9])
    np.testing.assert_allclose(decoder.predict_proba(X[:9]), expected, atol=1e-4)


def test_fine_tuning_lowers_the_loss_even_on_degenerate_trials(kind):
    X, y = (torch.tensor(part[:64]) for part in simulated(kind))
    X = X.float()
    X[0], X[1], X[2, 0] = 0, X[1, 0].clone(), 1e6 * X[2, 0]  # eigenvalues repeat in all three
    module = copy.deepcopy(fitted(kind).module_).requires_grad_()
    optimizer, losses = torch.optim.Adam(module.parameters(), 1e-4), []
    for _ in range(5):
        optimizer.zero_grad()
        losses.append(torch.nn.functional.cross_entropy(module(X.requires_grad_()), y))
        losses[-1].backward()
        optimizer.step()
    assert X.grad.isfinite().all()
    assert all(p.grad.isfinite().all() for p in module.parameters() if p.grad is not None)
    assert losses[-1] < losses[0]


@cache
def export(kind):
    X = torch.tensor(simulated(kind)[0][:50], dtype=torch.float32)
    module, free = copy.deepcopy(fitted(kind).module_).eval(), {0: torch.export.Dim("trials")}
    return torch.export.export(module, (X[:4],), dynamic_shapes=(free,)), X, module(X)


def test_exports_with_a_free_batch_size(kind):
    program, X, expected = export(kind)
    for n_trials in (1, 50):
        found = program.module()(X[:n_trials])
        torch.testing.assert_close(found, expected[:n_trials], atol=1e-3, rtol=0)


def test_the_erp_decoder_exports_to_onnx(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    program, X, expected = export(ERPDecoder)
    torch.onnx.export(program, f=tmp_path / "erp.onnx", verbose=False)
    session = runtime.InferenceSession(tmp_path / "erp.onnx")
    (found,) = session.run(None, {session.get_inputs()[0].name: X.numpy()})
    np.testing.assert_allclose(found, expected, atol=1e-3)
