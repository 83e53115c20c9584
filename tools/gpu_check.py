"""Run the device tests and the benchmark on this machine's GPU, and print a report in Markdown.

Progress goes to the standard error and the report to the standard output. It has versions, names
of hardware, times and errors. Run it with `make gpu-check`, while the machine does nothing else.
"""

import argparse
import platform
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

import torch

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "benchmarks"))

import speed  # noqa: E402

PACKAGES = ("torch-bttda", "torch", "numpy", "scikit-learn", "lightning", "braindecode", "skorch")
# The first varies what the report fixes, and the time of the second goes to making the trials.
LEFT_OUT = ("threads", "loader")


def find_gpu():
    """Return the kind of GPU that torch can use here, or None."""
    return next((kind for kind in ("cuda", "mps") if getattr(torch, kind).is_available()), None)


def start(device):
    """Make a device ready. torch's lazy device, which stands in for a GPU, has to be started."""
    if device == "lazy":
        import torch._lazy.ts_backend

        torch._lazy.ts_backend.init()


def describe_machine(device):
    """Yield the names and versions of the hardware and the software."""
    if device == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        yield (
            "GPU",
            f"{gpu.name}, {gpu.total_memory / 1e9:.0f} GB, capability {gpu.major}.{gpu.minor}",
        )
        yield "CUDA or ROCm", torch.version.cuda or torch.version.hip
    else:
        yield "GPU", "Apple (mps)" if device == "mps" else f"none: `{device}` stands in"
    yield "CPU", f"{cpu_name()}, {torch.get_num_threads()} threads"
    yield "System", platform.platform()
    yield "Python", platform.python_version()
    for package in PACKAGES:
        try:
            yield package, torch.__version__ if package == "torch" else metadata.version(package)
        except metadata.PackageNotFoundError:
            yield package, "not installed"


def cpu_name():
    """Return the processor's model, which `platform` does not tell on Linux."""
    file = Path("/proc/cpuinfo")
    lines = file.read_text().splitlines() if file.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def run_tests(device, tests):
    """Run the tests that name the device. Return how many passed, and the failures."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.xml"
        options = ["-q", "--tb=short", "-k", device, f"--junitxml={report}"]
        command = [sys.executable, "-m", "pytest", *options, *tests]
        code = subprocess.run(command, cwd=ROOT, stdout=sys.__stderr__).returncode
        cases = list(ElementTree.parse(report).iter("testcase")) if report.exists() else []
    faults = [
        (case, fault) for case in cases for fault in case if fault.tag in ("failure", "error")
    ]
    failures = [(case.get("name"), fault.get("message")) for case, fault in faults]
    n_passed = sum(len(case) == 0 for case in cases)
    if not failures and (code or not n_passed):
        failures.append(("pytest", f"It ended with the exit code {code} after {n_passed} tests."))
    return n_passed, failures


def after_warm_up(device, work, *args):
    """Return the seconds of some work. On a GPU its first run also loads kernels and libraries."""
    start(device)
    if device != "cpu":
        work(device, *args)
    return work(device, *args)


def run_benchmark(device, cases):
    """Return a row of times for each piece of work, and the failures, which stop nothing."""
    rows, failures = [], []
    for case in cases:
        for name, _, *work in speed.CASES[case]:
            print(label := f"{case}: {name}", file=sys.stderr, flush=True)
            try:
                (on_cpu, _, _), (on_gpu, _, megabytes) = (
                    speed.in_new_process(place, torch.get_num_threads(), after_warm_up, *work)
                    for place in ("cpu", device)
                )
            except Exception as error:
                failures.append((label, f"{type(error).__name__}: {error}"))
                continue
            times = f"{on_cpu * 1e3:.2f}", f"{on_gpu * 1e3:.2f}", f"{on_cpu / on_gpu:.2f}x"
            rows.append((label, *times, f"{megabytes:.0f}" if megabytes else ""))
    return rows, failures


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        cells = (" ".join(str(cell).split())[:300].replace("|", r"\|") for cell in row)
        print("|", " | ".join(cells), "|")
    print()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(speed.CASES)}")
    parser.add_argument("--device", default=find_gpu(), choices=["cuda", "mps", "lazy"])
    parser.add_argument("--tests", default="tests", help="the folder or file of the tests")
    args = parser.parse_args(arguments)
    if unknown := set(args.cases) - set(speed.CASES):
        parser.error(f"unknown cases: {sorted(unknown)}")
    if args.device != "lazy" and (args.device is None or args.device != find_gpu()):
        sys.exit(
            f"No GPU was found, so nothing was checked. torch {torch.__version__} sees no "
            f"{args.device or 'CUDA or MPS'} device here. If the machine has one, check its "
            "driver, and that this build of torch is one for it."
        )
    n_passed, failed_tests = run_tests(args.device, [args.tests])
    cases = args.cases or [case for case in speed.CASES if case not in LEFT_OUT]
    rows, failed_work = run_benchmark(args.device, cases)

    outcome = ("Device tests", f"{n_passed} passed, {len(failed_tests)} failed")
    print_table(("Item", "Value"), [*describe_machine(args.device), outcome])
    print_table(("Work", "CPU, ms", "GPU, ms", "Speed-up", "GPU memory, MB"), rows)
    if failures := failed_tests + failed_work:
        print_table(("Failed", "Error"), failures)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
