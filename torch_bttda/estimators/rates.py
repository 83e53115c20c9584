"""The sampling rate, from an estimator's parameter or from epochs."""

import math

from torch_bttda.inputs.epochs import Layout
from torch_bttda.rules import is_positive, require


def known_rate(sfreq: float | None, layout: Layout | None) -> float | None:
    """Return the rate in Hz if either tells it, and refuse them if they disagree."""
    require(sfreq is None or is_positive(sfreq), "sfreq", "a positive number of Hz", sfreq)
    if layout is None:
        return None if sfreq is None else float(sfreq)
    rate = layout["sfreq"]
    agrees = sfreq is None or math.isclose(sfreq, rate, rel_tol=1e-5)
    require(agrees, "sfreq", f"None or the epochs' rate, {rate:g}", sfreq)
    return rate


def sampling_rate(sfreq: float | None, layout: Layout | None) -> float:
    """Return the rate in Hz, which one of the two must tell."""
    if (rate := known_rate(sfreq, layout)) is None:
        raise ValueError("Arrays do not tell their sampling rate: give sfreq, in Hz.")
    return rate
