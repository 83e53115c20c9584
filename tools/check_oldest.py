"""Run the tests with each dependency at the lower bound that pyproject.toml declares.

Usage: python tools/check_oldest.py FOLDER [options for pytest]

FOLDER becomes a new environment. Run it with `make test-oldest`.
"""

import subprocess
import sys
import tomllib
import venv
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]

# braindecode and MOABB raise the bounds of NumPy and MNE, so those are first tried without them.
# The second round upgrades the environment of the first.
PLAIN_PARTS = ["core", "nn", "frontends", "models", "estimators", "inputs", "interpret"]
ROUNDS = {
    "mne": [*(f"tests/{part}" for part in PLAIN_PARTS), "tests/test_plot.py"],
    "all": ["tests"],
}


def requirements_of(extra):
    for requirement in map(Requirement, PROJECT["optional-dependencies"][extra]):
        if requirement.name == PROJECT["name"]:
            for other in sorted(requirement.extras):
                yield from requirements_of(other)
        else:
            yield requirement


def oldest_versions(extra):
    """Return the oldest version of each package that an install with this extra allows."""
    oldest = {}
    for requirement in [*map(Requirement, PROJECT["dependencies"]), *requirements_of(extra)]:
        (bound,) = (part.version for part in requirement.specifier if part.operator == ">=")
        oldest[requirement.name] = max(bound, oldest.get(requirement.name, "0"), key=Version)
    if "braindecode" in oldest:
        # It imports torchaudio, which is compiled against one release of torch.
        oldest["torchaudio"] = oldest["torch"]
    if "lightning" in oldest:
        # Its trainer takes our modules only where the two packages are of one version.
        oldest["pytorch-lightning"] = oldest["lightning"]
    return oldest


def succeeds(*command):
    print("$", *command, flush=True)
    return subprocess.run(command, cwd=ROOT).returncode == 0


def main(folder, *pytest_options):
    folder = Path(folder).resolve()
    if any(folder.glob("*")) and not (folder / "pyvenv.cfg").exists():
        sys.exit(f"{folder} would be emptied, but it is not an environment.")
    venv.create(folder, clear=True, with_pip=True)
    python = folder / "bin" / "python"
    failed = []
    for extra, tests in ROUNDS.items():
        pins = [f"{name}=={version}" for name, version in oldest_versions(extra).items()]
        if not succeeds(python, "-m", "pip", "install", "--editable", f".[{extra},dev]", *pins):
            sys.exit(f"The lower bounds of [{extra}] cannot be installed together.")
        # Old libraries beside new ones warn about each other, which says nothing about our bounds.
        if not succeeds(python, "-m", "pytest", "-W", "default", *pytest_options, *tests):
            failed.append(extra)
    if failed:
        sys.exit(f"Tests failed at the lower bounds of {failed}.")
    print("The tests pass at the lower bounds.")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
