"""Install the package as a user would, in new environments outside the checkout, and try it.

It checks the wheel with no extras, then with all of them, then the committed state of the
repository through a git URL. Run it with `make install-check`.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

WITHOUT_EXTRAS = """
import importlib, importlib.util
import torch, torch_bttda as tb
from torch_bttda import simulate

for name in ("lightning", "braindecode", "mne", "moabb", "matplotlib"):
    assert importlib.util.find_spec(name) is None, f"{name} was installed"
data = simulate.erp(400)
for model in (tb.BTTDAClassifier(), tb.ERPDecoder()):
    assert model.fit(data.X, data.y).score(data.X, data.y) > 0.85
assert len(tb.BTTDALayer().fit(data.X, data.y)(torch.from_numpy(data.X))) == 400
extras = {"lightning": "lightning", "braindecode": "braindecode", "plot": "mne"}
for module, extra in extras.items():
    try:
        importlib.import_module(f"torch_bttda.{module}")
    except ImportError as error:
        assert f"[{extra}]" in str(error), error
    else:
        raise AssertionError(f"torch_bttda.{module} was imported without its extra")
"""


def run(*command, cwd):
    print("$", " ".join(str(word).split("\n")[0] for word in command), flush=True)
    subprocess.run(command, cwd=cwd, check=True)


def new_environment(folder):
    venv.create(folder, with_pip=True)
    return folder / "bin"


def install(scripts, requirement):
    run(
        scripts / "python",
        "-m",
        "pip",
        "install",
        "-q",
        "--no-compile",
        requirement,
        cwd=scripts.parent,
    )


def check_without_extras(scripts):
    run(scripts / "python", "-c", WITHOUT_EXTRAS, cwd=scripts.parent)
    for subcommand, extra in {"fit": "lightning", "benchmark": "moabb"}.items():
        command = [scripts / "torch-bttda", subcommand]
        result = subprocess.run(command, cwd=scripts.parent, capture_output=True, text=True)
        if result.returncode == 0 or f"[{extra}]" not in result.stderr:
            sys.exit(f"torch-bttda {subcommand} did not name its extra:\n{result.stderr}")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # With no flag, the wheel is built from the source package, which checks both.
        run(sys.executable, "-m", "build", "--outdir", folder, cwd=ROOT)
        (wheel,) = folder.glob("*.whl")

        scripts = new_environment(folder / "wheel")
        install(scripts, str(wheel))
        check_without_extras(scripts)
        install(scripts, f"{wheel}[all]")
        run(scripts / "torch-bttda", "fit", cwd=folder)

        scripts = new_environment(folder / "git")
        # Older versions of pip take a URL only if it has a host.
        url = ROOT.as_uri().replace("file://", "git+file://localhost", 1)
        install(scripts, f"torch-bttda[all] @ {url}")
        run(scripts / "torch-bttda", "fit", cwd=folder)
    print("The wheel and the git URL install and run.")


if __name__ == "__main__":
    main()
