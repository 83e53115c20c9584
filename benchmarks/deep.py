"""Networks with BTTDA in them beside plain ones, trained on a recording's first trials.

    python benchmarks/deep.py PART [--data DATA] [--seeds N] [--reverse] [--no-peers]

`erp` and `mi` score BTTDANet, its two branches and braindecode's networks. `stem` scores ways to
train a layer behind a convolution, on ERPs. `probe` scores heads on frozen backbones, on ERPs.
`step` times a training step. DATA, or else TORCH_BTTDA_DATA, holds
<erp or mi>/<dataset>/<subject>.npz. All later trials are the test: ROC-AUC for ERPs and accuracy
for imagery, in percent, averaged over subjects and then over datasets.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from braindecode.models import CBraMod, EEGNet, ShallowFBCSPNet
from scipy.signal import resample
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.nn.functional import cross_entropy

from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers, read_recording, simulate
from torch_bttda.braindecode import BTTDANet, BTTDAProbe
from torch_bttda.functional import fisher_ratio

N_EPOCHS, BATCH_SIZE, REFIT_EVERY = 40, 32, 5
ERP_SIZES, FEWEST_TRIALS = (200, 600), 80


def train(model, X, y, lr=0.01, *, fisher=False, refit=False):
    """AdamW with a cosine schedule, on class-weighted cross-entropy or on the Fisher ratio."""
    weight = len(y) / y.bincount()
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, N_EPOCHS)
    model.train()
    for epoch in range(1, N_EPOCHS + 1):
        for rows in torch.randperm(len(y)).tensor_split(max(1, len(y) // BATCH_SIZE)):
            optimizer.zero_grad()
            if fisher:
                (-fisher_ratio(model[:-1](X[rows]), y[rows])).backward()
            else:
                cross_entropy(model(X[rows]), y[rows], weight).backward()
            optimizer.step()
        schedule.step()
        if refit and epoch % REFIT_EVERY == 0:
            fit_layers(model, X, y, refit=True)
    return model.eval()


def peers(paradigm, X, y, sfreq):
    """Yield braindecode's networks on z-scores, with kernels for the rate."""
    sizes = {"n_chans": X.shape[1], "n_outputs": int(y.max()) + 1, "n_times": X.shape[2]}
    short = {"depthwise_kernel_length": 8, "pool1_kernel_size": 2, "pool2_kernel_size": 4}
    options = {"kernel_length": int(sfreq // 2), "drop_prob": 0.5}
    networks = {
        "EEGNet": (EEGNet(**sizes, **options, **(short if paradigm == "erp" else {})), 0.01)
    }
    if paradigm == "mi":
        names = ("filter_time_length", "pool_time_length", "pool_time_stride")
        lengths = {k: round(s * sfreq) for k, s in zip(names, (0.1, 0.3, 0.06), strict=True)}
        networks["ShallowFBCSPNet"] = ShallowFBCSPNet(**sizes, **lengths), 0.001
    for name, (network, lr) in networks.items():
        yield name, train(nn.Sequential(Standardize().fit(X, y), network), X, y, lr)


def bttdanet(paradigm, X, y, sfreq):
    options = {"sfreq": sfreq, "paradigm": "erp" if paradigm == "erp" else "imagery"}
    return fit_layers(BTTDANet(X.shape[1], int(y.max()) + 1, X.shape[2], **options), X, y)


def ours(paradigm, X, y, sfreq):
    net = train(bttdanet(paradigm, X, y, sfreq), X, y)
    yield "Decoder", net.decoder
    yield "Backbone alone", lambda X: net.branches(X)[0]
    yield "BTTDANet", net


def behind_a_stem(paradigm, X, y, sfreq):
    """Yield the same stem under different ends. The first row is the closed form without one."""
    shape, options = (8, X.shape[2] // 2), {"ranks": (1, 2), "toeplitz": (-1,)}

    def model(*end):
        convolution = nn.Conv1d(X.shape[1], shape[0], 5, padding=2, bias=False)
        stem = convolution, nn.BatchNorm1d(shape[0]), nn.ELU(), nn.AvgPool1d(2), nn.Dropout()
        return nn.Sequential(Standardize().fit(X, y), *stem, *end)

    def free():
        return model(BTTDALayer(3, **options, input_shape=shape, trainable=True), nn.Linear(6, 2))

    def closed():
        return fit_layers(model(BTTDALayer(3, **options), LDAHead()), X, y)

    plain = nn.Sequential(Standardize(), BTTDALayer(3, **options), LDAHead())
    yield "No stem, no training", fit_layers(plain, X, y)
    yield "Linear head", train(model(nn.Flatten(), nn.Linear(shape[0] * shape[1], 2)), X, y)
    yield "Trainable layer, random start", train(free(), X, y)
    yield "Trainable layer, fitted start", train(fit_layers(free(), X, y), X, y)
    yield "Frozen layer and LDA, fitted once", train(closed(), X, y)
    yield "Frozen layer and LDA, refitted", train(closed(), X, y, refit=True)
    yield "The same, on the Fisher ratio", train(closed(), X, y, fisher=True, refit=True)


def results(options):
    paradigm = "mi" if options.part == "mi" else "erp"
    makers = [behind_a_stem] if options.part == "stem" else [peers, ours][options.no_peers :]
    for path in sorted(options.data.glob(f"{paradigm}/*/*.npz")):
        recording = read_recording(path)
        X, y = torch.tensor(recording.X), torch.tensor(recording.y).long()
        X, y = (X.flip(0), y.flip(0)) if options.reverse else (X, y)
        sizes = ERP_SIZES if paradigm == "erp" else [len(y) * 2 // 3] * (len(y) >= FEWEST_TRIALS)
        for n, seed, make in (
            (n, s, m) for n in sizes for s in range(options.seeds) for m in makers
        ):
            torch.manual_seed(seed)
            for name, model in make(paradigm, X[:n], y[:n], recording.sfreq):
                with torch.no_grad():
                    logits = model(X[n:])
                right = (logits.argmax(1) == y[n:]).double().mean().item()
                score = roc_auc_score(y[n:], logits.diff()) if paradigm == "erp" else right
                where = {"dataset": path.parent.name, "subject": path.stem}
                yield {"model": name, **where, "n": n * (paradigm == "erp"), "score": 100 * score}


def frozen_backbones(path, X, sfreq):
    """Yield each backbone with the trials as it reads them. None has seen this subject."""
    n_chans, n_times = X.shape[1:]
    if others := [read_recording(p) for p in sorted(path.parent.glob("*.npz")) if p != path]:
        n = max(ERP_SIZES)
        trials = torch.cat([z_scores(torch.tensor(other.X[:n]), n) for other in others])
        labels = torch.cat([torch.tensor(other.y[:n]).long() for other in others])
        _, pretrained = next(peers("erp", trials, labels, sfreq))
        yield "EEGNet, pretrained on the other subjects", pretrained[1], X
    # CBraMod reads patches of one second at 200 Hz.
    resampled = torch.tensor(resample(X.numpy(), round(200 * n_times / sfreq), axis=2)[..., :200])
    patches = nn.functional.pad(resampled, (0, 200 - resampled.shape[2]))
    yield "CBraMod, random weights", CBraMod(n_chans=n_chans, n_times=200, n_outputs=2), patches


def z_scores(X, n):
    return (X - X[:n].mean((0, 2), keepdim=True)) / X[:n].std((0, 2), keepdim=True)


def probe_results(options):
    """Score three heads on the features that `BTTDAProbe` reads. Its own head is the last."""
    for path in sorted(options.data.glob("erp/*/*.npz")):
        torch.manual_seed(0)
        recording = read_recording(path)
        X, y = z_scores(torch.tensor(recording.X), min(ERP_SIZES)), torch.tensor(recording.y).long()
        for backbone, model, trials in frozen_backbones(path, X, recording.sfreq):
            probe = BTTDAProbe(model).eval()
            with torch.no_grad():
                F = torch.cat([probe(part, True)["features"] for part in trials.split(64)])
            for n in ERP_SIZES:
                linear = make_pipeline(StandardScaler(), LogisticRegression(C=0.01, max_iter=500))
                lda = fit_layers(nn.Sequential(Standardize(), LDAHead(whiten=False)), F[:n], y[:n])
                flat = F.flatten(1).numpy()
                decisions = {
                    "Linear probe": linear.fit(flat[:n], y[:n]).decision_function(flat[n:]),
                    "Flat LDA": lda(F[n:]).diff(),
                    "BTTDAProbe": probe.head.fit(F[:n], y[:n])(F[n:]).diff(),
                }
                where = {"dataset": path.parent.name, "subject": path.stem, "backbone": backbone}
                for name, values in decisions.items():
                    yield {
                        "model": name,
                        **where,
                        "n": n,
                        "score": 100 * roc_auc_score(y[n:], values),
                    }


def summary(rows):
    """Return the means, and the standard error over subjects of the last row's lead."""
    by_size = rows.groupby(["model", "n", "dataset"], sort=False)["score"].mean()
    table = by_size.groupby(["model", "n"], sort=False).mean().unstack()
    table["mean"] = table.mean(axis=1)
    subjects = rows.pivot_table("score", ["dataset", "subject"], "model")
    table["s.e."] = subjects.sub(subjects[rows["model"].iloc[-1]], axis=0).sem()
    return table.loc[rows["model"].unique()].round(2)


def step_time(model, X, y):
    optimizer, times = torch.optim.AdamW(model.train().parameters()), []
    for _ in range(100):
        start = time.perf_counter()
        optimizer.zero_grad()
        cross_entropy(model(X), y).backward()
        optimizer.step()
        times.append(time.perf_counter() - start)
    return 1e3 * np.median(times)


def steps():
    for paradigm, data in [
        *(("erp", simulate.erp(100, n, 48)) for n in (8, 64)),
        *(("mi", simulate.motor_imagery(100, n)) for n in (8, 64)),
    ]:
        X, y = torch.tensor(data.X).float(), torch.tensor(np.unique(data.y, return_inverse=True)[1])
        net, X, y = bttdanet(paradigm, X, y, data.sfreq), X[:BATCH_SIZE], y[:BATCH_SIZE]
        plain = EEGNet(X.shape[1], 2, X.shape[2], kernel_length=int(data.sfreq // 2))
        whole, own = step_time(net, X, y), step_time(net.backbone, net.decoder.time_courses(X), y)
        print(
            f"{paradigm} {tuple(X.shape)}: BTTDANet {whole:.1f} ms, its backbone {own:.1f} ms "
            f"({whole / own:.2f}x), EEGNet on the trials {step_time(plain, X, y):.1f} ms"
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["erp", "mi", "stem", "probe", "step"])
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCH_BTTDA_DATA"))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--reverse", action="store_true", help="train on the last trials instead")
    parser.add_argument("--no-peers", action="store_true", help="leave out braindecode's networks")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Parameter 'final_layer_with_constraint")
    if options.part == "step":
        steps()
        return
    score = probe_results if options.part == "probe" else results
    if options.data is None or (rows := pd.DataFrame(score(options))).empty:
        parser.error("give a folder of recordings with --data or TORCH_BTTDA_DATA")
    if options.part == "probe":
        for backbone, own in rows.groupby("backbone"):
            print(f"{backbone}\n{summary(own).to_string()}")
    else:
        print(summary(rows).to_string())


if __name__ == "__main__":
    main()
