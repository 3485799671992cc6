"""A workbook's XML shows what calamine does not: a sheet's size in advance, and lost values."""

import html
import io
import re
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

from bayes_coxiv.files.sizes import check_bytes, check_range

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="(?P<column>[A-Z]+)(?P<row>\d+)"[^>]*(?<!/)>')
_SHARED_TEXT_CELL = re.compile(rb't="s"[^>]*>\s*<(?:\w+:)?v>(?P<index>\d+)')
_FORMULA_CELL = re.compile(
    rb"<(?:\w+:)?c(?P<attributes> [^>]*)?(?<!/)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)"
    rb"\s*(?P<value_tag><(?:\w+:)?(?:v|is)\b[^>]*>)?(?P<value>[^<]*)"
)
_OPEN_DOCUMENT_TAG = re.compile(
    rb"<table:(?P<kind>table|table-row|table-cell)(?P<attributes>\s[^>]*)?>"
    rb"(?P<content>[^<]*(?:<(?!/?table:)[^<]*)*)"
)


class _Formula(NamedTuple):
    """These are the parts of a cell with a formula, in the order of `_FORMULA_CELL`'s groups."""

    attributes: bytes
    value_tag: bytes
    value: bytes

    @property
    def is_computed(self) -> bool:
        """Whether a value is stored. Only a formula that gives text can have an empty one."""
        gives_text = b'tr"' in self.attributes  # as in t="str" and t="inlineStr"
        return bool(self.value or (self.value_tag and gives_text))


def inspect_sheet(content: bytes, name: str | None) -> list[str]:
    """Refuse a sheet that is too large, and return the doubts about it.

    With no name, only an OpenDocument workbook is inspected, and only for its size.
    """
    if not content.startswith(b"PK"):
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.namelist()
        if "content.xml" in parts:
            return _inspect_open_document(archive.read("content.xml"), name, len(content))
        if name is None or "xl/workbook.xml" not in parts:
            return []
        book = archive.read("xl/workbook.xml")
        xml = archive.read(_find_part(archive, book, name))
        shared = b"".join(archive.read(part) for part in parts if part.endswith("Strings.xml"))
    check_bytes(_size_of_shared_text(xml, shared))
    check_range(name, _count_cells_in_range(xml), len(content))
    return _formula_doubts(xml, book) + _rounding_doubts(xml)


def _find_part(archive: zipfile.ZipFile, book: bytes, name: str) -> str:
    """Return the member of the archive that holds the sheet of this name."""
    sheets = {s.get("name"): s for s in ElementTree.fromstring(book).iterfind(".//{*}sheet")}
    link_id = next(value for key, value in sheets[name].items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"].lower() for link in links if link.get("Id") == link_id)
    return next(part for part in archive.namelist() if f"/{part}".lower().endswith(target))


def _size_of_shared_text(xml: bytes, shared: bytes) -> int:
    """calamine copies a shared text into each cell that uses it, so each use counts."""
    _, *texts = re.split(rb"<(?:\w+:)?si\b", shared)
    lengths = dict(enumerate(map(len, texts)))
    return sum(lengths.get(int(cell["index"]), 0) for cell in _SHARED_TEXT_CELL.finditer(xml))


def _count_cells_in_range(xml: bytes) -> int:
    """Count the cells from A1 to the furthest filled row and column."""
    columns = {b"A"}
    height = 0
    for cell in _FILLED_CELL.finditer(xml):
        columns.add(cell["column"])
        height = max(height, int(cell["row"]))
    return height * max(map(_column_number, columns))


def _column_number(letters: bytes) -> int:
    """Return 1 for column A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _formula_doubts(xml: bytes, book: bytes) -> list[str]:
    if not re.search(rb"[<:]f[ >/]", xml):
        return []
    formulas = [_Formula(*groups) for groups in _FORMULA_CELL.findall(xml)]
    # XlsxWriter stores 0 for every formula, and asks for them to be computed on opening.
    if b"fullCalcOnLoad" in book and all(formula.value == b"0" for formula in formulas):
        return _uncomputed([formula.attributes for formula in formulas], read_as="0")
    lost = [formula.attributes for formula in formulas if not formula.is_computed]
    return _uncomputed(lost, read_as="missing")


def _rounding_doubts(xml: bytes) -> list[str]:
    long_numbers = re.findall(rb"v>(\d{16,19})<", xml)
    rounded = [digits for digits in long_numbers if int(digits) != float(digits)]
    if not rounded:
        return []
    return [
        f"{len(rounded):,} long number(s), such as {rounded[0].decode()}, lost their last "
        "digits. If they are identifiers, store them as text."
    ]


def _inspect_open_document(xml: bytes, name: str | None, file_size: int) -> list[str]:
    """A few bytes of this format can repeat a row or a cell any number of times."""
    sheet = ""
    uncomputed = []
    row = column = width = row_repeats = size = 0
    for tag in _OPEN_DOCUMENT_TAG.finditer(xml):
        attributes = tag["attributes"] or b""
        repeated = re.search(rb'-repeated="(\d+)"', attributes)
        repeats = int(repeated[1]) if repeated else 1
        if tag["kind"] == b"table":
            named = re.search(rb'table:name="([^"]*)"', attributes)
            sheet = html.unescape(named[1].decode()) if named else ""
            row = width = 0
        elif tag["kind"] == b"table-row":
            row += repeats
            row_repeats = repeats
            column = 0
        else:
            column += repeats
            if b"value-type=" in attributes:
                width = max(width, column)
                size += row_repeats * repeats * len(tag.group())
                check_range(sheet, row * width, file_size)
            elif b"table:formula=" in attributes and not tag["content"].strip() and sheet == name:
                uncomputed.append(attributes)
    check_bytes(size, file_size)
    return _uncomputed(uncomputed, read_as="missing")


def _uncomputed(cells: list[bytes], read_as: str) -> list[str]:
    """Word the doubt about formulas with no value, from the XML attributes of their cells."""
    if not cells:
        return []
    places = re.findall(rb'\br="(\w+)"', b" ".join(cells[:3]))
    examples = f" (as in {b', '.join(places).decode()})" if places else ""
    return [
        f"{len(cells):,} formula(s) were never computed, and were read as {read_as}{examples}. "
        "Open the workbook in Excel or LibreOffice, recalculate it and save it."
    ]
