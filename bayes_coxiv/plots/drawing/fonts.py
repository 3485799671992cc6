"""Find installed fonts for the letters that matplotlib's own lacks, such as Chinese ones."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from bayes_coxiv._errors import warn

_LAST_RESORT = "Last Resort High-Efficiency"
"""A font of matplotlib 3.11 with a box for every letter. Asked for by name, it gives no warning.
"""


def choose_fonts(texts: Sequence[Text]) -> None:
    """Add fallback fonts where they are needed, and warn if letters are left over."""
    lacking = _lacking(texts)
    if not lacking:
        return
    fallbacks, lacking = _fallback_families(lacking)
    has_boxes = False
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
        if _letters(text) & lacking:
            file = _unlisted_font(frozenset(_letters(text)))
            if file is None:
                has_boxes = True
            else:
                text.get_fontproperties().set_file(file)
    if has_boxes:
        warn(
            "No installed font has all the letters of your labels, so plots show boxes for some. "
            "Install a Noto font for their script and start Python again: for Chinese, Japanese "
            "and Korean it is Noto Sans CJK (the package fonts-noto-cjk on Debian and Ubuntu)."
        )


def _fallback_families(letters: set[str]) -> tuple[list[str], set[str]]:
    """The families known to matplotlib that draw these letters, and the letters left over."""
    listed = _listed()
    has_last_resort = listed.pop(_LAST_RESORT, None) is not None
    drawn = {family: _drawn_by(file, letters) for family, file in listed.items()}
    # One font for all the letters looks better than several, and a sans-serif suits the rest.
    best_first = sorted(drawn, key=lambda name: (-len(drawn[name]), "Sans" not in name, name))
    fallbacks = []
    left_over = set(letters)
    for family in best_first:
        if drawn[family] & left_over:
            fallbacks.append(family)
            left_over -= drawn[family]
    if left_over and has_last_resort:
        fallbacks.append(_LAST_RESORT)
    return fallbacks, left_over


def _letters(text: Text) -> set[str]:
    return {letter for letter in text.get_text() if letter.isprintable()}


def _lacking(texts: Sequence[Text]) -> set[str]:
    """The letters that the texts' own fonts cannot draw."""
    letters = {letter for text in texts for letter in _letters(text) if not letter.isascii()}
    if not letters:
        return letters
    for family in {family for text in texts for family in text.get_fontfamily()}:
        with suppress(ValueError):  # the family is not installed
            wanted = font_manager.FontProperties(family=[family])
            file = font_manager.findfont(wanted, fallback_to_default=False)
            letters -= _drawn_by(file, letters)
    return letters


def _drawn_by(file: str, letters: set[str]) -> set[str]:
    """Those of the letters that the font in this file can draw."""
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # damaged, or removed since matplotlib listed it
        return set()
    if not font.scalable:
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _listed() -> dict[str, str]:
    """The plainest file of each family that matplotlib knows."""
    known = font_manager.fontManager.ttflist
    # Upright fonts of normal weight (400) sort last, and so replace the others of their family.
    fonts = sorted(known, key=lambda font: (font.style, font.weight) == ("normal", 400))
    # The LastResort font of macOS would claim every letter, and draw only boxes.
    return {font.name: font.fname for font in fonts if "lastresort" not in font.name.lower()}


def _unlisted_font(letters: frozenset[str]) -> str | None:
    """The file of a font with all these letters, among those that matplotlib does not know.

    matplotlib's list dates from its first run, and is not ours to add to. A font that is named
    by its file has no fallbacks, so it must draw the whole text.
    """
    known = {font.fname for font in font_manager.fontManager.ttflist}
    files = [file for file in _installed() if file not in known]
    files.sort(key=lambda file: ("Sans" not in file, "Regular" not in file, file))
    return next((file for file in files if _drawn_by(file, set(letters)) == letters), None)


@cache
def _installed() -> list[str]:
    """The files of the system's fonts."""
    return [file for file in font_manager.findSystemFonts() if "lastresort" not in file.lower()]
