"""The text encoding of a file: declared by the user or a byte-order mark, or else deduced."""

import codecs
import re

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.options import spell

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CHUNK = 2**20


def choose_encoding(content: bytes, given: str | None, notes: list[str]) -> str:
    """An encoding in which all of `content` is valid text."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    declared = given or marked or _wide_encoding(content[:4096])
    if given and marked and _decodes(content, marked):
        declared = marked
    if declared and not _decodes(content, declared):
        raise InputError(
            f"It is not valid {declared} text. It may be cut short, or not be a table. "
            f"If it has another encoding, name that, as in {spell('encoding', 'cp1252')}."
        )
    candidates = [declared] if declared else ["utf-8", "cp1252", "latin-1"]
    encoding = declared or next(name for name in candidates if _decodes(content, name))
    start = content[:4096].decode(encoding, "ignore")
    if re.search(
        r"[\x00-\x08]|\A\W?\s*(%PDF|<\?xml|<!doctype|<html|<table|\[?\s*\{\s*\")", start, re.I
    ):
        raise InputError(
            "It is not a table in a format that can be read: CSV, TSV, Excel, Stata, SPSS, SAS, "
            "Parquet, RData or RDS. Save it as one of these."
        )
    if encoding != candidates[0] and (
        word := re.search(rb"\w{0,20}[\x80-\xff]+\w{0,20}", _around_accent(content))
    ):
        notes.append(
            "It is not UTF-8, and was read as Western European text, which gives "
            f"{word[0][:60].decode(encoding)!r}. If that is wrong, name the code page, as in "
            f"{spell('encoding', 'cp1250')}."
        )
    return encoding


def _around_accent(content: bytes) -> bytes:
    first = re.search(rb"[\x80-\xff]", content)
    return content[max(first.start() - 20, 0) : first.end() + 40] if first else b""


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 without a mark shows itself by a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decodes(content: bytes, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for start in range(0, len(content), _CHUNK):
            decoder.decode(content[start : start + _CHUNK])
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True
