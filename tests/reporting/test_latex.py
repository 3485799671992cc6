"""Tables compiled by a real pdfLaTeX, and read back from the PDF."""

import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


@pytest.fixture
def typeset(tmp_path):
    """The text of each page of a paper with these tables. Nothing may overflow."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs pdflatex and pdftotext")

    def run(*tables, points=10):
        inputs = ""
        for k, table in enumerate(tables):
            table.save(tmp_path / f"table{k}.tex")
            inputs += rf"\input{{table{k}}}"
        (tmp_path / "paper.tex").write_text(
            rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}"
            rf"\begin{{document}}{inputs}\end{{document}}"
        )
        command = ["pdflatex", "-interaction=batchmode", "-no-shell-escape", "paper"]
        status = subprocess.run(command, cwd=tmp_path, capture_output=True).returncode
        log = (tmp_path / "paper.log").read_text("latin-1")
        assert re.findall("(?m)^!.*|Overfull.*|Float too large.*|Missing character.*", log) == []
        assert status == 0
        text = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path)
        return text.decode().split("\f")[:-1]

    return run


def test_labels_are_set_as_they_were_typed(typeset, model):
    labels = [r"\input{x} & $a$ 5% #", "[a](b) | *c*", "--f @g", "≥65", "β-blocker", "×2 ±1"]
    frame = pd.DataFrame({"n": 1}, [*labels, "年齢"])
    frame.attrs["title"] = "Ząb, 年 and α"
    text = "".join(typeset(civ.table(frame), civ.table(civ.describe(model))))
    for label in [*labels, "[U+5E74][U+9F62]", "[U+5E74] and α", "z ≤"]:
        assert label in text


def test_no_letter_stops_the_compiler(typeset):
    codes = [*range(0x20, 0x530), *range(0x1E00, 0x1F00), *range(0x2000, 0x2300), 0x1F600]
    letters = "".join(map(chr, codes))
    rows = [letters[start : start + 20] for start in range(0, len(letters), 20)]
    pages = typeset(civ.table(pd.DataFrame({"letters": rows})))
    assert "[U+1F600]" in pages[-1]


@pytest.mark.parametrize("points", [10, 11, 12])
def test_fits_side_by_side_stay_within_the_text(typeset, mle, em, points):
    names = [f"Sensitivity analysis {k}" for k in range(8)]
    four = civ.table([mle, em] * 2, names=["posterior", "EM", "MLE", "anchored"])
    eight = civ.table([mle, em] * 4, names=names)
    text = "".join(typeset(four, eight, points=points))
    assert text.count("1,000") == 12
    assert "Table 1 (continued)" not in text and "Table 2 (continued)" in text


def test_a_long_table_goes_on_over_the_pages(typeset):
    frame = pd.DataFrame({"Heading": np.arange(7000, 7400)}, [f"row {k}" for k in range(400)])
    frame = frame.rename(index={"row 5": "a_very_long_name_of_a_column_" * 4})
    frame.attrs["notes"] = ["The last word."]
    pages = typeset(civ.table(frame), points=12)
    assert re.findall(r"7\d{3}", "".join(pages)) == [str(k) for k in frame["Heading"]]
    assert len(pages) > 8 and all("Heading" in page for page in pages)
    assert "The last word." in pages[-1]
