"""Save a small model of each kind, as a state dict or a pickle, with an input and its output.

Usage: python tests/saved/make_models.py [folder]

The files stand for users' models, so they are never made again: this writes only those that the
current format's folder lacks.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torch_bttda as tb
from torch_bttda import simulate
from torch_bttda.nn.state import FORMAT_VERSION


def bttdanet():
    from torch_bttda.braindecode import BTTDANet

    # A plain backbone keeps braindecode's own keys out of the file.
    return BTTDANet(4, 2, 32, backbone=nn.Sequential(nn.Flatten(), nn.Linear(128, 2)))


def probe():
    from torch_bttda.braindecode import BTTDAProbe

    return BTTDAProbe(nn.Sequential(nn.Conv1d(4, 3, 5)), n_chans=4, n_times=32, feature_layer="0")


# A state dict needs the code that built its model, so these lines are never changed either.
MODULES = {
    "decoder": lambda: nn.Sequential(tb.Standardize(), tb.BTTDALayer(3, theta=0.5), tb.LDAHead()),
    "core": lambda: tb.HODALayer(ranks=(2, 3)),
    "sources": lambda: tb.BTTDALayer(2, output="sources"),
    "imagery_covariances": lambda: tb.LogCovariances(48.0, bands=[(8, 13), (13, 20)]),
    "imagery_power": lambda: tb.SourcePower(48.0, bands=[(8, 13), (13, 20)]),
    "bttdanet": bttdanet,
    "head": tb.BTTDAHead,
    "probe": probe,
    "alignment": lambda: tb.Alignment(48.0, band=(1, 16)),
    "aligned_net": lambda: tb.ERPNet(48.0),
}
ESTIMATORS = {
    "HODA": lambda: tb.HODA(0.5),
    "BTTDA": lambda: tb.BTTDA(2, ranks=[(1, 2), (2, 1)]),
    "PARAFACDA": lambda: tb.PARAFACDA(3),
    "BTTDAClassifier": lambda: tb.BTTDAClassifier(toeplitz=(-1,)),
    "BTTDAClassifierCV": lambda: tb.BTTDAClassifierCV(thetas=(0, 0.5), max_blocks=2, cv=2),
    "ERPDecoder": lambda: tb.ERPDecoder(48.0),
    "MotorImageryDecoder": lambda: tb.MotorImageryDecoder(48.0),
    "MorletTransformer": lambda: tb.MorletTransformer(48.0, freqs=(8, 12), n_cycles=2),
}


def output(path, X):
    """Open a saved model as a user would, and apply it."""
    if path.suffix == ".pkl":
        model = pickle.loads(path.read_bytes())
        if hasattr(model, "transform"):
            return {"features": model.transform(X)}
        return {"probabilities": model.predict_proba(X), "labels": model.predict(X)}
    model = MODULES[path.stem]()
    model.load_state_dict(torch.load(path, weights_only=True))
    with torch.no_grad():
        return {"output": model.eval()(torch.tensor(X)).numpy()}


def save(path, X, y):
    if path.suffix == ".pkl":
        path.write_bytes(pickle.dumps(ESTIMATORS[path.stem]().fit(X, y), protocol=4))
    else:
        groups = np.repeat(["ann", "bob"], len(y) // 2) if path.stem.startswith("align") else None
        torch.save(tb.fit_layers(MODULES[path.stem](), X, y, groups=groups).state_dict(), path)


def trials(name):
    if "imagery" in name.lower():
        data = simulate.motor_imagery(40, 3, 144, sfreq=48.0)
        return data.X.astype(np.float32), data.y
    data = simulate.erp(120, 4, 32, amplitude=20.0, target_share=1 / 3)
    X, y = data.X, np.array(["standard", "target"])[data.y]
    if name == "decoder.pt":  # drift and a dead channel, to exercise all of Standardize
        X = X + 1e3 * np.random.default_rng(0).normal(size=(120, 4, 1))
        X[:, 0] = 5
    return X.astype(np.float32), y


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    names = [*(f"{name}.pt" for name in MODULES), *(f"{name}.pkl" for name in ESTIMATORS)]
    for path in (folder / name for name in names):
        if path.exists() or path.with_suffix(".npz").exists():
            print(f"Refusing to overwrite {path.name}")
            continue
        X, y = trials(path.name)
        save(path, X, y)
        np.savez(path.with_suffix(".npz"), X=X[:4], **output(path, X[:4]))
        print(f"Wrote {path.name}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name(f"v{FORMAT_VERSION}"))
