"""Imports point one way, and the solvers use torch alone."""

import ast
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
    {"nn"},
    {"frontends"},
    {"models"},
    {"estimators"},
    {"interpret"},
    {"braindecode", "plot"},
    {"study", "lightning"},
    {"cli"},
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}


def imports_of(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.py")]
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((file.name, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("part", sorted(LEVEL))
def test_imports_point_down(part):
    for file, name in imports_of(part):
        package, other, *_ = [*name.split("."), ""]
        if package == "torch_bttda" and other in LEVEL and other != part:
            assert LEVEL[other] < LEVEL[part], f"{part}/{file} imports {name}"


def test_the_solvers_use_torch_alone():
    outside = {"numpy", "scipy", "sklearn", "tensorly"}
    assert not [file for file, name in imports_of("core") if name.split(".")[0] in outside]


def test_the_api_page_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: torch_bttda\.(\w+)$", page, re.MULTILINE)) == set(
        torch_bttda.__all__
    )
