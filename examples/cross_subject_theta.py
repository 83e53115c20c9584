"""Pick theta with whole subjects held out, and draw the blocks that the subjects share.

Usage: python cross_subject_theta.py [a file for each subject ...]
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold

from torch_bttda import BTTDAClassifier, read_recording, simulate
from torch_bttda.interpret import class_contrasts
from torch_bttda.plot import plot_contrasts

if paths := sys.argv[1:]:
    recordings = [read_recording(path) for path in paths]
else:
    print("Five simulated subjects")
    recordings = [simulate.erp(180, 8, 32, amplitude=10 + 2 * n, seed=n) for n in range(5)]
first = recordings[0]
layouts = {(r.X.shape[1:], r.sfreq, tuple(r.ch_names or ())) for r in recordings}
if len(recordings) < 2 or len(layouts) > 1:
    sys.exit("Give two or more recordings with the same channels, rate and length.")

X = np.concatenate([recording.X for recording in recordings])
y = np.concatenate([recording.y for recording in recordings])
subjects = np.repeat(range(len(recordings)), [len(recording.y) for recording in recordings])

# As for the paper's figures, the number of blocks is fixed at two and only theta is searched.
search = GridSearchCV(
    BTTDAClassifier(n_blocks=2, toeplitz=(-1,)),
    {"theta": [tenths / 10 for tenths in range(11)]},
    scoring="roc_auc",
    cv=StratifiedGroupKFold(min(5, len(recordings))),
    error_score="raise",
).fit(X, y, groups=subjects)
results = search.cv_results_
for cell, score in zip(results["params"], results["mean_test_score"], strict=True):
    print(f"theta {cell['theta']:.1f}: AUC {score:.3f} on held-out subjects")
print(f"Chosen: theta {search.best_params_['theta']:.1f}")

axes = {"sfreq": first.sfreq, "tmin": getattr(first, "tmin", None), "ch_names": first.ch_names}
Path("outputs").mkdir(exist_ok=True)
plot_contrasts(class_contrasts(search, X, y, **axes)).savefig("outputs/cross_subject.png")
print("The blocks are drawn in outputs/cross_subject.png")
