"""Imports point one way, underscores stay in their module, and examples use public names."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import torch_bttda

PACKAGE = Path(torch_bttda.__file__).parent
LEVELS = [
    {"rules", "outputs", "extras"},
    {"simulate"},
    {"inputs"},
    {"core"},
    {"functional"},
    {"nn"},
    {"frontends"},
    {"models"},
    {"estimators"},
    {"interpret"},
    {"braindecode", "plot"},
    {"study", "lightning"},
    {"cli"},
    {"__init__", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}
PUBLIC_MODULES = {"torch_bttda.functional", "torch_bttda.simulate"}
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


def test_no_module_uses_the_underscore_names_of_another():
    for file in set(FILES) - {PACKAGE / "lightning" / "internals.py"}:
        tree = nodes(file)
        attributes = [node for node in tree if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in tree if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in tree if isinstance(node, ast.Name)}
        used = {node.attr for node in attributes} - own - FOREIGN
        used |= {part for name in imports(file) for part in name.split(".")}
        assert not list(filter(is_private, used)), file


def test_no_class_overrides_an_underscore_name_of_another_module():
    for file in set(FILES) - {PACKAGE / "lightning" / "internals.py", PACKAGE / "__main__.py"}:
        name = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        module = importlib.import_module(name.removesuffix(".__init__"))
        for node in nodes(file):
            if isinstance(node, ast.ClassDef):
                methods = [n.name for n in node.body if isinstance(n, ast.FunctionDef)]
                bases = [b for b in getattr(module, node.name).__mro__ if b.__module__ != name]
                shared = [m for m in methods if is_private(m) and any(m in vars(b) for b in bases)]
                assert not shared, f"{name}.{node.name}"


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
