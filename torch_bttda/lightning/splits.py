"""Dividing trials into training, validation and test parts, each with every class."""

from contextlib import suppress

import numpy as np

from torch_bttda.lightning.options import warn

PARTS = ("train", "val", "test")
N_DRAWS = 200


def split_trials(
    y: np.ndarray, groups: np.ndarray | None, shares: tuple[float, float], seed: int
) -> np.ndarray:
    """Return each trial's part, as its index in `PARTS`, for a validation and a test share."""
    rng = np.random.default_rng(seed)
    if groups is not None:
        return _by_group(y, groups, shares, rng)
    parts = np.empty(len(y), dtype=np.uint8)
    for label in np.unique(y):
        is_in_class = y == label
        sizes = _sizes(int(is_in_class.sum()), shares)
        if sizes[0] < 1:
            raise ValueError(
                f"Every part of the split needs every class, but class {label.item()!r} is too "
                f"small: it has {is_in_class.sum()} trials. Lower val_share or test_share, or set "
                "one to 0."
            )
        parts[is_in_class] = rng.permutation(np.repeat(range(len(PARTS)), sizes))
    return parts


def split_files(
    y: np.ndarray, files: np.ndarray, shares: tuple[float, float], seed: int, unit: str = "file"
) -> np.ndarray:
    """Split as `split_trials` does, and keep files whole as far as there are enough of them.

    `unit` is the warnings' word for a file, which may also be a dataset's subject.
    """
    if (n_files := len(np.unique(files))) == 1:
        return split_trials(y, None, shares, seed)
    with suppress(ValueError):
        return split_trials(y, files, shares, seed)
    shortage = (
        f"{n_files} {unit}s cannot give every part of the split whole {unit}s with every class"
    )
    if all(shares):
        with suppress(ValueError):
            # The test gets a whole file first, since it gives the figure that is reported.
            parts = split_trials(y, files, (0.0, shares[1]), seed)
            parts[parts == 0] = split_trials(y[parts == 0], None, (shares[0], 0.0), seed)
            warn(f"{shortage}, so the validation trials are drawn from the training {unit}s.")
            return parts
    warn(f"{shortage}, so the trials are split whatever their {unit}.")
    return split_trials(y, None, shares, seed)


def _by_group(
    y: np.ndarray, groups: np.ndarray, shares: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    names, is_in_clasship = np.unique(groups, return_inverse=True)
    classes, indices = np.unique(y, return_inverse=True)
    sizes = _sizes(len(names), shares)
    needed = np.count_nonzero(sizes) * len(classes)
    for _ in range(N_DRAWS if sizes[0] >= 1 else 0):
        parts = rng.permutation(np.repeat(range(len(PARTS)), sizes))[is_in_clasship]
        if len(np.unique(parts * len(classes) + indices)) == needed:
            return parts.astype(np.uint8)
    raise ValueError(
        f"Every part of the split needs whole groups and every class, but {len(names)} groups "
        "cannot give that. Set val_share or test_share to 0, or use smaller groups."
    )


def _sizes(count: int, shares: tuple[float, float]) -> list[int]:
    held = [max(1, round(share * count)) if share else 0 for share in shares]
    return [count - sum(held), *held]
