"""`Alignment`: Euclidean alignment of subjects or sessions, as a layer."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_bttda.checks import check_rate, require
from torch_bttda.core.precision import full_precision, single_or_better
from torch_bttda.data.arrays import with_length_of
from torch_bttda.data.devices import Device, to_device, to_host
from torch_bttda.data.labels import as_groups
from torch_bttda.data.recording import unit_factors
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.base import check_channels
from torch_bttda.frontends.reference import (
    ReferenceCovariance,
    aligned,
    alignment_matrix,
    measure_reference,
)
from torch_bttda.frontends.signals import Band, check_bands
from torch_bttda.frontends.whitening import identity_like
from torch_bttda.io.epochs import peek_shape
from torch_bttda.io.reading import as_unlabelled_trials, with_any_labels
from torch_bttda.nn.base import FittedLayer, fact, require_fit, set_state
from torch_bttda.nn.state import State, decode_labels, encode_labels

# Two maps that differ by more than this share of their size are not those of one recording.
OTHER_RECORDING = 0.5


class Alignment(FittedLayer):
    """Euclidean alignment: one spatial map for each subject, which gives all the same covariance.

    It goes in front of any model. A map is measured from its subject's own trials, without labels,
    and robustly, so that an artefact counts no more than any other trial. `adapt_layers` measures
    the map of a new subject. Time is the last mode, and all other modes count as channels.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz, for `band`.
    band : (low, high), optional
        The band in Hz in which the covariance is measured, widened by a quarter at each edge. The
        output is not filtered. By default, all frequencies above 0 Hz.
    whiten : bool
        Whether the common covariance is the identity. Otherwise it is the mean of the fit's
        subjects, and the trials keep their unit and the meaning of their channels.

    Attributes
    ----------
    maps : Tensor, shape (groups, channels, channels)
        The map of each of `groups_`.
    current : Tensor, shape (channels, channels)
        The map for trials without groups: that of the mean subject, or after `adapt_layers` that
        of the new one.

    Examples
    --------
    >>> from torch_bttda import Alignment, adapt_layers, simulate
    >>> data, new = simulate.erp(100, 8), simulate.erp(40, 8, seed=1)
    >>> subjects = ["ann"] * 50 + ["bob"] * 50
    >>> align = Alignment().fit(data.X, groups=subjects)
    >>> align(data.X, groups=subjects).shape, adapt_layers(align, new.X)(new.X).shape
    (torch.Size([100, 8, 40]), torch.Size([40, 8, 40]))
    """

    axes = {
        "labels": ("bytes",),
        "maps": ("groups", "channels", "channels"),
        "current": ("channels", "channels"),
        "is_adapted": (),
        "aligns": (),
        "n_live": ("channels",),
        "log_powers": ("channels",),
        "correlations": ("channels", "channels"),
    }
    scales_channels = True

    def __init__(
        self, sfreq: float | None = None, *, band: Band | None = None, whiten: bool = True
    ) -> None:
        super().__init__()
        self.sfreq = None if sfreq is None else check_rate(sfreq)
        require(band is None or sfreq is not None, "sfreq", "given with a band", sfreq)
        self.band = band and check_bands([band], self.sfreq or 0)[0]
        self.whiten = whiten
        self._added: dict[Any, ReferenceCovariance] = {}
        self._cache: tuple[Any, dict[Any, Tensor]] = None, {}

    @property
    def groups_(self) -> np.ndarray:
        """The sorted groups of the fit. There are none if it was not given any."""
        return decode_labels(fact(self, "labels"))

    @property
    def is_adapted(self) -> bool:
        """Whether `current` is the map of a new subject."""
        return bool(fact(self, "is_adapted"))

    def extra_repr(self) -> str:
        state = f"{len(self.maps)} groups" if self.is_fitted else "unfitted"
        return f"band={self.band}, whiten={self.whiten}, {state}"

    def fit(self, X: Any, y: Any = None, device: Device = None, **options: Any) -> Self:
        """Measure the map of each group. Only a loader needs labels.

        Parameters
        ----------
        X : array or Tensor of shape (trials, channels, times), Epochs, dataset or DataLoader
            The trials of all subjects.
        y : array of shape (trials,), optional
            The labels. They serve only to warn of a group that has just one class.
        device, **options
            As for `FittedLayer.fit`: `groups`, `group_key`, `sample_weight` and `distributed`.

        Returns
        -------
        self : Alignment
        """
        if y is None:
            X, y = with_any_labels(X, options.get("sample_weight"), options.get("groups"))
        return super().fit(X, y, device, **options)

    @single_or_better
    def forward(self, X: Tensor, groups: Any = None) -> Tensor:
        """Align trials.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of any length.
        groups : array or Tensor of shape (trials,), optional
            Each trial's subject, as the fit or `add_groups` named them. Without it, all trials are
            taken to be the current subject's.

        Returns
        -------
        Tensor, shape (trials, channels, times)
        """
        X = self._with_shape(X, self._expected_shape(X))
        return aligned(X, self.current if groups is None else self._maps_of(groups, len(X)))

    def add_groups(self, X: Any, *, groups: Any = None, group_key: int | str | None = None) -> Self:
        """Measure maps for groups that the fit has not seen, such as the validation subjects.

        No labels are used, and the fit's own maps stay. The new ones follow a refit in place, last
        until the next `fit`, and are not part of the `state_dict`. Trials that have the name of one
        of the fit's groups, but are very unlike its trials, get a warning.

        Parameters
        ----------
        X : array or Tensor of shape (trials, channels, times), Epochs, dataset or DataLoader
            The trials as they reach this layer. Under `torch.distributed`, a loader is a shard.
        groups : array of shape (trials,), optional
            Each trial's subject or session.
        group_key : int or str, optional
            For a loader, in place of `groups`: where a batch has them.

        Returns
        -------
        self : Alignment
        """
        require_fit(self)
        require(groups is not None or group_key is not None, "groups or group_key", "given", None)
        with full_precision():
            trials = as_unlabelled_trials(X, self.current.device, groups, group_key)
            self._with_shape(trials.example, self._expected_shape(trials.example))
            added = dict(zip(_labels(trials).tolist(), _references(self, trials), strict=True))
        self._added, self._cache = self._added | added, (None, {})
        if fact(self, "aligns"):
            self._warn_if_names_are_reused(added)
        return self

    def reference_covariance(self) -> ReferenceCovariance:
        """Return the mean covariance of the fit's groups, as sums over one trial."""
        return ReferenceCovariance(
            *(to_host(getattr(self, n)) for n in ReferenceCovariance._fields)
        )

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        check_channels(trial_shape)

    def fit_state(self, trials: Trials) -> State:
        if (has_one := has_one_class(trials)).any():
            warnings.warn(
                f"The groups {_labels(trials)[has_one].tolist()!s:.100} have trials of only one "
                "class. Aligning them removes whatever sets that class apart in its spatial "
                "covariance.",
                stacklevel=2,
            )
        return fit_alignment(self, trials)

    def register_state(self, state: State) -> None:
        super().register_state(state)
        self._added, self._cache = {}, (None, {})

    def _expected_shape(self, X: Any) -> tuple[int, ...]:
        return with_length_of(peek_shape(X)[1:], require_fit(self))

    def _warn_if_names_are_reused(self, added: Collection[Any]) -> None:
        """The numbers of runs and sessions, unlike those of subjects, recur in other recordings."""
        fitted = dict(zip(self.groups_.tolist(), to_host(self.maps), strict=True))
        unlike = [
            group
            for group, new in self._added_maps().items()
            if group in added
            and group in fitted
            and _distance(new, fitted[group]) > OTHER_RECORDING
        ]
        if unlike:
            warnings.warn(
                f"The trials of the groups {unlike!s:.100} are very unlike those that had these "
                "names in the fit, but they get the fit's maps. If they are of another subject or "
                "session, give them other names.",
                stacklevel=3,
            )

    def _added_maps(self) -> dict[Any, Tensor]:
        """Return the added groups' maps, which lead to the mean covariance of the present fit."""
        # A refit or a load may fill the same tensors, but it always replaces the facts.
        if self._added and self._cache[0] is not self._facts:
            with torch.inference_mode(False), full_precision():
                maps = _maps(self, [*self._added.values()], target := self.reference_covariance())
                maps = maps if fact(self, "aligns") else _output_map(self, target).expand_as(maps)
            self._cache = self._facts, dict(zip(self._added, maps, strict=True))
        return self._cache[1]

    def _maps_of(self, groups: Any, n_trials: int) -> Tensor:
        """Return the (trials, channels, channels) map of each trial's group."""
        present, indices = np.unique(as_groups(groups, n_trials), return_inverse=True)
        maps = self._added_maps() | dict(zip(self.groups_.tolist(), self.maps, strict=True))
        if unknown := [group for group in present.tolist() if group not in maps]:
            raise ValueError(
                f"There is no alignment for the groups {unknown!s:.100}; the fit had "
                f"{self.groups_.tolist()!s:.100}. Give groups or group_key to the fit. For a new "
                "subject, call adapt_layers and leave groups out, or call Alignment.add_groups."
            )
        like = self.current
        chosen = [to_device(maps[group], like.device, like.dtype) for group in present.tolist()]
        return torch.stack(chosen or [like])[torch.from_numpy(indices).to(like.device)]


def has_one_class(trials: Trials) -> np.ndarray:
    """Return for each group whether all its trials are of one class."""
    if trials.groups is None:
        return np.zeros(0, bool)
    shape = len(_labels(trials)), len(trials.classes)
    pairs = (groups * shape[1] + y.cpu() for _, y, groups in trials.alongside(trials.groups))
    (counts,) = trials.total([pair.bincount(minlength=shape[0] * shape[1])] for pair in pairs)
    return ((counts.cpu().view(shape) > 0).sum(1) < 2).numpy()


def fit_alignment(layer: Alignment, trials: Trials, skipped: Sequence[int] = ()) -> State:
    """Return a layer's state. The maps of the `skipped` groups only bring them to one unit.

    If all are skipped, the layer does not align the groups that are added later either.
    """
    references = _references(layer, trials)
    amplitudes = [own.deviations[own.n_live > 0].log().mean().exp() for own in references]
    factors = unit_factors(torch.stack(amplitudes).numpy()).tolist()
    # Every group weighs the same in the mean, however many trials it has.
    shares = [1 / max(float(own.n_live.max()), 1e-12) / len(references) for own in references]
    converted = zip(*map(ReferenceCovariance.times, references, factors), strict=True)
    target = ReferenceCovariance(*map(torch.stack, converted)).mixed(
        references[0].n_live.new_tensor(shares)
    )
    current = _output_map(layer, target)
    maps = torch.stack([factor * current for factor in factors])
    chosen = [index for index in range(len(references)) if index not in skipped]
    if chosen and len(references) > 1:
        maps[chosen] = _maps(layer, [references[index] for index in chosen], target)
    labels = _labels(trials)
    return {
        "labels": encode_labels(labels),
        "maps": maps[: len(labels)],
        "current": current,
        "is_adapted": torch.tensor(0),
        "aligns": torch.tensor(int(bool(chosen))),
        **target._asdict(),
    }


def adapt_alignment(layer: Alignment, trials: Trials) -> None:
    """Make some trials' subject the layer's current one."""
    (current,) = _maps(layer, _references(layer, trials), layer.reference_covariance())
    state = layer.state_dict() | {"current": current, "is_adapted": torch.tensor(1)}
    set_state(layer, state, require_fit(layer), layer.current, in_place=True)


def _labels(trials: Trials) -> np.ndarray:
    has_groups = trials.groups is not None and trials.group_labels is not None
    return trials.group_labels if has_groups else np.arange(0)  # type: ignore[return-value]


def _references(layer: Alignment, trials: Trials) -> list[ReferenceCovariance]:
    """Return the reference covariance of each group. Trials without groups are one."""
    sums = measure_reference(trials, layer.sfreq, layer.band, by_group=trials.groups is not None)
    if trials.groups is None:
        return [ReferenceCovariance(*(part.sum(0) for part in sums))]
    return [ReferenceCovariance(*own) for own in zip(*sums, strict=True)]


def _maps(
    layer: Alignment, references: list[ReferenceCovariance], target: ReferenceCovariance
) -> Tensor:
    """Return the (groups, channels, channels) maps from some references to the layer's output."""
    sources = [own.filled_up(target, float(own.n_live.max())) for own in references]
    return _output_map(layer, target) @ torch.stack([alignment_matrix(s, target) for s in sources])


def _distance(A: Tensor, B: Tensor) -> float:
    """Return the norm of two maps' difference, as a share of the smaller of their own norms."""
    return float((A - B).norm() / torch.minimum(A.norm(), B.norm()))


def _output_map(layer: Alignment, target: ReferenceCovariance) -> Tensor:
    """Return the map for trials that have the mean covariance already."""
    return target.whitening() if layer.whiten else identity_like(target.correlations)
