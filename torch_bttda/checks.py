"""Checks of settings, and of optional dependencies."""

import inspect
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


def require(holds: bool, name: str, rule: str, value: Any) -> None:
    """Refuse a setting, with the rule and the offending value."""
    if not holds:
        raise ValueError(f"{name} must be {rule}, got {value!r}.")


def takes_argument(module: Any, name: str) -> bool:
    """Whether a module's `forward` names an argument."""
    try:
        return name in inspect.signature(module.forward).parameters
    except (AttributeError, ValueError):  # TorchScript's modules may have none that Python can read
        return False


def is_count(value: Any) -> bool:
    """Whether a value is an integer of at least 1."""
    return is_integer(value) and value >= 1


def is_share(value: Any) -> bool:
    """Whether a value is a number in [0, 1]."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1


def is_integer(value: Any) -> bool:
    """Whether a value is an integer, and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_positive(value: Any) -> bool:
    """Whether a value is a finite number above zero."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def check_rate(sfreq: Any) -> float:
    """Return a sampling rate in Hz."""
    require(is_positive(sfreq), "sfreq", "a positive number of Hz", sfreq)
    return float(sfreq)


def plain(name: str, value: Any) -> Any:
    """Return a setting in the types that a config or a checkpoint holds without pickling."""
    if hasattr(value, "tolist"):  # an array, a tensor or one of NumPy's numbers
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(name, item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        items = [plain(name, item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    is_plain = value is None or isinstance(value, str | int | float)
    require(is_plain, name, "made of numbers, text, lists and dicts, to be saved", value)
    return value


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import inside the block into an error that says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        if f"[{extra}]" in str(error) or (error.name or "").startswith("torch_bttda"):
            raise
        raise ModuleNotFoundError(
            f"This needs the '{extra}' extra of torch-bttda, since {error.name} is not installed. "
            f'Run: pip install "torch-bttda[{extra}]"',
            name=error.name,
        ) from error
