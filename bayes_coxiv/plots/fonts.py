"""Find installed fonts for the letters that matplotlib's own lacks, such as Chinese ones."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from bayes_coxiv._errors import warn


def choose_fonts(texts: Sequence[Text]) -> bool:
    """Add fallback fonts where they are needed. False, with a warning, if letters are left over."""
    letters = {c for text in texts for c in text.get_text() if c.isprintable() and not c.isascii()}
    for family in {family for text in texts for family in text.get_fontfamily()} if letters else ():
        with suppress(ValueError):
            wanted = font_manager.FontProperties(family=[family])
            letters -= _drawn_by(font_manager.findfont(wanted, fallback_to_default=False), letters)
    if not letters:
        return True
    offers = {family: _drawn_by(file, letters) for family, file in _installed().items()}
    fallbacks = []
    # One font for all the letters looks better than several, and a sans-serif suits the rest.
    for family in sorted(offers, key=lambda name: (-len(offers[name]), "Sans" not in name, name)):
        if offers[family] & letters:
            fallbacks.append(family)
            letters -= offers[family]
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
    if letters:
        warn(
            "No installed font has all the letters of your labels, so plots show boxes for some. "
            "Install a Noto font for their script and start Python again: for Chinese, Japanese "
            "and Korean it is Noto Sans CJK (the package fonts-noto-cjk on Debian and Ubuntu)."
        )
    return not letters


@contextmanager
def without_glyph_warnings(lacks_letters: bool) -> Iterator[None]:
    """Silence matplotlib about each letter of which `choose_fonts` has warned."""
    with warnings.catch_warnings():
        if lacks_letters:
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does")
        yield


def _drawn_by(file: str, letters: set[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # removed since matplotlib listed it
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


@cache
def _installed() -> dict[str, str]:
    """Each family's plainest file. matplotlib's own list dates from the day it was first run."""
    manager = font_manager.fontManager
    for file in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        with suppress(Exception):  # a bitmap font or a damaged one
            manager.addfont(file)
    fonts = sorted(manager.ttflist, key=lambda font: (font.style, font.weight) == ("normal", 400))
    # The Last Resort font has a box for every letter.
    return {f.name: f.fname for f in fonts if "lastresort" not in f.name.lower().replace(" ", "")}
