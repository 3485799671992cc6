"""A column such as P0001, P0002 has a label for each row, in which there is nothing to tidy."""

import string

import numpy as np
import pandas as pd
import pyarrow as pa

_ALLOWED = frozenset(string.ascii_letters + "-_")
_ZERO = np.uint8(ord("0"))


def read_identifiers(cells: pa.Array) -> pd.Series | None:
    """Return the cells as they stand if each is one word from a letter to a digit, or else None.

    Such a cell is no number, date or gap. If no letter occurs in both cases, no two are spellings
    of one label either. Finding that out label by label would take ten times as long.
    """
    is_encoded = isinstance(cells, pa.DictionaryArray)
    words = cells.dictionary if is_encoded else cells
    words = words.cast(pa.large_binary())
    if words.null_count or not len(words) or cells.null_count == len(cells):
        return None
    if not _are_identifiers(words):
        return None
    words = words.view(pa.large_string())
    if is_encoded:
        words = words.take(cells.indices)
    return words.to_pandas()


def _are_identifiers(words: pa.LargeBinaryArray) -> bool:
    """Judge the words from Arrow's buffers, which hold their bytes end to end and their bounds."""
    _, offsets, content = words.buffers()
    bounds = np.frombuffer(offsets, np.int64, count=len(words) + 1, offset=8 * words.offset)
    if (np.diff(bounds) == 0).any():
        return False
    text = np.frombuffer(content, np.uint8)
    last_bytes = text.take(bounds[1:] - 1)
    if _not_digits(last_bytes).any():
        return False
    first_bytes = text.take(bounds[:-1])
    if not first_bytes.tobytes().isalpha():
        return False
    text = text[bounds[0] : bounds[-1]]
    seen = np.zeros(256, bool)
    seen[text[_not_digits(text)]] = True
    characters = set(map(chr, np.flatnonzero(seen)))
    one_case_each = len({character.lower() for character in characters}) == len(characters)
    return characters <= _ALLOWED and one_case_each


def _not_digits(text: np.ndarray) -> np.ndarray:
    # A byte below "0" wraps round to a large one.
    return np.asarray(text - _ZERO > 9)
