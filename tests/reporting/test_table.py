"""A paper's table, read back by each format's own reader."""

import csv
import re
from html import unescape

import docx
import markdown_it
import numpy as np
import pandas as pd
import pytest

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
NAMES = [r"=1+1 <b>é</b> \input{x} & $a$ 5% #_", "[a](b) | *c* `d` ~e~ ^^5c --f @g"]


def html_rows(text):
    rows = re.findall("<tr>(.*?)</tr>", text, re.S)
    cells = [re.findall("<t[dh][^>]*>(.*?)</t[dh]>", row) for row in rows]
    assert not any("<" in cell for row in cells for cell in row)
    return [[unescape(cell) for cell in row] for row in cells]


def markdown_rows(path):
    reader = markdown_it.MarkdownIt().enable(["table", "strikethrough"])
    return html_rows(reader.render(path.read_text("utf-8")))


READERS = {
    ".html": lambda path: html_rows(path.read_text("utf-8")),
    ".md": markdown_rows,
    ".csv": lambda path: list(csv.reader(path.read_text("utf-8-sig").splitlines())),
    ".docx": lambda path: [
        [c.text for c in row.cells] for row in docx.Document(path).tables[0].rows
    ],
}


@pytest.mark.parametrize("suffix", READERS)
def test_the_numbers_are_the_fits_and_the_labels_stay_text(suffix, posterior, mle, tmp_path):
    path = civ.table(posterior, mle, names=NAMES, level=0.9).save(tmp_path / f"table{suffix}")
    header, effect, *rows = READERS[suffix](path)
    assert header == ["", "'" * (suffix == ".csv") + NAMES[0], NAMES[1]]
    ratios = [
        np.exp(fit.summary(0.9).iloc[0][["estimate", "lower", "upper"]]) for fit in (posterior, mle)
    ]
    assert effect == ["w", *("{:.2f} ({:.2f}, {:.2f})".format(*ratio) for ratio in ratios)]
    assert ["People", "1,000", "1,000"] in rows
    assert "z" not in [row[0] for row in rows]


@pytest.mark.parametrize("suffix", READERS)
def test_any_frame_keeps_its_labels_and_numbers(suffix, tmp_path):
    frame = pd.DataFrame(
        {"n": [12345678.0, 3.0], "gap": [-0.5, 0.25], "p": [1 / 3, np.nan], "arm": ["a", None]},
        pd.Index([0.5, 1.0], name="time"),
    )
    assert READERS[suffix](civ.table(frame).save(tmp_path / f"table{suffix}")) == [
        ["time", "n", "gap", "p", "arm"],
        ["0.5", "12345678", "-0.50", "0.3333", "a"],
        ["1.0", "3", "0.25", "", ""],
    ]


def cells(frame):
    return html_rows(civ.table(frame)._repr_html_())


def test_a_description_can_be_copied_and_edited(model, data):
    study = civ.describe(model)
    header, *rows = cells(study)
    assert rows[-1][0] == "x, mean (SD)" and rows[-2][4] == f"{100 * data['w'].mean():.1f}"
    assert repr(civ.table(study.copy())) == repr(civ.table(study))
    assert cells(study.drop(index="x")) == [header, *rows[:-1]]
    assert cells(study.rename(index={"x": "Age"}))[-1] == ["Age, mean (SD)", *rows[-1][1:]]
    assert cells(study[["All"]])[1:] == [[row[0], row[4]] for row in rows]
    # Under another name, the difference must not be taken for a group and shown as a percentage.
    renamed = cells(study.rename(columns={"Standardised difference": "SMD"}))
    assert renamed[0][-1] == "SMD"
    assert float(renamed[-2][-1]) == pytest.approx(float(rows[-2][-1]), abs=0.005)
    # Without its SD a mean cannot be worded, and the frame goes as it stands.
    bare = cells(study.drop(index="sd", level="statistic"))[-1]
    assert bare[:2] == ["x", "mean"] and float(bare[5]) == pytest.approx(data["x"].mean(), 1e-3)


def test_frames_of_other_shapes(model, mle):
    study = civ.describe(model)
    assert len(cells(study.T)) == 1 + study.shape[1]
    assert cells(study.T)[0][1] == "People, count"
    assert cells(study.reset_index())[0][:2] == ["characteristic", "statistic"]
    assert cells(study["All"])[1] == ["People", "1,000"]
    assert cells(pd.DataFrame([[1, 2]], columns=["a", "a"])) == [["a", "a"], ["1", "2"]]
    assert cells(pd.DataFrame({"a": []})) == [["a"]]
    assert len(cells(pd.DataFrame({"a": range(200)}))) == 201
    by_term = {row[1]: row[2] for row in cells(mle.summary()[["hazard_ratio"]])}
    assert float(by_term["w"]) == pytest.approx(np.exp(mle.summary().iloc[0, 0]), 1e-3)
    assert by_term["z"] == ""


def test_control_characters_cannot_break_a_file(mle, tmp_path):
    for suffix, read in READERS.items():
        path = civ.table(mle, names=["a\nb\x00\x1b"]).save(tmp_path / f"table{suffix}")
        assert read(path)[0] == ["", r"a\nb\x00\x1b"]


def test_fits_of_different_models_are_named_and_a_doubted_one_is_marked(mle, data, tmp_path):
    civ.CoxIV("Surv(time, event) ~ [w ~ z]", data, rho=-0.9).fit_mle().save(
        tmp_path / "a", rows=False
    )
    text = " ".join(repr(civ.table(mle, civ.load(tmp_path / "a"))).split())
    assert "-0.9 (fixed)" in text and "The instrument agrees contradicts it" in text
    assert "(2) MLE: Model: Surv(time, event) ~ [w ~ z]." in text
    assert "(2) MLE: The fit has warnings" in text


def test_bad_requests_are_refused(mle, model, tmp_path):
    (path := tmp_path / "table.md").write_text("earlier")
    for request, message in [
        (civ.table, "at least one fit"),
        (lambda: civ.table(model), "Expected a fit"),
        (lambda: civ.table(pd.DataFrame()), "no columns"),
        (lambda: civ.table(mle, mle.summary()), "one DataFrame alone"),
        (lambda: civ.table(mle, mle, names=["a", "a"]), "2 different headings"),
        (lambda: civ.table(mle).save(tmp_path / "table.pdf"), r"\.docx"),
        (lambda: civ.table(mle).save(path, overwrite=False), "exists already"),
    ]:
        with pytest.raises(civ.InputError, match=message):
            request()
    assert path.read_text() == "earlier"


def test_a_printed_summary_gives_no_hazard_ratio_for_a_probit_coefficient(mle):
    summary = mle.summary().round(3)[["estimate", "hazard_ratio"]]
    ratio, other = summary["hazard_ratio"][[("hazard", "w"), ("treatment", "z")]]
    assert other == pytest.approx(np.exp(summary.loc[("treatment", "z"), "estimate"]), abs=0.01)
    for shown in (repr(summary), summary._repr_html_()):
        assert f"{ratio:.3f}" in shown and f"{other:.3f}" not in shown
    assert "NaN" in mle.summary().loc["treatment"].to_string()
    assert "NaN" not in mle.summary().loc["hazard"].to_string()
