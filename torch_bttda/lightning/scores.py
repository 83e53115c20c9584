"""The scores that the ready module logs."""

import warnings

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.classification import multiclass_auroc
from torchmetrics.utilities import dim_zero_cat

SCORES = ("auc", "accuracy", "balanced_accuracy")


class Score(Metric):
    """One of `SCORES` over an epoch of one loader, of the classes that occur in it.

    Lightning files a score under its loader only if a step logs it, so each is a metric of its own.
    """

    full_state_update = False
    probabilities: list[Tensor]
    numbers: list[Tensor]

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self.add_state("probabilities", [], dist_reduce_fx="cat")
        self.add_state("numbers", [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, numbers: Tensor) -> None:
        """Take a batch of logits, (trials, classes), and its true class numbers."""
        # In float32, the probabilities of all confident decisions would tie at 1.
        wide = torch.float32 if logits.is_mps else torch.float64
        self.probabilities.append(logits.detach().to(wide).softmax(1))
        self.numbers.append(numbers)

    def compute(self) -> Tensor:
        P, numbers = dim_zero_cat(self.probabilities), dim_zero_cat(self.numbers)
        present, is_right = numbers.unique(), (P.argmax(1) == numbers).float()
        if self.name == "accuracy":
            return is_right.mean()
        if self.name == "balanced_accuracy":
            return torch.stack([is_right[numbers == number].mean() for number in present]).mean()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No (positive|negative) samples")
            auc = multiclass_auroc(P, numbers, P.shape[1], average=None)[present].mean()
        return auc if len(present) > 1 else auc * torch.nan
