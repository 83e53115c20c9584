"""What other subjects' recordings save a new one, and what following a session's drift is worth.

    python benchmarks/calibration.py erp|mi|drift|time [--data DATA]

DATA, or else TORCH_BTTDA_DATA, holds <erp or mi>/<dataset>/<subject>.npz in recording order. Scores
are ROC-AUC for ERPs and accuracy for imagery, in percent, averaged over subjects, then datasets.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from torch_bttda import ERPDecoder, MotorImageryDecoder, read_recording, simulate

KINDS = {"erp": ERPDecoder, "mi": MotorImageryDecoder}
SIZES = {"erp": (0, 60, 120, 240, 480), "mi": (0, 12, 24)}
# Trials between two calls of partial_fit.
STEP = 10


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


def curves(data, paradigm):
    """Each subject is new in turn. Without labels, it gives as many trials as the largest size."""
    last = SIZES[paradigm][-1]
    for name, subjects in datasets(data, paradigm):
        for number, new in enumerate(subjects):
            others = [s for s in subjects if s is not new]
            groups = np.repeat(range(len(others)), [len(s.y) for s in others])
            X, y = np.concatenate([s.X for s in others]), np.concatenate([s.y for s in others])
            pool = KINDS[paradigm](new.sfreq).fit(X, y, groups=groups)
            for n in SIZES[paradigm]:
                own = (new.X[:n], new.y[:n]) if n else (new.X[:last],)
                models = {"Other subjects alone": pool, "Adapted": pool.adapt(*own)}
                if n:
                    models["Own trials alone"] = KINDS[paradigm](new.sfreq).fit(*own)
                for model, decoder in models.items():
                    value = score(paradigm, decoder, new.X[last:], new.y[last:])
                    yield {
                        "model": model,
                        "dataset": name,
                        "subject": number,
                        "n": n,
                        "score": value,
                    }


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
    parser.add_argument("part", choices=[*KINDS, "drift", "time"])
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCH_BTTDA_DATA"))
    options = parser.parse_args()
    if options.part == "time":
        return times()
    rows = options.data and list(
        drift(options.data) if options.part == "drift" else curves(options.data, options.part)
    )
    if not rows:
        parser.error("give a folder of recordings with --data or TORCH_BTTDA_DATA")
    return report(rows, "Not updated" if options.part == "drift" else "Own trials alone")


if __name__ == "__main__":
    main()
