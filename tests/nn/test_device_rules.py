"""Every public layer, estimator and network keeps CUDA's rules, in its fit and in training."""

import ast
import functools
import gc
import inspect
import re
import weakref
from pathlib import Path

import pytest
import torch
from cuda_rules import MAX_EIGH_BATCH, NONDETERMINISTIC, under_cuda_rules, watched
from sklearn.base import BaseEstimator
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_bttda as tb
from torch_bttda import simulate
from torch_bttda.core.tensor import eigh, eigvalsh, median
from torch_bttda.data import devices

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

PACKAGE = Path(tb.__file__).parent
RATE = 80.0
DATA = simulate.erp(40, 3, 40, sfreq=RATE, amplitude=30.0, target_share=0.5)
X, Y = torch.from_numpy(DATA.X / 10).float(), torch.from_numpy(DATA.y)
EXTRAS = {
    "sample_weight": torch.linspace(0.5, 2, 40).numpy(),
    "groups": torch.arange(40).numpy() // 10,
}
# Whichever of these a class takes, so that its fit is short.
OPTIONS = {"sfreq": RATE, "max_iter": 2, "max_blocks": 2, "thetas": (0, 0.5), "cv": 2}


def exported(base):
    kinds = {name: getattr(tb, name) for name in tb.__all__ if name != "FittedLayer"}
    return [
        name for name, kind in kinds.items() if inspect.isclass(kind) and issubclass(kind, base)
    ]


def accepted(function, options):
    return {k: v for k, v in options.items() if k in inspect.signature(function).parameters}


def build(name, **options):
    return getattr(tb, name)(**accepted(getattr(tb, name), OPTIONS), **options)


def train_one_step(model, device, **arguments):
    for layer in model.modules():
        if isinstance(layer, tb.FittedLayer):
            layer.unfreeze()
    trials = X.to(device).requires_grad_()
    model.train()(trials, **arguments).square().mean().backward()
    assert trials.grad.cpu().isfinite().all()


def test_the_rules_cover_all_that_torch_documents():
    text = torch.use_deterministic_algorithms.__doc__
    section = text.split("operations will throw a")[1].split("In addition")[0]
    entries = [
        entry for entry in section.split("* :")[1:] if not re.search("ROCm|MPS|quantized", entry)
    ]
    names = {re.match(r"\w+:`[\w.]*\.(\w+)`", entry)[1] for entry in entries}
    assert len(names) > 15 and names <= set(NONDETERMINISTIC)


@pytest.mark.parametrize(
    "operation",
    [
        lambda X: X.median(0),
        lambda X: X.cumsum(0),
        lambda X: Y.to(X.device).bincount(X[:, 0, 0].detach()),
        lambda X: F.interpolate(X, 50, mode="linear").sum().backward(),
        lambda X: F.pad(X, (2, 2), "reflect").sum().backward(),
        lambda X: torch.linalg.eigh(X.new_ones(MAX_EIGH_BATCH + 1, 1, 1)),
        lambda X: X * torch.ones(40),
    ],
    ids=["median", "cumsum", "bincount", "interpolate", "reflect", "eigh", "two devices"],
)
def test_the_rules_notice_what_is_refused(operation):
    with (
        pytest.raises(AssertionError, match=r"^\['\w+ (is|gets) "),
        under_cuda_rules(),
    ):
        operation(X.to("lazy").requires_grad_())


@pytest.mark.filterwarnings("ignore:No layer of this model uses groups")
@pytest.mark.parametrize("source", ["device", "weights and groups", "loader"])
@pytest.mark.parametrize("name", exported(nn.Module))
def test_a_layer_fits_and_trains(name, source, device):
    # By default problems as small as these go to the host, where no rule applies.
    with under_cuda_rules(), tb.keep_on_device(source != "loader"):
        data, options = {
            "device": ((X.to(device), Y.to(device)), {}),
            "weights and groups": ((X, Y), EXTRAS),
            "loader": ((DataLoader(TensorDataset(X, Y), 16),), {}),
        }[source]
        layer = tb.fit_layers(build(name), *data, device=device, **options)
        train_one_step(layer, device)
        if "groups" in options and (groups := accepted(layer.forward, EXTRAS)):
            train_one_step(layer, device, **groups)


@pytest.mark.parametrize("name", exported(BaseEstimator))
def test_an_estimator_fits_and_predicts(name, device):
    estimator = build(name, device=device)
    with under_cuda_rules(), tb.keep_on_device():
        estimator.fit(X.numpy(), DATA.y, **accepted(estimator.fit, EXTRAS))
        method = "predict_proba" if hasattr(estimator, "predict_proba") else "transform"
        assert len(getattr(estimator, method)(X.numpy())) == len(X)


@pytest.mark.filterwarnings("ignore::UserWarning")  # about what so few trials cannot tell
@pytest.mark.parametrize("labels", [Y, None], ids=["labelled", "unlabelled"])
@pytest.mark.parametrize("name", ["ERPNet", "ImageryNet", "sequence"])
def test_a_model_adapts(name, labels, device):
    parts = ["Standardize", "BTTDALayer", "LDAHead"] if name == "sequence" else [name]
    model = tb.fit_layers(nn.Sequential(*map(build, parts)), X, Y)
    with under_cuda_rules(), tb.keep_on_device():
        train_one_step(tb.adapt_layers(model.to(device), 2 * X.flip(1), labels), device)


def network(name, **options):
    networks = pytest.importorskip("torch_bttda.braindecode")
    sizes = {"n_chans": 3, "n_outputs": 2, "n_times": 40, "sfreq": RATE}
    return getattr(networks, name)(backbone="EEGNet", **sizes, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("BTTDANet", {"paradigm": paradigm}) for paradigm in (None, "erp", "imagery")),
        ("BTTDAProbe", {"train_backbone": True}),
    ],
    ids=["layer", "erp", "imagery", "probe"],
)
def test_a_network_fits_and_trains(name, options, device):
    model = network(name, **options)
    with under_cuda_rules(), tb.keep_on_device():
        train_one_step(tb.fit_layers(model, X, Y, device), device)


def train_with_lightning(device):
    lightning = pytest.importorskip("lightning.pytorch")
    pytest.importorskip("braindecode")
    from lightning_kit import trainer

    from torch_bttda.lightning import BTTDAModule

    class AnyDevice(lightning.accelerators.CPUAccelerator):
        def setup_device(self, device):
            pass

    strategy = lightning.strategies.SingleDeviceStrategy(device, AnyDevice())
    loop = trainer(accelerator="auto", strategy=strategy, deterministic=True)
    module = BTTDAModule(sfreq=RATE, backbone="EEGNet", unfreeze_at=0)
    loader = DataLoader(TensorDataset(X, Y), 20)
    loop.fit(module, loader, loader)
    assert loop.global_step == 2 and loop.callback_metrics["val_auc"].isfinite()


def train_with_skorch(device):
    skorch, networks = map(pytest.importorskip, ("skorch", "torch_bttda.braindecode"))
    options = {"criterion": nn.CrossEntropyLoss, "max_epochs": 1, "train_split": None, "verbose": 0}
    net = skorch.NeuralNetClassifier(
        network("BTTDANet"), callbacks=[networks.FitLayers()], device=device, **options
    )
    assert net.fit(X, Y).history[-1, "train_loss"] < 10


@pytest.mark.parametrize("train", [train_with_lightning, train_with_skorch])
def test_a_training_loop_fits_and_trains(train, device):
    with under_cuda_rules(), tb.keep_on_device():
        train(device)


@pytest.mark.parametrize("solve", [eigh, eigvalsh])
def test_a_large_batch_of_eigenproblems_is_split(solve, device):
    roots = torch.randn(3, 700, 3, 5, generator=torch.Generator().manual_seed(0))
    matrices = roots @ roots.mT
    with under_cuda_rules(), tb.keep_on_device():
        found = solve(matrices.to(device))
    values = found[0] if solve is eigh else found
    assert values.device.type == device
    torch.testing.assert_close(values.cpu(), torch.linalg.eigvalsh(matrices), atol=1e-4, rtol=0)
    if solve is eigh:
        rebuilt = (found[1] * values[..., None, :]) @ found[1].mT
        torch.testing.assert_close(rebuilt.cpu(), matrices, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("is_looped", "size", "count", "place"),
    [
        (False, 64, 100, "meta"),
        (True, 64, 100, "cpu"),
        (True, 32, 100, "meta"),
        (True, 200, 1, "meta"),
    ],
)
def test_a_batch_that_would_be_a_loop_goes_to_the_host(monkeypatch, is_looped, size, count, place):
    assert bool(devices.LOOPED_SIZES) == (torch.__version__ < "2.12")
    monkeypatch.setattr(devices, "LOOPED_SIZES", range(33, 513) if is_looped else range(0))
    assert devices.solver_device(torch.device("meta"), size, count).type == place


@pytest.mark.parametrize("name", exported(nn.Module))
def test_a_device_without_float64_is_never_asked_for_eigh(name, device, monkeypatch):
    """That is Apple's, where older releases of torch have no `eigh`."""
    solve, places = torch.linalg.eigh, set()
    monkeypatch.setattr(devices, "has_float64", lambda device: device.type == "cpu")
    monkeypatch.setattr(torch.linalg, "eigh", lambda S: places.add(S.device.type) or solve(S))
    with watched(), tb.keep_on_device():
        train_one_step(tb.fit_layers(build(name), X, Y, device), device)
    assert places <= {"cpu"}


def test_only_the_helper_calls_torchs_eigensolver():
    files = PACKAGE.rglob("*.py")
    callers = [f.name for f in files if re.search(r"torch\.linalg\.eig\w*\(", f.read_text("utf-8"))]
    assert callers == ["tensor.py"]


def test_no_upload_is_pinned_or_asynchronous():
    """Pinning pays only with a second stream, and an asynchronous copy is safe only with events."""
    words = re.compile(r"\.pin_memory\(|non_blocking=")
    assert not [
        file.name for file in PACKAGE.rglob("*.py") if words.search(file.read_text("utf-8"))
    ]


@pytest.mark.parametrize("size", [1, 4, 5])
def test_the_median_is_torchs(size):
    for axis, values in ((0, X[:size]), (-1, X[..., :size])):
        assert torch.equal(median(values, axis), values.median(axis).values)


OUT_OF_MEMORY = [
    functools.partial(torch.OutOfMemoryError, "Tried to allocate 2.00 MiB."),
    functools.partial(RuntimeError, "MPS backend out of memory (MPS allocated: 9.00 GB)"),
    functools.partial(RuntimeError, "CUDA error: CUBLAS_STATUS_ALLOC_FAILED"),
]


@pytest.mark.parametrize("name", exported(nn.Module))
def test_a_fit_gives_the_same_layer_wherever_it_runs_out_of_memory(name, device):
    def fit(**options):
        with watched(**options) as rules:
            layer = tb.fit_layers(build(name), X, Y, device)
            n_operations = rules.n_operations
        with watched():  # a fit that has nothing to compute must not leave the failure to this
            return layer(X.to(device)).cpu(), n_operations

    expected, n_operations = fit()
    for share, error in zip((0.0, 0.5, 0.9), OUT_OF_MEMORY, strict=True):
        found, _ = fit(fail_at=1 + int(share * n_operations), error=error)
        assert (found - expected).norm() <= 1e-2 * expected.norm()


def test_a_training_loop_reports_a_lack_of_memory_as_that(device):
    # The first operations are those that probe the step and the loss, and expect them to fail.
    for fail_at in range(1, 60, 3):
        with watched(fail_at=fail_at), pytest.raises(torch.OutOfMemoryError):
            train_with_skorch(device)


@pytest.mark.parametrize("error", OUT_OF_MEMORY)
def test_a_full_device_exists_and_has_float64(monkeypatch, error):
    def empty(*args, **kwargs):
        raise error()

    monkeypatch.setattr(torch, "empty", empty)
    assert devices.has_float64(torch.device("meta"))
    with pytest.raises(RuntimeError, match=re.escape(str(error()))):
        devices.usable_device("meta")


def test_the_memory_of_a_failed_fit_is_free_for_the_second():
    held = []

    def fit():
        if held:
            return held[0]() is None
        held.append(weakref.ref(trials := torch.ones(1)))
        with devices.suppress_unless_out_of_memory(RuntimeError):
            raise torch.OutOfMemoryError(f"Tried to allocate {trials.nbytes} bytes.")

    gc.disable()
    try:
        assert devices.streaming_if_short(fit) is True
    finally:
        gc.enable()


# These compute nothing with torch, or they pass on the error as it is.
MAY_CATCH_ANYTHING = ("cli/", "io/", "study/", "core/precision.py", "data/distributed.py")
MAY_CATCH_ANYTHING += ("lightning/callback.py",)


def test_no_handler_takes_a_lack_of_memory_for_another_fault():
    def is_broad(node):
        return node is None or re.search(r"\b(Base)?Exception\b|RuntimeError", ast.unparse(node))

    careless = []
    for file in PACKAGE.rglob("*.py"):
        if (name := file.relative_to(PACKAGE).as_posix()).startswith(MAY_CATCH_ANYTHING):
            continue
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ExceptHandler) and is_broad(node.type):
                code = ast.unparse(node)
                if "out_of_memory(" not in code and not code.endswith("\n    raise"):
                    careless.append(f"{name}:{node.lineno}")
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "suppress":
                careless += [f"{name}:{node.lineno}"] if is_broad(node) else []
    assert not careless, "use raise_if_out_of_memory or suppress_unless_out_of_memory"
