"""The ready-made decoders on real recordings: beside pyRiemann's, and with each part removed.

    python benchmarks/decoders.py erp                  # the decoder and its peers
    python benchmarks/decoders.py mi --split strict    # whole blocks, runs or sessions held out
    python benchmarks/decoders.py erp --ablation

The folder holds <erp or mi>/<dataset>/<subject>.npz, with X, y, sfreq and, where they are known,
block, run and session. ERPs are scored by ROC-AUC and imagery by accuracy, in percent. Log loss
and the expected calibration error (ECE) are those of the held-out trials. A lead is ours less a
row, as a mean over subjects with its standard error.
Needs the moabb extra.
"""

import argparse
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal
from sklearn.base import clone
from sklearn.metrics import accuracy_score, log_loss, roc_auc_score
from sklearn.model_selection import GroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer
from torch import nn

from torch_bttda import ERPDecoder, MotorImageryDecoder
from torch_bttda.study.decoders import peer_steps

PEERS = {"erp": ["XdawnCov+TS+LR", "XdawnCov+TS+SVM"], "mi": ["CSP+LDA", "TS+LR", "ACM+TS+SVM"]}


def band_pass(X, band, sfreq):
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), X)


def peers(paradigm, sfreq, n_channels):
    """Return the study's Riemannian pipelines, and for imagery a filter bank of one of them."""
    steps = peer_steps("erp" if paradigm == "erp" else "imagery", n_channels)
    models = {name: clone(make_pipeline(*steps[name])) for name in PEERS[paradigm]}
    if paradigm == "mi":
        *tangent, regression = steps["TS+LR"]
        filters = [partial(band_pass, band=b, sfreq=sfreq) for b in [(8, 13), (13, 20), (20, 32)]]
        bank = [clone(make_pipeline(FunctionTransformer(f), *tangent)) for f in filters]
        models["FilterBank+TS+LR"] = make_pipeline(make_union(*bank), regression)
    return models


def reweighted(**weights):
    """Return a change to the weights of an ERP network's base models."""
    return lambda network: setattr(network, "base_weights", network.base_weights | weights)


def flattened(network):
    """Give an ERP network's heads their tensors as vectors, which hides the modes from them."""
    for front, layer, _ in (network.waveform, network.power):
        front.register_forward_hook(lambda _module, _input, output: output.flatten(1))
        layer.ordered = ()


def without(view):
    return lambda network: network.views.pop(view)


def with_ranks(*ranks):
    return lambda network: setattr(network, "ranks", ranks)


def ablations(paradigm):
    """Return changes to the decoder's unfitted network, by name."""
    if paradigm == "mi":
        views = {f"no {view} view": without(view) for view in ("cue", "whole", "bands", "lagged")}
        return {"no rank-1 terms": with_ranks(), "one rank": with_ranks(4), **views}
    return {
        "heads on vectors": flattened,
        # The waveform head and the stationary LDA share one weight, so each takes over the other's.
        "no BTTDA head": reweighted(stationary=0.9, waveform=0.0, power=0.0),
        "no waveform head": reweighted(stationary=0.9, waveform=0.0),
        "no power head": reweighted(power=0.0),
        "no stationary LDA": reweighted(stationary=0.0, waveform=0.9),
        "no trial whitening": lambda network: setattr(network, "whitening", nn.Identity()),
    }


def ours(paradigm, sfreq, change=None):
    class Decoder(ERPDecoder if paradigm == "erp" else MotorImageryDecoder):
        def build_module(self):
            network = super().build_module()
            if change:
                change(network)
            return network

    return Decoder(sfreq)


def recordings(options):
    """Yield each file, and whether it played no part in the design: a dataset's 2nd, 5th, ..."""
    datasets = (path for data in options.data for path in data.glob(f"{options.paradigm}/*/"))
    for dataset in sorted(datasets):
        for number, path in enumerate(sorted(dataset.glob("*.npz"))):
            if dataset.name in (options.datasets or [dataset.name]):
                yield path, number % 3 == 1


def folds(recording, split):
    """Return five shuffled folds, or up to five that keep blocks, runs or sessions whole."""
    y = recording["y"]
    if split == "shuffled":
        return list(StratifiedKFold(5, shuffle=True, random_state=42).split(y, y))
    for name in ("block", "run", "session"):
        if (n_groups := len(np.unique(recording.get(name, [])))) > 1:
            return list(GroupKFold(min(n_groups, 5)).split(y, y, recording[name]))
    return []


def calibration_error(probabilities, y):
    """Return the mean gap between confidence and accuracy, over ten bins of confidence."""
    confidence, right = probabilities.max(1), probabilities.argmax(1) == y
    bins = np.minimum(10 * confidence, 9).astype(int)
    return np.abs(np.bincount(bins, confidence - right)).sum() / len(y)


def evaluate(model, X, y, splits, paradigm, window):
    scores, probabilities = [], np.full((len(y), y.max() + 1), np.nan)
    new = X[..., window]
    for train, test in splits:
        model.fit(X[train], y[train])
        if hasattr(model, "predict_proba"):
            probabilities[test] = model.predict_proba(new[test])
        if paradigm == "erp":
            scores.append(roc_auc_score(y[test], model.decision_function(new[test])))
        else:
            scores.append(accuracy_score(y[test], model.predict(new[test])))
    result = {"score": 100 * np.mean(scores), "log loss": np.nan, "ECE": np.nan}
    if hasattr(model, "predict_proba"):
        tested = np.concatenate([test for _, test in splits])
        result["log loss"] = log_loss(y[tested], probabilities[tested])
        result["ECE"] = calibration_error(probabilities[tested], y[tested])
    return result


def results(options):
    for path, is_aside in recordings(options):
        with np.load(path) as file:
            recording = dict(file)
        X, sfreq = recording["X"].astype(float), float(recording["sfreq"])
        y = np.unique(recording["y"], return_inverse=True)[1]
        splits = folds(recording, options.split)[: options.folds]
        if options.train:
            splits = [(first(options.train, train, y), test) for train, test in splits]
        window = slice(*(round(time * sfreq) for time in options.window or ()), None)
        changes = ablations(options.paradigm) if options.ablation else {}
        models = {k: ours(options.paradigm, sfreq, v) for k, v in {"ours": None, **changes}.items()}
        models |= {} if options.ablation else peers(options.paradigm, sfreq, X.shape[1])
        name = f"{path.parent.name}/{path.stem}"
        for decoder, model in models.items():
            if splits and decoder in (options.only or models):
                result = evaluate(model, X, y, splits, options.paradigm, window)
                print(f"{name:20} {decoder:22} {result['score']:.2f}", flush=True)
                labels = {"decoder": decoder, "dataset": path.parent.name, "recording": name}
                yield {**labels, "aside": is_aside, **result}


def first(count, train, y):
    """Return about so many of some trials, with the classes in the same shares."""
    parts = [train[y[train] == label] for label in np.unique(y)]
    return np.concatenate([part[: round(count * len(part) / len(train))] for part in parts])


def summary(rows):
    """Average over the subjects of each dataset, and then over the datasets."""
    means = rows.groupby(["decoder", "dataset"], sort=False).mean(numeric_only=True)
    table = means["score"].unstack()
    table["mean"] = table.mean(axis=1)
    calibration = means[["log loss", "ECE"]].groupby("decoder").mean()
    table = table.round(2).join(calibration.round(3))
    for name, part in {"lead": rows, "lead, set aside": rows[rows["aside"]]}.items():
        scores = part.pivot(index="recording", columns="decoder", values="score")
        if "ours" in scores:
            leads = scores.rsub(scores["ours"], axis=0)
            table[name] = leads.apply(lambda lead: f"{lead.mean():+.2f} ± {lead.sem():.2f}")
    return table


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paradigm", choices=["erp", "mi"])
    default = [Path(folder)] if (folder := os.environ.get("TORCH_BTTDA_DATA")) else None
    parser.add_argument("--data", type=Path, nargs="+", default=default, metavar="FOLDER")
    parser.add_argument("--datasets", nargs="+", metavar="NAME", help="read only these")
    parser.add_argument("--split", choices=["shuffled", "strict"], default="shuffled")
    parser.add_argument("--ablation", action="store_true", help="remove each part in turn")
    parser.add_argument("--folds", type=int, default=5, help="score only the first so many")
    parser.add_argument("--train", type=int, help="fit on the first so many trials of each fold")
    parser.add_argument("--window", type=float, nargs=2, help="predict from these seconds only")
    parser.add_argument("--only", nargs="+", metavar="ROW", help="compute only these rows")
    options = parser.parse_args()
    if options.data is None:
        parser.error("give the recordings' folder with --data or TORCH_BTTDA_DATA")
    rows = pd.DataFrame(results(options))
    if rows.empty:
        parser.error(f"found no {options.paradigm} recording in {options.data}, or no such row")
    print(f"\n{summary(rows).to_string()}")


if __name__ == "__main__":
    main()
