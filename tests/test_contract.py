"""Public names and signatures are promises. `signatures.txt` pins them.

After adding a name or a keyword, run `python tests/test_contract.py` and review the difference.
"""

import importlib
import inspect
from pathlib import Path

import pytest
from sklearn.base import BaseEstimator, clone

import torch_bttda
from torch_bttda import _released_paths
from torch_bttda.io import atomic_write

PINNED = Path(__file__).with_name("signatures.txt")
MODULES = ["", ".functional", ".simulate", ".interpret", ".plot", ".braindecode", ".lightning"]
# What the two decoders' networks give their base class, which is not public.
DECODER_HOOKS = {
    "checked",
    "decode",
    "decoder_courses",
    "fit_decoder",
    "guiding_features",
    "new_like",
}
CLASSES = [k for k in map(vars(torch_bttda).get, torch_bttda.__all__) if inspect.isclass(k)]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def members(kind):
    """Yield the public methods and properties that this package adds to a class's bases."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_bttda")]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        member = getattr(kind, name)
        is_hook = any(hasattr(base, name) for base in kind.__mro__ if base not in ours)
        if (is_hook and name not in ("forward", "score")) or name.endswith("_request"):
            continue
        if name in DECODER_HOOKS:
            continue
        if isinstance(member, property):
            yield name
        elif inspect.isroutine(member):
            yield name + signature(member)


def contract():
    for suffix in MODULES:
        module = importlib.import_module(f"torch_bttda{suffix}")
        for name in sorted(module.__all__):
            public, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path + signature(public)
            if inspect.isclass(public):
                yield from (f"{path}.{member}" for member in members(public))


def test_public_signatures_are_the_pinned_ones():
    assert list(contract()) == PINNED.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("name", torch_bttda.__all__)
def test_public_names_have_their_own_documentation(name):
    assert getattr(torch_bttda, name).__doc__


@pytest.mark.parametrize("kind", [k for k in CLASSES if issubclass(k, BaseEstimator)])
def test_estimators_build_without_arguments_and_take_a_device(kind):
    assert clone(kind(device="cpu")).get_params() == {**kind().get_params(), "device": "cpu"}


@pytest.mark.parametrize("path", _released_paths.MOVED)
def test_a_released_import_path_has_the_names_of_its_successors(path):
    module = importlib.import_module(f"torch_bttda.{path}")
    assert module.__name__ == f"torch_bttda.{path}"
    for name in _released_paths.MOVED[path].split():
        successor = vars(importlib.import_module(f"torch_bttda.{name}"))
        assert {key for key in successor if key[0] != "_"} <= vars(module).keys()


def test_the_imports_of_the_released_manual_still_work():
    from torch_bttda.inputs.files import read_recording
    from torch_bttda.outputs import written_whole

    assert (read_recording, written_whole) == (torch_bttda.read_recording, atomic_write)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in contract()), encoding="utf-8")
