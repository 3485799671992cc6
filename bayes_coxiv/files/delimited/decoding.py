"""A file's text encoding is declared by the user or a byte-order mark, or else deduced."""

import codecs
import re

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.options import spell

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MARKUP = re.compile(r'\s*(%PDF|<\?xml|<!doctype|<html|<table|\[?\s*\{\s*")', re.I)
_CHUNK = 2**20
_START_BYTES = 4096


def choose_encoding(content: bytes, given: str | None, notes: list[str]) -> str:
    """Return an encoding in which all of `content` is valid text."""
    declared = _declared_encodings(content, given)
    candidates = declared or ["utf-8", "cp1252", "latin-1"]
    encoding = next((name for name in candidates if _decodes(content, name)), None)
    if encoding is None:
        raise InputError(
            f"It is not valid {candidates[-1]} text. It may be cut short, or not be a table. "
            f"If it has another encoding, name that, as in {spell('encoding', 'cp1252')}."
        )
    start = content[:_START_BYTES].decode(encoding, "ignore")
    control_characters = re.findall(r"[\x00-\x08]", start)
    if _MARKUP.match(start) or len(control_characters) > len(start) / 100:
        raise InputError(
            "It is not a table in a format that can be read: CSV, TSV, Excel, ODS, Stata, SPSS, "
            "SAS, Parquet, RData or RDS. Save it as one of these."
        )
    if not declared and encoding != "utf-8":
        notes.append(_guess_note(content, encoding))
    return encoding


def _declared_encodings(content: bytes, given: str | None) -> list[str]:
    """Return the encodings that the file or the user declares, in the order in which to try."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    declared = marked[:1]
    if given:
        declared.append(given)
    return declared or _unmarked_utf16(content[:_START_BYTES])


def _guess_note(content: bytes, encoding: str) -> str:
    """Show a word as it was read. In a file of two encodings, show one that came out garbled."""
    garbled = re.search(rb"[\xc3-\xc5][\x80-\xbf]", content)
    found = garbled or re.search(rb"[\x80-\xff]", content)
    at = found.start() if found else 0
    shown = content[max(at - 8, 0) : at + 10].decode(encoding)
    if garbled:
        try:
            content.decode()
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            return (
                f"It seems to mix UTF-8 with another encoding (line {line}), so labels may be "
                f"garbled or split in two, as in {shown!r}. Retype that line, or name the code "
                f"page, as in {spell('encoding', 'cp1250')}."
            )
    return (
        f"It is not UTF-8, and was read as Western European text, which gives {shown!r}. "
        f"If that is wrong, name the code page, as in {spell('encoding', 'cp1250')}."
    )


def _unmarked_utf16(start: bytes) -> list[str]:
    """UTF-16 without a mark shows itself by a zero in every other byte."""
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    fewer, more = sorted([even, odd])
    if more > len(start) / 8 and fewer < more / 8:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return []


def _decodes(content: bytes, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for start in range(0, len(content), _CHUNK):
            decoder.decode(content[start : start + _CHUNK])
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True
