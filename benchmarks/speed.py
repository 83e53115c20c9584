"""Time and peak memory of fitting, searching and training, on simulated trials.

    python benchmarks/speed.py [--device cuda] [CASE ...]

Each measurement runs in a new process, so that its peak memory is its own. That needs Linux or
macOS. Run it while the machine does nothing else.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from torch_bttda import (
    BTTDAClassifierCV,
    BTTDAHead,
    BTTDALayer,
    ERPDecoder,
    LDAHead,
    MotorImageryDecoder,
    Standardize,
    fit_each,
    fit_layers,
    simulate,
    to_affine,
)

SMALL, LARGE = (8, 39), (64, 48)
PAPERS_LARGEST = (500, 128, 17, 128)


def decoder(n_blocks=4, **options):
    return nn.Sequential(Standardize(), BTTDALayer(n_blocks, **options), LDAHead())


def seconds(work, device, repeats):
    """Return the shortest of several times, which other work on the machine disturbs least."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if device != "cpu" and torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def recording(n_trials, shape, device):
    # Simulated in parts, so that making the trials does not set the peak.
    X, y = torch.empty(n_trials, *shape), torch.empty(n_trials, dtype=torch.int64)
    for start in range(0, n_trials, 100):
        part = simulate.erp(100, *shape, seed=start)
        X[start : start + 100], y[start : start + 100] = map(torch.from_numpy, (part.X, part.y))
    return X.to(device), y


def fit_head(device, n_trials, shape):
    X, y = recording(n_trials, shape, device)
    return seconds(lambda: BTTDAHead().fit(X, y), device, 5)


def fit(device, n_trials, shape, n_blocks):
    X, y = recording(n_trials, shape, device)
    layer = BTTDALayer(n_blocks, theta=0.3, toeplitz=(-1,))
    return seconds(lambda: layer.fit(X, y), device, 15)


def fit_shuffles(device, n_sets, together):
    X, y = recording(1000, SMALL, device)
    generator = torch.Generator().manual_seed(0)
    sets = [(X, y[torch.randperm(len(y), generator=generator)]) for _ in range(n_sets)]
    layer = BTTDALayer(4, ranks=1, toeplitz=(-1,))
    if together:
        return seconds(lambda: fit_each(layer, sets), device, 3)
    return seconds(lambda: [layer.fit(*data) for data in sets], device, 3)


def search(device, n_trials, shape):
    X, y = recording(n_trials, shape, device)
    return seconds(lambda: BTTDAClassifierCV(toeplitz=(-1,)).fit(X, y), device, 1)


def fit_largest(device, build):
    generator = torch.Generator().manual_seed(0)
    X, y = torch.empty(PAPERS_LARGEST), torch.arange(PAPERS_LARGEST[0]) % 3
    # Built in place, so that making the trials does not set the peak.
    X.normal_(generator=generator)
    for mode, size in enumerate(X.shape[1:]):
        X *= torch.linspace(2, 0.5, size).view(-1, *[1] * (2 - mode))
    for c in range(3):
        X[c::3, 10 * c : 10 * c + 8, 3:7, 40:90] += 0.2
    return seconds(lambda: fit_layers(build(), X, y, device), device, 1)


class MadeOnTheFly(Dataset):
    """Trials that exist only while they are read."""

    def __init__(self, n_trials, shape):
        self.n_trials, self.shape = n_trials, shape
        self.effect = torch.linspace(0, 0.2, shape[0])[:, None] * torch.hann_window(shape[1])

    def __len__(self):
        return self.n_trials

    def __getitem__(self, index):
        noise = torch.randn(self.shape, generator=torch.Generator().manual_seed(index))
        return noise + (index % 2) * self.effect, index % 2


def fit_loader(device, n_trials, shape, build):
    loader = DataLoader(MadeOnTheFly(n_trials, shape), batch_size=256)
    return seconds(lambda: fit_layers(build(), loader, device=device), device, 1)


def training_step(device, with_layer, trainable):
    from braindecode.models import EEGNet

    X, y = recording(1200, LARGE, device)
    model = EEGNet(n_chans=LARGE[0], n_outputs=2, n_times=LARGE[1]).to(device)
    if with_layer:
        layer = BTTDALayer(4, output="reconstruction", trainable=trainable)
        model = nn.Sequential(layer.fit(X, y), model)
    optimizer = torch.optim.AdamW(model.parameters())
    batch, targets = X[:64], y[:64].to(device)

    def step():
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(batch), targets).backward()
        optimizer.step()

    return seconds(step, device, 50)


def predict(device, affine):
    X, y = recording(1200, SMALL, device)
    model = fit_layers(decoder(16, theta=0.2), X, y)
    model, trial = to_affine(model) if affine else model, X[:1]
    with torch.inference_mode():
        return seconds(lambda: model(trial), device, 2000)


def fit_erp(device, n_trials, shape):
    X, y = recording(n_trials, shape, "cpu")
    return seconds(lambda: ERPDecoder(48, device=device).fit(X, y), device, 1)


def imagery_trials(n_trials, n_channels):
    X, y = torch.empty(n_trials, n_channels, 256), torch.empty(n_trials, dtype=torch.int64)
    for start in range(0, n_trials, 100):
        part = simulate.motor_imagery(100, n_channels, 256, seed=start)
        X[start : start + 100] = torch.from_numpy(part.X)
        y[start : start + 100] = torch.from_numpy(part.y == "left_hand")
    return X.numpy(), y.numpy(), part.sfreq


def fit_imagery(device, n_trials, n_channels):
    X, y, sfreq = imagery_trials(n_trials, n_channels)
    return seconds(lambda: MotorImageryDecoder(sfreq, device=device).fit(X, y), device, 1)


def predict_window(device, n_times):
    X, y, sfreq = imagery_trials(100, 64)
    model = MotorImageryDecoder(sfreq, device=device).fit(X, y)
    return seconds(lambda: model.predict_proba(X[:1, :, :n_times]), device, 200)


def nothing(device):
    return seconds(lambda: torch.zeros(1, device=device), device, 1)


MODELS = {"4 blocks": decoder, "BTTDAHead": BTTDAHead}
# For each case, its rows: a name, the number of threads, the work and its arguments.
CASES = {
    "growth": [
        (f"{n} x {shape}, {blocks} blocks", 1, fit, n, shape, blocks)
        for shape in (SMALL, LARGE)
        for n, blocks in ((1000, 4), (10_000, 4), (1000, 16))
    ],
    "head": [
        (f"BTTDAHead on {n} x {shape}", 1, fit_head, n, shape)
        for shape in (SMALL, LARGE)
        for n in (1000, 10_000)
    ],
    "threads": [
        (f"{work.__name__} {args[0]} x {args[1]}, {threads} threads", threads, work, *args)
        for work, args in (
            (fit, (1000, SMALL, 4)),
            (fit, (1000, LARGE, 4)),
            (search, (1800, SMALL)),
        )
        for threads in (1, 2)
    ],
    "many": [
        (f"100 shuffles of 1000 x {SMALL}, {name}", 1, fit_shuffles, 100, together)
        for name, together in (("loop", False), ("fit_each", True))
    ],
    "largest": [
        (f"{PAPERS_LARGEST}, 557 MB, {name}", 1, fit_largest, build)
        for name, build in MODELS.items()
    ],
    "loader": [
        (f"{n} x (16, 64), {n * 4096e-9:.1f} GB, {name}", 1, fit_loader, n, (16, 64), build)
        for name, build in MODELS.items()
        for n in (20_000, 100_000)
    ],
    "training": [
        ("EEGNet alone", 1, training_step, False, False),
        ("frozen layer and EEGNet", 1, training_step, True, False),
        ("trainable layer and EEGNet", 1, training_step, True, True),
    ],
    "predict": [("one trial, as layers", 1, predict, False), ("to_affine", 1, predict, True)],
    "erp": [(f"fit 10,000 x {shape}", 1, fit_erp, 10_000, shape) for shape in (SMALL, LARGE)],
    "imagery": [
        *((f"one window of 64 x {n}", 1, predict_window, n) for n in (128, 256)),
        *((f"fit {n} x 22 x 256", 1, fit_imagery, n, 22) for n in (2000, 4000, 16_000)),
    ],
}


def measure(device, threads, work, *args):
    """Return the seconds, and the process's peak memory in MB on the host and on a GPU."""
    torch.set_num_threads(threads)
    elapsed = work(device, *args)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    on_gpu = torch.cuda.max_memory_allocated() if device.startswith("cuda") else 0
    return elapsed, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), on_gpu / 1e6


def in_new_process(*args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown cases: {sorted(unknown)}")
    idle = in_new_process(args.device, 1, nothing)[1]
    print(f"Device {args.device}. Memory is the peak over that of an idle process, {idle:.0f} MB.")
    for case in args.cases or CASES:
        print(case)
        for name, *row in CASES[case]:
            elapsed, peak, on_gpu = in_new_process(args.device, *row)
            gpu = f", {on_gpu:.0f} MB on the GPU" if on_gpu else ""
            print(f"  {name:42}{elapsed * 1e3:12.3f} ms{peak - idle:8.0f} MB{gpu}", flush=True)


if __name__ == "__main__":
    main()
