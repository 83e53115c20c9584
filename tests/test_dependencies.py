"""Whatever the source imports is declared in pyproject.toml, by the extra that its users install.

A package that merely comes along with another can go missing in any release of that other.
"""

import ast
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torch_bttda"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]

# The parts of the package that need an extra as soon as they are imported.
EXTRA_OF_PART = {
    "lightning": "lightning",
    "braindecode": "braindecode",
    "plot": "mne",
    "study": "moabb",
    "cli": "lightning",
}
# Any part may import these extras inside a function, since a user's own data calls for them.
EXTRAS_ON_DEMAND = ["mne"]
DISTRIBUTION_OF_MODULE = {"sklearn": "scikit-learn", "yaml": "pyyaml"}


def names_in(requirements):
    names = set()
    for requirement in map(Requirement, requirements):
        names.add(canonicalize_name(requirement.name))
        if requirement.name == PROJECT["name"]:
            names.update(*(names_in(EXTRAS[extra]) for extra in requirement.extras))
    return names


def imports_in(node, in_function=False):
    """Yield each imported module's name, and whether the import waits for a call."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, in_function) for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and not node.level:
        yield node.module, in_function
    for child in ast.iter_child_nodes(node):
        yield from imports_in(child, in_function or isinstance(node, ast.FunctionDef))


def undeclared(code, part):
    always = {PROJECT["name"]} | names_in(PROJECT["dependencies"])
    if part in EXTRA_OF_PART:
        always |= names_in(EXTRAS[EXTRA_OF_PART[part]])
    on_demand = always.union(*(names_in(EXTRAS[extra]) for extra in EXTRAS_ON_DEMAND))
    missing = set()
    for name, in_function in imports_in(ast.parse(code)):
        module = name.partition(".")[0]
        distribution = canonicalize_name(DISTRIBUTION_OF_MODULE.get(module, module))
        declared = on_demand if in_function else always
        if module not in sys.stdlib_module_names and distribution not in declared:
            missing.add(module)
    return missing


def part_of(file):
    if file.as_posix() == "study/networks.py":  # imported only for a study of networks
        return "lightning"
    is_study = file.as_posix() == "cli/benchmark.py"
    return "study" if is_study else file.parts[0].removesuffix(".py")


def test_every_import_of_the_source_is_declared():
    files = [file.relative_to(PACKAGE) for file in PACKAGE.rglob("*.py")]
    missing = [
        f"{file} imports {module}"
        for file in files
        for module in undeclared((PACKAGE / file).read_bytes(), part_of(file))
    ]
    assert files and not missing


@pytest.mark.parametrize(
    ("part", "code", "missing"),
    [
        ("core", "import math, torch.linalg\nfrom sklearn import base", set()),
        ("core", "import scipy.linalg", {"scipy"}),
        ("inputs", "def read():\n    import mne", set()),
        ("inputs", "with guard():\n    import mne", {"mne"}),
        ("inputs", "def read():\n    from pandas import read_csv", {"pandas"}),
        ("study", "import yaml, matplotlib, skorch", {"skorch"}),
        ("lightning", "import lightning_utilities, pytest", {"pytest"}),
    ],
)
def test_an_import_is_judged_by_its_part_and_its_place(part, code, missing):
    assert undeclared(code, part) == missing


def test_every_requirement_has_a_lower_bound_to_test():
    for line in sum(EXTRAS.values(), PROJECT["dependencies"]):
        requirement = Requirement(line)
        operators = [part.operator for part in requirement.specifier]
        assert ">=" in operators or requirement.name == PROJECT["name"], line
