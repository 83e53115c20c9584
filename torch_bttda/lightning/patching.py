"""Standing in for a method for a while, where a library offers no hook."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def replaced(owner: Any, **stand_ins: Any) -> Iterator[None]:
    """Replace attributes of an object or a class inside the block."""
    before = {name: value for name, value in vars(owner).items() if name in stand_ins}
    for name, stand_in in stand_ins.items():
        setattr(owner, name, stand_in)
    try:
        yield
    finally:
        for name in stand_ins:
            if name in before:
                setattr(owner, name, before[name])
            else:
                delattr(owner, name)
