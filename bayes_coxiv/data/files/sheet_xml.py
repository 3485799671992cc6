"""What a workbook's XML shows and calamine does not: its size in advance, and lost values."""

import html
import io
import re
import zipfile
from xml.etree import ElementTree

from bayes_coxiv.data.files.sizes import check_bytes, check_range

_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_SHARED = re.compile(rb't="s"[^>]*>\s*<(?:\w+:)?v>(\d+)')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c( [^>]*)?(?<!/)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)"
    rb"\s*(<(?:\w+:)?(?:v|is)\b[^>]*>)?([^<]*)"
)
_OPEN_TAG = re.compile(
    rb"<table:(table|table-row|table-cell)(\s[^>]*)?>([^<]*(?:<(?!/?table:)[^<]*)*)"
)


def inspect_sheet(content: bytes, name: str | None) -> list[str]:
    """Refuse a sheet that is too large, and return the doubts about it."""
    if not content.startswith(b"PK"):
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            return _open_document(archive.read("content.xml"), name, len(content))
        if name is None or "xl/workbook.xml" not in archive.namelist():
            return []
        book = archive.read("xl/workbook.xml")
        xml = archive.read(_find_part(archive, book, name))
        shared = [archive.read(n) for n in archive.namelist() if n.endswith("Strings.xml")]

    # calamine copies a shared text into each cell that uses it.
    lengths = dict(enumerate(map(len, re.split(rb"<(?:\w+:)?si\b", b"".join(shared))[1:])))
    check_bytes(sum(lengths.get(int(cell[1]), 0) for cell in _SHARED.finditer(xml)))

    letters, height = {b"A"}, 0
    for cell in _FILLED.finditer(xml):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    width = max(sum((c - 64) * 26**k for k, c in enumerate(column[::-1])) for column in letters)
    check_range(name, height * width, len(content))

    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >/]", xml) else []
    # Only a formula that gives text can have an empty value. XlsxWriter stores 0 for all.
    lost = [cell for cell, tag, value in formulas if not (value or (tag and b'tr"' in cell))]
    if b"fullCalcOnLoad" in book and all(value == b"0" for *_, value in formulas):
        doubts = _uncomputed([cell for cell, *_ in formulas], "0")
    else:
        doubts = _uncomputed(lost, "missing")
    long = re.findall(rb"v>(\d{16,19})<", xml)
    if rounded := [digits for digits in long if int(digits) != float(digits)]:
        doubts.append(
            f"{len(rounded):,} long number(s), such as {rounded[0].decode()}, lost their last "
            "digits. If they are identifiers, store them as text."
        )
    return doubts


def _find_part(archive: zipfile.ZipFile, book: bytes, name: str) -> str:
    sheets = {s.get("name"): s for s in ElementTree.fromstring(book).iterfind(".//{*}sheet")}
    key = next(value for key, value in sheets[name].items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"].lower() for link in links if link.get("Id") == key)
    return next(part for part in archive.namelist() if f"/{part}".lower().endswith(target))


def _open_document(xml: bytes, name: str | None, file_size: int) -> list[str]:
    """A few bytes of this format can repeat a row or a cell any number of times."""
    sheet, lost = "", []
    row = column = width = repeats = size = 0
    for found in _OPEN_TAG.finditer(xml):
        kind, attributes = found[1], found[2] or b""
        repeated = re.search(rb'-repeated="(\d+)"', attributes)
        count = int(repeated[1]) if repeated else 1
        if kind == b"table":
            named = re.search(rb'table:name="([^"]*)"', attributes)
            sheet, row, width = html.unescape(named[1].decode()) if named else "", 0, 0
        elif kind == b"table-row":
            row, column, repeats = row + count, 0, count
        else:
            column += count
            if b"value-type=" in attributes:
                width, size = max(width, column), size + repeats * count * len(found[0])
                check_range(sheet, row * width, file_size)
            elif b"table:formula=" in attributes and not found[3].strip() and sheet == name:
                lost.append(attributes)
    check_bytes(size, file_size)
    return _uncomputed(lost, "missing")


def _uncomputed(cells: list[bytes], read_as: str) -> list[str]:
    places = b", ".join(re.findall(rb'\br="(\w+)"', b" ".join(cells[:3]))).decode()
    note = (
        f"{len(cells):,} formula(s) were never computed, and were read as {read_as}"
        f"{places and f' (as in {places})'}. Open the workbook in Excel or LibreOffice, "
        "recalculate it and save it."
    )
    return [note] if cells else []
