"""The scores that the ready module logs."""

import warnings

import torch
from torch import Tensor, nn
from torchmetrics.classification import MulticlassAUROC, MulticlassConfusionMatrix


class Scores(nn.Module):
    """ROC-AUC, accuracy and balanced accuracy over an epoch, of the classes that occur in it."""

    def __init__(self, n_classes: int) -> None:
        super().__init__()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*will save all targets")
            self.auc = MulticlassAUROC(n_classes, average=None)
        self.confusion = MulticlassConfusionMatrix(n_classes)

    def update(self, logits: Tensor, numbers: Tensor) -> None:
        """Take a batch of logits, (trials, classes), and its true class numbers."""
        # In float32, the probabilities of all confident decisions would tie at 1.
        self.auc.update(
            logits.to(torch.float32 if logits.is_mps else torch.float64).softmax(1), numbers
        )
        self.confusion.update(logits.argmax(1), numbers)

    def finish(self) -> dict[str, Tensor]:
        """Return the scores of the batches so far, and forget those."""
        confusion = self.confusion.compute()
        present = confusion.sum(1) > 0
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No (positive|negative) samples")
            auc = self.auc.compute()[present].mean()
        self.auc.reset()
        self.confusion.reset()
        return {
            "auc": auc if present.sum() > 1 else auc * torch.nan,
            "accuracy": confusion.diag().sum() / confusion.sum(),
            "balanced_accuracy": (confusion.diag() / confusion.sum(1))[present].mean(),
        }
