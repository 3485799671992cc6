"""The lint check finds multiplied conditions, and lets repetition and arithmetic pass."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("mypy", reason="the check belongs to the lint extra")

TOOL = Path(__file__).parents[1] / "tools" / "plain_conditions.py"
PREAMBLE = """\
import numpy as np
from unknown import anything, remark

class Layout:
    has_spells: bool
    labels: int

def other(width: bool) -> None: ...

def f(layout: Layout, flag: bool, width: int, words: list[str], array: np.ndarray) -> None:
"""
CONDITIONS = [
    '" †††" * flag',
    '"text" * layout.has_spells',
    'f"{width} é" * flag',
    "flag * words",
    "words * (width > 1)",
    "[1] * (array[0] > array[1])",
    "(array[0] > 0) * [1]",
    '("a",) * anything',
    'remark("code", "text") * anything',
    "width * flag",
    "array * bool(words)",
    "array * int(array[0] > 2)",
    "array * (not anything)",
    "f\"day{'s' * (width != 1)}\"",
]
OTHERS = [
    "[0] * len(words)",
    '" " * width',
    '"l" * layout.labels',
    "[flag] * 2",
    "3 * [flag]",
    '[""] * (array.shape[1] - 1)',
    "[None] * array.size",
    "array * (array > 0)",
    "1.0 * (array == width)",
    "array * [1.0, 2.0]",
    "0.5 * (width or 10)",
    "0.15 * width",
]


def check(folder, expressions):
    (folder / "sample.py").write_text(
        PREAMBLE + "".join(f"    print({expression})\n" for expression in expressions), "utf-8"
    )
    command = [sys.executable, "-X", "utf8", TOOL, "."]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


def test_the_conditions_are_reported_by_line_and_nothing_else_is(tmp_path):
    expressions = OTHERS + CONDITIONS
    done = check(tmp_path, expressions)
    first = PREAMBLE.count("\n") + 1
    lines = re.findall(r"sample\.py:(\d+):", done.stdout)
    assert [expressions[int(line) - first] for line in lines] == CONDITIONS
    assert done.returncode == 1


def test_plain_code_passes(tmp_path):
    done = check(tmp_path, OTHERS)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
