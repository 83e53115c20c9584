"""The scores that `BTTDAModule` logs, and the test of whether a fit has ended at chance."""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.classification import multiclass_auroc
from torchmetrics.utilities import dim_zero_cat

from torch_bttda.data.info import DataInfo
from torch_bttda.lightning.options import warn

SCORES = ("auc", "accuracy", "balanced_accuracy")


class EpochScore(Metric):
    """One of `SCORES` over an epoch of one loader, of the classes that occur in it.

    Lightning files a score under its loader only if a step logs it, so each is a metric of its own.
    """

    full_state_update = False
    probabilities: list[Tensor]
    targets: list[Tensor]

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self.add_state("probabilities", [], dist_reduce_fx="cat")
        self.add_state("targets", [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, targets: Tensor) -> None:
        """Take a batch of logits, (trials, classes), and its true class indices."""
        # In float32, the probabilities of all confident decisions would tie at 1.
        wide = torch.float32 if logits.is_mps else torch.float64
        self.probabilities.append(logits.detach().to(wide).softmax(1))
        self.targets.append(targets)

    def compute(self) -> Tensor:
        P, targets = dim_zero_cat(self.probabilities), dim_zero_cat(self.targets)
        present, is_right = targets.unique(), (P.argmax(1) == targets).float()
        if self.name == "accuracy":
            return is_right.mean()
        if self.name == "balanced_accuracy":
            return torch.stack([is_right[targets == index].mean() for index in present]).mean()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No (positive|negative) samples")
            auc = multiclass_auroc(P, targets, P.shape[1], average=None)[present].mean()
        return auc if len(present) > 1 else auc * torch.nan


# One model in twenty that knows nothing gets no warning, and one in a hundred no remark at all.
DOUBTFUL, CLEAR = 0.05, 0.01
# ERP trials last about a second, and imagery trials several.
LONG_SECONDS = 1.5
# With fewer validation trials than this in a class, even a useful model often fails the test.
FEW_TRIALS = 15


def rank_test(scores: np.ndarray, targets: np.ndarray) -> tuple[float, float]:
    """Return the mean one-against-the-rest AUC of scores, (trials, classes), and its p-value.

    The test is one-sided, against shuffled labels: the normal distribution with the exact variance
    of the AUC over all shuffles. For two classes that is Mann and Whitney's test.
    """
    classes, places, counts = np.unique(targets, return_inverse=True, return_counts=True)
    n = len(targets)
    ranks = np.stack([_ranks(scores[:, index]) for index in classes], 1) - (n + 1) / 2
    # What each trial would add to AUC - 1/2 if it had each label.
    gains = ranks / (counts * (n - counts) * len(classes))
    excess = float(gains[np.arange(n), places].sum())
    variance = ((gains - (gains @ counts / n)[:, None]) ** 2 @ counts).sum() / (n - 1)
    return 0.5 + excess, math.erfc(excess / math.sqrt(2 * variance)) / 2 if variance else 1.0


@dataclass
class ChanceTest:
    """Follows the validation epochs of one fit."""

    batches: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    p_values: list[float] = field(default_factory=list)
    auc: float = 1.0
    counts: list[int] = field(default_factory=list)

    def finish_epoch(self) -> None:
        """Test the epoch's `batches` of logits and class indices, and forget them."""
        batches, self.batches = self.batches, []
        if batches:
            logits, targets = (torch.cat(column) for column in zip(*batches, strict=True))
            if len(counts := targets.unique(return_counts=True)[1].tolist()) > 1:
                scores = logits.double().log_softmax(1).nan_to_num(0.0)
                self.auc, p = rank_test(scores.numpy(), targets.numpy())
                self.p_values.append(p)
                self.counts = counts

    def report(self, info: DataInfo, paradigm: str | None) -> None:
        """Tell the user if the last epoch cannot be told from chance, or only just."""
        if not self.p_values or (p := self.p_values[-1]) <= CLEAR:
            return
        evidence = (
            f"as far as its {sum(self.counts)} validation trials can tell "
            f"(AUC {self.auc:.2f}, p = {p:.2g} in a rank test)"
        )
        # Of very few trials, even a faultless ranking proves little.
        if p <= DOUBTFUL or math.isclose(self.auc, 1):
            rank_zero_info(f"The fit is not clearly above chance, {evidence}.")
        else:
            causes = " ".join(self._causes(info, paradigm))
            warn(f"The fit ends at chance, {evidence}. {causes}")

    def _causes(self, info: DataInfo, paradigm: str | None) -> list[str]:
        # The best of many epochs would pass by luck, so it must pass a stricter test.
        if min(self.p_values) <= CLEAR / len(self.p_values):
            return [
                "An earlier epoch was better, so training has likely spoiled the model: lower lr, "
                "or keep the best epoch with ModelCheckpoint(monitor='val_auc', mode='max')."
            ]
        causes = []
        seconds = info.sfreq and info.shape[-1] / info.sfreq
        if paradigm != "imagery" and (not seconds or seconds >= LONG_SECONDS):
            causes.append(
                "This model is for responses that are locked to the event. For motor imagery or "
                "other changes in band power, set paradigm='imagery' (--model.paradigm imagery)."
            )
        elif paradigm != "erp" and seconds and seconds < LONG_SECONDS:
            causes.append(
                f"Trials of {seconds:.2g} s are likely event-related potentials, which "
                "paradigm='erp' (--model.paradigm erp) decodes best."
            )
        if min(self.counts) < FEW_TRIALS:
            causes.append(
                f"A class has only {min(self.counts)} validation trials, which may be too few to "
                "tell: raise val_share, or record more."
            )
        causes.append(
            "Check that the labels are in the order of the trials, and that the trials' window "
            "and band hold the response."
        )
        return causes


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return ranks from 1, where ties share their mean."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks: np.ndarray = (counts.cumsum() - (counts - 1) / 2)[places]
    return ranks
