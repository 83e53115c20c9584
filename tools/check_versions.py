"""Run the tests with the oldest or the newest releases that pyproject.toml allows.

Usage: python tools/check_versions.py {oldest,newest} FOLDER [options for pytest]

FOLDER gets an environment for each extra that is tested, and a later run downloads only what has
changed. Run it with `make test-oldest` or `make test-newest`.
"""

import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
UV = (sys.executable, "-m", "uv")

# For each extra, the parts of tests/ that run with it. braindecode and MOABB raise the lower bounds
# of NumPy and MNE, so those bounds are also tried without them.
PLAIN_PARTS = [
    "core",
    "data",
    "estimators",
    "fitting",
    "frontends",
    "interpret",
    "io",
    "models",
    "nn",
    "test_plot.py",
]
# The files in those parts that import braindecode or Lightning.
NOT_PLAIN = ["data/test_info.py", "io/test_file_descriptions.py", "io/test_windows.py"]
PLAIN_TESTS = [
    *(f"tests/{part}" for part in PLAIN_PARTS),
    *(f"--ignore=tests/{file}" for file in NOT_PLAIN),
]
ROUNDS = {
    "oldest": {"mne": PLAIN_TESTS, "all": ["tests"]},
    "newest": {"all": ["tests"]},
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


def install(environment, extra, pins):
    """Make an environment hold the project, the pins, the newest of all else, and nothing more."""
    # uv refuses to turn a folder that holds other files into an environment.
    exists = (environment / "pyvenv.cfg").exists()
    if not (exists or succeeds(*UV, "venv", "--python", sys.executable, environment)):
        return False
    options = ["--python", environment, "--upgrade", "--exact", "--editable", f".[{extra},dev]"]
    # On Python 3.11, torch 2.9 compiles only with the setuptools that Python's own venv brings.
    return succeeds(*UV, "pip", "install", *options, "setuptools", *pins)


def main(age, folder, *pytest_options):
    failed = []
    for extra, tests in ROUNDS[age].items():
        environment = Path(folder).resolve() / extra
        versions = oldest_versions(extra) if age == "oldest" else {}
        if not install(environment, extra, [f"{name}=={v}" for name, v in versions.items()]):
            sys.exit(f"The {age} releases of [{extra}] could not be installed in {environment}.")
        # Old libraries beside new ones warn about each other, which says nothing about our bounds.
        warnings = ["-W", "default"] if age == "oldest" else []
        pytest = [environment / "bin" / "python", "-m", "pytest", *warnings]
        if not succeeds(*pytest, *pytest_options, *tests):
            failed.append(extra)
    if failed:
        sys.exit(f"Tests failed with the {age} releases of {failed}.")
    print(f"The tests pass with the {age} releases.")


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ROUNDS:
        sys.exit(__doc__)
    main(*sys.argv[1:])
