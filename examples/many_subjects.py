"""A LightningModule of public layers, trained on many imagery subjects and tested on new ones.

Usage: python many_subjects.py
"""

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch.nn import Sequential
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import Alignment, BandCovariances, BTTDAHead, SourcePower, adapt_layers, simulate
from torch_bttda.lightning import FitLayers


class Imagery(LightningModule):
    def __init__(self, sfreq):
        super().__init__()
        # Without whitening, the cue's 16 principal components are still the strongest activity.
        self.align = Alignment(sfreq, band=(8, 30), whiten=False)
        self.rhythms = Sequential(SourcePower(sfreq), BTTDAHead())
        cue = BandCovariances(sfreq, bands=[(8, 30)], period=(0, 0.5), n_components=16)
        self.cue = Sequential(cue, BTTDAHead())

    def forward(self, X, groups=None):
        X = self.align(X, groups)
        # Each head is calibrated, so one that has found nothing adds almost nothing. With classes
        # of unequal size, subtract the log of their shares once, since both heads include it.
        return self.rhythms(X) + self.cue(X)

    def training_step(self, batch):
        X, y, subjects = batch
        return cross_entropy(self(X, subjects), y)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 1e-3)


def train(X, y, subjects, sfreq):
    """Return a module that is fitted on the trials of several subjects."""
    loader = DataLoader(TensorDataset(*map(torch.as_tensor, (X, y, subjects))), 64, shuffle=True)
    # The callback fits the layers before the first epoch. They are frozen, so none need follow.
    callbacks = [FitLayers(group_key=2)]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    trainer = Trainer(max_epochs=0, callbacks=callbacks, **quiet)
    trainer.fit(module := Imagery(sfreq), loader)
    return module.eval()


if __name__ == "__main__":
    # Six simulated subjects, each of whom has other gains in the channels.
    data, subjects = simulate.motor_imagery(360, 8), np.arange(360) // 60
    gains = np.exp(np.random.default_rng(0).normal(size=(6, 8, 1)))
    X, y = torch.tensor(gains[subjects] * data.X).float(), np.unique(data.y, return_inverse=True)[1]
    is_old = subjects < 4
    module = train(X[is_old], y[is_old], subjects[is_old], data.sfreq)
    for subject in (4, 5):
        new, labels = X[subjects == subject], y[subjects == subject]
        models = module, adapt_layers(module, new)  # which uses no labels
        before, after = (np.mean(model(new).argmax(1).numpy() == labels) for model in models)
        print(f"New subject {subject}: accuracy {before:.2f} as it comes, {after:.2f} aligned")
