"""Imports point one way, private names stay private, and examples use public names."""

import ast
import importlib
import re
import sys
from pathlib import Path

import pytest

import torch_bttda

PACKAGE = Path(torch_bttda.__file__).parent
LEVELS = [
    {"checks", "_released_paths"},
    {"simulate"},
    {"data"},
    {"io"},
    {"core"},
    {"functional"},
    {"nn"},
    {"fitting"},
    {"frontends"},
    {"models"},
    {"transfer"},
    {"estimators"},
    {"interpret"},
    {"plot"},
    {"braindecode"},
    {"lightning"},
    {"study"},
    {"cli"},
    {"__init__", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}
PUBLIC_MODULES = {"torch_bttda.functional", "torch_bttda.simulate"}
PRIVATE_MODULES = {"_compat", "_released_paths"}
ROOT = Path(__file__).parents[1]
FILES = sorted(PACKAGE.rglob("*.py"))
# Other libraries' underscore names that have no public equivalent, or are public in spite of it.
FOREIGN = {"_asdict", "_fields", "_replace", "_forward_hooks", "_forward_pre_hooks", "_parameters"}
FOREIGN |= {"_unlock"}
FOREIGN |= {"_set_n_outputs"}  # what braindecode gives its subclasses for `reset_head`


def nodes(file):
    return list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))


def imports(file):
    for node in nodes(file):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def part_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports_of(part):
    return [(file.name, name) for file in FILES if part_of(file) == part for name in imports(file)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def test_every_part_of_the_package_has_a_level():
    assert set(map(part_of, FILES)) == set(LEVEL)


@pytest.mark.parametrize("part", sorted(LEVEL))
def test_imports_point_down(part):
    for file, name in imports_of(part):
        package, other, *_ = [*name.split("."), ""]
        if package == "torch_bttda" and other in LEVEL and other != part:
            assert LEVEL[other] < LEVEL[part], f"{part}/{file} imports {name}"


def test_an_underscore_name_is_private_to_its_module_or_to_a_class_and_its_subclasses():
    for file in set(FILES) - {PACKAGE / "lightning" / "_compat.py", PACKAGE / "__main__.py"}:
        name = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        module, tree = importlib.import_module(name.removesuffix(".__init__")), nodes(file)
        classes = [getattr(module, n.name, object) for n in tree if isinstance(n, ast.ClassDef)]
        bases = {b.__module__ for c in classes for b in c.__mro__ if "torch_bttda" in b.__module__}
        inherited = [n for base in bases for n in nodes(Path(sys.modules[base].__file__))]
        own = {defined_name(node) for node in (*tree, *inherited)}
        used = {node.attr for node in tree if isinstance(node, ast.Attribute)} - own - FOREIGN
        used |= {part for name in imports(file) for part in name.split(".")} - PRIVATE_MODULES
        assert not list(filter(is_private, used)), file


def defined_name(node):
    if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
        return node.attr
    return node.name if isinstance(node, ast.FunctionDef) else getattr(node, "id", None)


def test_no_code_reads_call_frames_or_scans_the_heap():
    for file in FILES:
        source = file.read_text(encoding="utf-8")
        assert not re.findall(r"currentframe|_getframe|inspect\.stack|\bgc\.", source), file


@pytest.mark.parametrize("file", sorted(ROOT.glob("examples/*.py")), ids=lambda file: file.name)
def test_examples_import_public_names_only(file):
    for name in imports(file):
        module, _, last = name.rpartition(".")
        if module.startswith("torch_bttda") and name not in PUBLIC_MODULES:
            assert last in importlib.import_module(module).__all__, name


def test_the_solvers_use_torch_alone():
    outside = {"numpy", "scipy", "sklearn", "tensorly"}
    assert not [file for file, name in imports_of("core") if name.split(".")[0] in outside]


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: torch_bttda\.(\w+)$", page, re.MULTILINE)) == {
        *torch_bttda.__all__,
        "functional",
    }
