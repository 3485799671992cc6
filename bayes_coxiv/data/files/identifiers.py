"""Columns such as P0001, P0002: a label for each row, in which there is nothing to tidy."""

import string

import numpy as np
import pandas as pd
import pyarrow as pa

_UPPER, _LOWER, _DIGITS, _JOINS = (
    np.frombuffer(characters.encode(), np.uint8)
    for characters in (string.ascii_uppercase, string.ascii_lowercase, string.digits, "-_")
)


def read_identifiers(cells: pa.Array) -> pd.Series | None:
    """The cells as they stand, if each is one word from a letter to a digit.

    Such a cell is no number, date or gap. If no letter occurs in both cases, no two are spellings
    of one label either. Finding that out label by label would take ten times as long.
    """
    coded = isinstance(cells, pa.DictionaryArray)
    words = (cells.dictionary if coded else cells).cast(pa.large_binary())
    if words.null_count or not len(words) or cells.null_count == len(cells):
        return None
    _, offsets, content = words.buffers()
    ends = np.frombuffer(offsets, np.int64, len(words) + 1, 8 * words.offset)
    if not np.diff(ends).all():
        return None
    text = np.frombuffer(content, np.uint8)
    if (text.take(ends[1:] - 1) - _DIGITS[0]).max() > 9:
        return None
    if ((text.take(ends[:-1]) | 32) - _LOWER[0]).max() >= len(_LOWER):
        return None
    text, seen = text[ends[0] : ends[-1]], np.zeros(256, bool)
    seen[text[text - _DIGITS[0] > 9]] = True
    both_cases = (seen[_UPPER] & seen[_LOWER]).any()
    if both_cases or seen.sum() > sum(seen[kind].sum() for kind in (_UPPER, _LOWER, _JOINS)):
        return None
    words = words.view(pa.large_string())
    return (words.take(cells.indices) if coded else words).to_pandas()
