"""Time calls and processes, and print medians with their range."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import bayes_coxiv as civ

RUNS = 3
PROJECT = Path(__file__).parents[1]
FORMULA = "Surv(time, event) ~ x + [w ~ z]"
warnings.simplefilter("ignore", civ.FitWarning)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def run_python(*arguments: str, **environment: str) -> str:
    """The output of a fresh interpreter, started in the project's folder."""
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=PROJECT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def run_with(source: Path, *arguments: str, **environment: str) -> str:
    """The same, with the package that is in the folder `source`."""
    path = os.pathsep.join(map(str, (source, PROJECT)))
    return run_python("-P", *arguments, PYTHONPATH=path, **environment)


@contextmanager
def package_at(commit: str) -> Iterator[Path]:
    """A folder with the package as it was at a commit. It and today's get their bytecode."""
    packed = subprocess.check_output(["git", "archive", commit, "bayes_coxiv"], cwd=PROJECT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(packed)) as files:
        files.extractall(folder, filter="data")
        run_python("-m", "compileall", "-q", folder, str(PROJECT / "bayes_coxiv"))
        yield Path(folder)


def peak_gigabytes() -> float:
    """Of this process, on Linux. `ru_maxrss` would inherit the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def show(label: str, values: Sequence[float], unit: str = "") -> None:
    """One line: the median, and the range."""
    middle, low, high = (f"{float(f'{f(values):.3g}'):g}" for f in (statistics.median, min, max))
    print(f"{label:<64}{middle:>8} {unit:<4}({low} to {high})", flush=True)


def show_ratio(label: str, above: Sequence[float], below: Sequence[float]) -> None:
    """The same for ratios of runs that were made side by side."""
    show(label, [a / b for a, b in zip(above, below, strict=True)], "x")
