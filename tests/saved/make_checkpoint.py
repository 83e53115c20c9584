"""Write a Lightning checkpoint of the current format, with its outputs on simulated trials.

Run it once for each new format. Files that exist stand for users' own, and are never rewritten.
"""

import sys
from pathlib import Path

import mne
import numpy as np
import torch
from lightning.pytorch import Trainer, seed_everything

from torch_bttda import simulate
from torch_bttda.io.writing import atomic_write
from torch_bttda.lightning import BTTDAModule, TrialsDataModule
from torch_bttda.nn.state import FORMAT_VERSION


def main(folder):
    checkpoint, expected = folder / "checkpoint.ckpt", folder / "checkpoint_expected.npz"
    if checkpoint.exists() or expected.exists():
        sys.exit(f"{folder} has a checkpoint already, which is never regenerated.")
    seed_everything(0)
    erp = simulate.erp(120, 4, 24, amplitude=25.0, target_share=1 / 3)
    labels = np.array(["other", "target"])[erp.y]
    epochs = mne.EpochsArray(erp.X, mne.create_info(erp.ch_names, erp.sfreq, "eeg"))
    module = BTTDAModule(n_blocks=2, toeplitz=(-1,), unfreeze_at=1, lr=0.01)
    trainer = Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, TrialsDataModule(epochs, labels))
    trainer.save_checkpoint(checkpoint)

    X = erp.X[:24].astype(np.float32)
    with atomic_write(expected) as draft, torch.no_grad():
        logits = module.eval()(torch.from_numpy(X)).numpy()
        np.savez(draft, X=X, y=labels[:24], ch_names=erp.ch_names, logits=logits)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / f"v{FORMAT_VERSION}")
