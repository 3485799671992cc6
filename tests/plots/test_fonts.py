"""Labels in any script are drawn with a font that has them, or get one warning."""

import warnings

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from bayes_coxiv import FitWarning
from bayes_coxiv.plots.drawing import fonts
from bayes_coxiv.plots.drawing.canvas import as_png
from bayes_coxiv.plots.drawing.sheet import Sheet

LABELS = ["年齢", "나이", "ρ ± σ"]


@pytest.fixture
def system_fonts(monkeypatch):
    """The files of a machine that has only matplotlib's fonts."""
    files, manager = [], font_manager.fontManager
    own = [font for font in manager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    monkeypatch.setattr(fonts, "_installed", fonts._installed.__wrapped__)
    return files


def write_font(path, letters):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    glyph, names = pen.glyph(), [".notdef", "mark"]
    font = FontBuilder(1000)
    font.setupGlyphOrder(names)
    # matplotlib measures a line by "lp".
    font.setupCharacterMap(dict.fromkeys(map(ord, letters + "lp"), "mark"))
    font.setupGlyf(dict.fromkeys(names, glyph))
    font.setupHorizontalMetrics(dict.fromkeys(names, (900, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": path.stem, "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


def warnings_of_drawing():
    grid = (sheet := Sheet(None, 2)).grid
    grid[0, 0].set_yticks(range(3), LABELS)
    grid[0, 0].set_title(LABELS[0])
    with warnings.catch_warnings(record=True, action="always") as caught:
        as_png(sheet.finish([LABELS[1]]), dpi=40)
    return caught


def test_fonts_installed_after_matplotlib_are_used(system_fonts, tmp_path):
    system_fonts += [write_font(tmp_path / f"Made{k}.ttf", LABELS[k]) for k in range(2)]
    listed = list(font_manager.fontManager.ttflist)
    assert [str(warning.message) for warning in warnings_of_drawing()] == []
    assert font_manager.fontManager.ttflist == listed


def test_fonts_that_matplotlib_knows_are_fallbacks(system_fonts, tmp_path):
    for k in range(2):
        font_manager.fontManager.addfont(write_font(tmp_path / f"Known{k}.ttf", LABELS[k]))
    assert [str(warning.message) for warning in warnings_of_drawing()] == []


def test_without_such_a_font_one_warning_says_which_to_install(system_fonts):
    warning, *others = warnings_of_drawing()
    if matplotlib.__version_info__ >= (3, 11):  # an older one also names each letter itself
        assert others == []
    assert warning.category is FitWarning
    assert "Noto Sans CJK" in str(warning.message)
