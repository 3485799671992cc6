"""Time calls and processes, and print medians with their range."""

import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import bayes_coxiv as civ

RUNS = 3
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
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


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
