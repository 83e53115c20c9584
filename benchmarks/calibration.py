"""What other subjects' recordings save a new one, and what following a session's drift is worth.

    python benchmarks/calibration.py erp|mi|channels|drift|time [--data DATA]

DATA, or else TORCH_BTTDA_DATA, holds <erp or mi>/<dataset>/<subject>.npz in recording order. Scores
are ROC-AUC for ERPs and accuracy for imagery, in percent, averaged over subjects, then datasets.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from torch_bttda import ERPDecoder, MotorImageryDecoder, read_recording, simulate

KINDS = {"erp": ERPDecoder, "mi": MotorImageryDecoder}
SIZES = {"erp": (0, 60, 120, 240, 480), "mi": (0, 12, 24)}
# Trials between two calls of partial_fit.
STEP = 10
# How many channels are lost, by the number of channels.
N_LOST = {8: 1, 64: 4}


def score(paradigm, decoder, X, y):
    if paradigm == "erp":
        return 100 * roc_auc_score(y, decoder.decision_function(X))
    return 100 * decoder.score(X, y)


def datasets(data, paradigm):
    """Yield the datasets that have several subjects with one montage."""
    for folder in sorted(data.glob(f"{paradigm}/*/")):
        subjects = [read_recording(path) for path in sorted(folder.glob("*.npz"))]
        if len(subjects) > 1 and len({(s.X.shape[1:], s.sfreq) for s in subjects}) == 1:
            yield folder.name, subjects


def pooled(paradigm, subjects, new):
    others = [s for s in subjects if s is not new]
    groups = np.repeat(range(len(others)), [len(s.y) for s in others])
    X, y = np.concatenate([s.X for s in others]), np.concatenate([s.y for s in others])
    return KINDS[paradigm](new.sfreq).fit(X, y, groups=groups)


def curves(data, paradigm):
    """Each subject is new in turn. Without labels, it gives as many trials as the largest size."""
    last = SIZES[paradigm][-1]
    for name, subjects in datasets(data, paradigm):
        for number, new in enumerate(subjects):
            pool, rng = pooled(paradigm, subjects, new), np.random.default_rng(number)
            for n in SIZES[paradigm]:
                own = (new.X[:n], new.y[:n]) if n else (new.X[:last],)
                models = {"Other subjects alone": pool, "Adapted": pool.adapt(*own)}
                if n:
                    models["Own trials alone"] = KINDS[paradigm](new.sfreq).fit(*own)
                    models["Without the labels"] = pool.adapt(new.X[:n])
                    models["With shuffled labels"] = pool.adapt(own[0], rng.permutation(own[1]))
                for model, decoder in models.items():
                    value = score(paradigm, decoder, new.X[last:], new.y[last:])
                    yield {
                        "model": model,
                        "dataset": name,
                        "subject": number,
                        "n": n,
                        "score": value,
                    }


def channels(data):
    """Lose 1 of 8 channels, or 4 of 64, in all of a new subject's trials. They are drawn twice."""
    for paradigm, n in (("erp", 120), ("mi", 24)):
        for name, subjects in datasets(data, paradigm):
            n_channels = subjects[0].X.shape[1]
            for number, new in enumerate(subjects if n_channels in N_LOST else ()):
                pool, rng = pooled(paradigm, subjects, new), np.random.default_rng(number)
                intact = np.asarray(new.X)
                draws = [rng.choice(n_channels, N_LOST[n_channels], replace=False) for _ in "12"]
                for labels, y in (("with labels", new.y[:n]), ("without", None)):
                    before = pool.adapt(intact[:n], y)
                    runs = [("All channels", before, intact)]
                    for lost in draws:
                        flat, noisy = intact.copy(), intact.copy()
                        flat[:, lost] = 0
                        noisy[:, lost] = rng.normal(0, intact.std(), noisy[:, lost].shape)
                        runs += [
                            ("Flat, adapted", pool.adapt(flat[:n], y), flat),
                            ("Noise, adapted", pool.adapt(noisy[:n], y), noisy),
                            ("Flat after adapting", before, flat),
                        ]
                    for model, decoder, X in runs:
                        where = {"dataset": name, "subject": number, "n": f"{paradigm}, {labels}"}
                        value = score(paradigm, decoder, X[n:], new.y[n:])
                        yield {"model": model, **where, "score": value}


def drift(data):
    """Fit on the first session, then decode the others, with updates from past trials only."""
    for path in sorted(data.glob("mi/bciciv2b/*.npz")):
        recording = read_recording(path, groups_key="session")
        X, y = recording.X, recording.y
        first = np.count_nonzero(recording.groups == recording.groups[0])
        for model in ("Not updated", "Updated without labels", "Updated with labels"):
            decoder, right = MotorImageryDecoder(recording.sfreq).fit(X[:first], y[:first]), []
            for rows in (slice(start, start + STEP) for start in range(first, len(y), STEP)):
                right += list(decoder.predict(X[rows]) == y[rows])
                if model != "Not updated":
                    decoder.partial_fit(X[rows], y[rows] if "with labels" in model else None)
            where = {"dataset": path.parent.name, "subject": path.stem}
            yield {"model": model, **where, "n": 0, "score": 100 * np.mean(right)}


def report(rows, baseline):
    """Print the means, and each model's lead over a baseline with its standard error."""
    rows = pd.DataFrame(rows)
    means = rows.groupby(["model", "n", "dataset"], sort=False)["score"].mean()
    print(means.groupby(["model", "n"], sort=False).mean().unstack().round(1).to_string())
    table = rows.pivot_table("score", ["n", "dataset", "subject"], "model")
    leads = table.sub(table[baseline], axis=0).drop(columns=baseline).groupby("n")
    print(f"Over '{baseline}':\n{leads.agg(['mean', 'sem', 'min']).round(1).to_string()}")


def times():
    for kind, make in ((ERPDecoder, simulate.erp), (MotorImageryDecoder, simulate.motor_imagery)):
        for n_channels in (8, 64):
            others, new = make(240, n_channels), make(120, n_channels, seed=1)
            pool, seconds = kind(new.sfreq).fit(others.X, others.y), {}
            for name, work in (("fit", kind(new.sfreq).fit), ("adapt", pool.adapt)) * 5:
                start = time.perf_counter()
                work(new.X, new.y)
                seconds[name] = min(seconds.get(name, np.inf), time.perf_counter() - start)
            print(
                f"{kind.__name__} {new.X.shape}: fit {seconds['fit']:.2f} s, "
                f"adapt {seconds['adapt']:.2f} s ({seconds['adapt'] / seconds['fit']:.2f}x)"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=[*KINDS, "channels", "drift", "time"])
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCH_BTTDA_DATA"))
    options = parser.parse_args()
    if options.part == "time":
        return times()
    measure, baseline = {
        "channels": (channels, "All channels"),
        "drift": (drift, "Not updated"),
    }.get(options.part, (lambda data: curves(data, options.part), "Own trials alone"))
    with warnings.catch_warnings():
        # These are what the faults that are made here should cause.
        warnings.filterwarnings("ignore", "The labels show no signal|The channels|.*are flat")
        rows = options.data and list(measure(options.data))
    if not rows:
        parser.error("give a folder of recordings with --data or TORCH_BTTDA_DATA")
    return report(rows, baseline)


if __name__ == "__main__":
    main()
