"""What `tol` does to the scores and the cost, on real P300 recordings.

    python benchmarks/tolerance.py [FOLDER]

The folder, by default TORCH_BTTDA_DATA, holds erp/<dataset>/<subject>.npz. Each tolerance gets
the cross-validated ROC-AUC of 24 settings on every recording, compared with the tightest one's.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedKFold

from torch_bttda import BTTDAClassifierCV, read_recording

TOLERANCES = (1e-3, 0.02, 0.05, 0.1, 0.2)


def grid_scores(recording, tol):
    cv = StratifiedKFold(3, shuffle=True, random_state=0)
    search = BTTDAClassifierCV(thetas=(0, 0.3, 0.6), max_blocks=8, cv=cv, toeplitz=(-1,), tol=tol)
    return 100 * search.fit(recording.X, recording.y).cv_results_["mean_test_score"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default=os.environ.get("TORCH_BTTDA_DATA", "."))
    folder = Path(parser.parse_args().folder)
    if not (recordings := [read_recording(path) for path in sorted(folder.glob("erp/*/*.npz"))]):
        parser.error(f"there is no erp/<dataset>/<subject>.npz in '{folder}'")
    warnings.simplefilter("ignore", ConvergenceWarning)
    print("   tol  mean AUC  change  worst recording  typical setting  CPU seconds")
    tightest = None
    for tol in TOLERANCES:
        start = time.process_time()
        scores = np.array([grid_scores(recording, tol) for recording in recordings])
        tightest = scores if tightest is None else tightest
        change = scores - tightest
        print(
            f"{tol:6g}{scores.mean():10.2f}{change.mean():+8.2f}{change.mean(1).min():+17.2f}"
            f"{np.abs(change).mean():17.2f}{time.process_time() - start:13.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
