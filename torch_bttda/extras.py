"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager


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
