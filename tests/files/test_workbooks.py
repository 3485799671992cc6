"""Every kind of workbook gives the values that its writer meant."""

import base64
import datetime
import zipfile

import openpyxl
import pytest

from bayes_coxiv._errors import FitWarning, InputError
from bayes_coxiv.columns import limits
from bayes_coxiv.files import read_table

pytestmark = pytest.mark.filterwarnings("error::bayes_coxiv._errors.FitWarning")

# Made-up values, packed with xz. By xlwt: 12, 36 and 54 hours, shown as [h]:mm.
XLS = """
/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj4BX/Aj1dAGgzvhyGMHdg9KSEKkAMHHYngvKRhtyIyie64aC3xgQTZ5vNmLlpNRUq
meED08XozNH0Sz/ZqCLxYNmwx+4v1UI+paOKIneBVRFwGzT6D/ujymYAx2HNK6igkTgwCYzLHYse39FHGA104/DYJ4+VKGOm
rUwK6ls6nK/V8ANGtcY3YFqYFEqCx5eWX79ofuY4cKoND/k7tx7JFKeHSazwp/H40FwHuYTjSkiXrS0k5dylEkABhqx9gVlo
tcyDjODvTz6A0wxRxYPEAsR8DYpWYumHPBbpKk11b8kAcd0Rgr3trgQB8XHZ/KJcaYeRl2GqcgEkj89/R9w2HUGUvwugGR/7
HsekODxYyevs2oWKs6b4faTgcOqhOod4nsCJbXZBRdXdm0lIeu2lrzKdb86XP53DPw5UnqI2jXArjLEKGWkC4SSEpLVlZ22R
Pvu9MC23BybwrTqtBlj+KupG0zU1ymv7SQRmV6ELjXHKyQkdCpXN6lp+tCGgAcXG7BD1HpYBRYIsYif3W0FsPHFMc3EDcTeg
SEssXlMXRcC/MniV2kExtKrAwTuzr15ik5yu2l+aK37/raXS6mdR1T35ohJ0OwoA5tJTzBx3cBnH1UtJu5Fif86swxiO7/wJ
03/XYOooeS9PpA98j4DHIScQkaH/FJTjTpMYYLXv4juHxIqQOQSSjphpIJMXApC9OR/B4WwOLBMjneWdahmCRh8lfkr7ylpm
WcburniuRLNM7QynD2GqB1Fhwh4qts050Yg1YAAAAADzabpyBbnowQAB2QSALAAARTbq37HEZ/sCAAAAAARZWg==
"""
# By pyxlsbwriter.
XLSB = """
/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj4BR7BitdACgSvGAol9VoYMhRNSGuKlD56F1qxFYnvTOql9YXNkToedRsAvdJ+6Ve
OaNDi0L0R8KP/0idyzbu/Kdv1SCWG40MgQaS+rIyaPqZIGfVmj7mcU4K54wcZ2kjqCdgPV2Isw/6vGD1lXU3H2q8gAzHe61Y
zwB3b9/wvI2AE9eUGpn8egX4+xtVxSBm2E907c6VNAChONFMBKuuMm2bgmAYQ7/hnlq7vA39Cun2CWwIchqgpo89Tzy2m7gO
IWEyfVUgbGYDl9AZEE97+ysm+cZUfF42WL4h+iXgsdquxvo2CEgDubDhFE1plaOollGeZWL+tepSxeMehYDE8HvIjKgfpMNg
v/sXZfyf21wBHPcC/gA5zuDZzMeODirFgS6MEPJAoP9HYm1a1QUkMm66ic/jGtZKiosM/dx0Q+t9Q5RzNzcbHMTvorcBqrvI
b87l/9oglL2kqLjZ4OWpMkV2QWfQYhnySosXWCmoo27WRUM62HF4ejNQsLmYLGSQXXGPwBVr6z+UxtyWEzE6ndZQK2isLwmd
u1nPH6iGbw6ylKpay4WDGdffiaJc6mUHjslr2MY8cRPq5eULLTwDnqySjL0Uzz2YWuACI50WrqKpijBpE484Mo/NGo5WL5DM
MwnQedQfRIQvPHLvMegrfoWrO0O/5lYD1zoI8pK8utkKizPsSltcmZogxxuBRmnuKSTo9iK5kbLt2yUt2Zj/VF54nAxOo1Q2
TrzutXkXtU05mM61igOVZbUPuK5sUZhjfBvyp/NbUK8U4Y9ck6w90duJezPMwcNHiwz4Zdfg2nDAaUDrzhhcs7jlJprIYmM2
EtZSfW4nby1A0L7YsirGchDyUnZBWzOuL205iOAX4ztRHQi8jWmRVvyKJdkM4jhSJINwJ0hBqRurlZLMoJH5oLAJFrCZxczh
2huA+elK/sp6cyr3u3wnjMHicp8O+7O7EKTsFgx+J6R4InQSM+f8bFy4Uaj6IiXmoPjBIZ0qFOCTh34ozLjV/LwhhWuXc05X
8eHlOrLY0E2aJMB+ZGsciajGLCZ/lqxicM3TX8kKgU5t/zrLYKXFRJEByvaUaLVjcnrVU3scn/Ere/STohhbZxnLfB9CLJMN
sO73AvcsQeplOOg16JuA6m9/hFgIDM8TKULz8xmxgGWU6U7fb0HX9NEjP2qeL9KvIbwAVNt336O7f+w+Zi/CLmo9spXPi3EU
/WT/U1zMq4LsqQ9D6PdvArhv4QXqC6pRjp87ZaCsW6zs5uq6iDOVmI75CwqvdTYBTlrl+PdA6P1mZHtqsQ7sv3mF+dehd9S+
i8blMWmQzZnab3j65P5NR8euFYjEqEPqd/jAyh6GlNeRjDuwiMrP9r12fqcj5MYnt4KtjD4QR74jsdtqqW0LUZNvmV3EYmvN
+cHbrJnEAvRBhwHCnYbndFv8vdMEox1xiQA2Qo9gqo4CtZ4GH06W6Kt3UD9WnZEUG9pn2Ezad/fKTCJeaf9G4zj/3wlEUePQ
q69UP/fRf4Bzyai6ushvgt1ECaDfA6jWgXXk2UM8WTCN064bxWessDnE/+tngQIXJYyHmnm3G724HvcofiNHFNSVAek8eeCA
UPFpccXUaehHMZxxOfN3kB+0D/URXLRydp3G0AY5F4JB7It8bQQDvjeLOlNFrwYRzbA2sspt4Otx2H5EtVrKxDVcq63iDau3
HGg9+H4vcSs4B0lvNnVirCgz139a82GJ0N0KminFMzpsJWc7ns31vqsYrT8Ud7kzP1wA1Sjpkk+4CynqQwzNnqSPcHdZLJa8
YTpN83/TYFYhT3QCXSsDxl7thRDpSUlFyZAi8CTVoVZ0fxJ30NDz36TMaPOqTRI7/zQSD3F40gzSd5aLg3PzOLusXOe5BqYN
JYxkDIBM6Trtn6JMjR7NK2zBAxBloAICV4bX7yeSbZ0oQgK0dTm2N79/UjDGUcDOSfD+Rm7DTmd9ajIbBNp6hBQ0RoCQoly0
IG16aR1WALvdlDKxWE5760AfJvf13jpyxvNesUhsxivx7S6GTD1TsUaHZrCAIBT0y+J4j4+ap9fjfvITnFOr4gw3PX5CT8FC
5YHHCGsorxNLMw2DN8IRF5DamQIIUkLZAAAAAAGVnIc5gUVGAAHHDPwoAACXqabwscRn+wIAAAAABFla
"""


def xlsx(tmp_path, rows, *edits):
    """A workbook with the rows on its second sheet, and with pairs of (old, new) XML."""
    book = openpyxl.Workbook()
    sheet = book.create_sheet("R&D")
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "plain.xlsx")
    path = tmp_path / "book.xlsx"
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(path, "w") as edited:
        for name in plain.namelist():
            xml = plain.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
            for old, new in edits:
                xml = xml.replace(old, new)
            edited.writestr(name, xml)
    return path


def ods(tmp_path, *rows):
    """Each row is the attributes of its cells, under the headings x and n."""
    names = ['office:value-type="string" office:string-value="' + name + '"' for name in "xn"]
    body = "".join(
        f"<table:table-row {repeat}>"
        + "".join(f"<table:table-cell {cell}></table:table-cell>" for cell in cells)
        + "</table:table-row>"
        for repeat, *cells in [["", *names], *rows]
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table")
    )
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="R&amp;D">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return tmp_path / "book.ods"


ONE = 'office:value-type="float" office:value="1"'


def test_durations_are_days_in_every_kind_of_workbook(tmp_path):
    hours = [12, 36, 54]
    (tmp_path / "old").write_bytes(base64.b64decode(XLS))
    new = xlsx(tmp_path, [["x", "n"], *([datetime.timedelta(hours=h), 1] for h in hours)])
    cells = [f'office:value-type="time" office:time-value="PT{h}H00M00S"' for h in hours]
    for path in (tmp_path / "old", new, ods(tmp_path, *(["", cell, ONE] for cell in cells))):
        assert read_table(path).iloc[:, 0].tolist() == [0.5, 1.5, 2.25]


def test_binary_and_strict_workbooks(tmp_path):
    expected = {"time": [1.5, 2, 3.25], "site": ["a", "b", "a"]}
    (tmp_path / "binary").write_bytes(base64.b64decode(XLSB))
    usual, strict = "schemas.openxmlformats.org/", "purl.oclc.org/ooxml/"
    path = xlsx(
        tmp_path,
        [list(expected), *zip(*expected.values(), strict=True)],
        (usual + "spreadsheetml/2006/", strict + "spreadsheetml/"),
        (usual + "officeDocument/2006/", strict + "officeDocument/"),
    )
    assert read_table(path).to_dict("list") == expected
    assert read_table(tmp_path / "binary").to_dict("list") == expected


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#FIELD!", "#GETTING_DATA"])
def test_errors_are_missing(tmp_path, error):
    path = xlsx(tmp_path, [["x", "n"], [1.5, 1], ["#N/A", 2], [2, 3]], ("#N/A", error))
    assert read_table(path)["x"].fillna(-1).tolist() == [1.5, -1, 2]


FORMULAS = [["x", "n"], [1, "=A2"], [2, "=A3"], [3, "=A4"]]


@pytest.mark.parametrize(
    ("stored", "read_as"), [("<v/>", "missing"), ("", "missing"), ("<v>0</v>", "0")]
)
def test_formulas_that_were_never_computed_get_a_warning(tmp_path, stored, read_as):
    with pytest.warns(FitWarning, match=rf"3 formula.* as {read_as} \(as in B2, B3, B4\)"):
        read_table(xlsx(tmp_path, FORMULAS, ("<v/>", stored)))


def test_a_formula_that_was_never_computed_in_open_document(tmp_path):
    with pytest.warns(FitWarning, match="1 formula"):
        read_table(ods(tmp_path, ["", ONE, ONE], ["", ONE, 'table:formula="of:=1"']))


def test_computed_formulas_get_none_even_if_they_give_empty_text(tmp_path):
    edits = [(f"A{n}</f><v/>", f"A{n}</f><v>{n - 2}</v>") for n in (2, 3)]
    path = xlsx(tmp_path, FORMULAS, *edits, ('<c r="B4">', '<c r="B4" t="str">'))
    assert read_table(path)["n"].fillna(-1).tolist() == [0, 1, -1]


def test_identifiers_too_long_for_a_sheets_numbers_get_a_warning(tmp_path):
    path = xlsx(tmp_path, [["x", "n"], [77, 1], [2, 2]], (">77<", f">{2**53 + 1}<"))
    with pytest.warns(FitWarning, match="9007199254740993, lost their last digits"):
        read_table(path)


def test_logical_cells_keep_their_spelling_and_columns_their_place(tmp_path):
    frame = read_table(
        xlsx(tmp_path, [[None, "died", None, "n"], [None, True, 5, 1], [None, False, 6, 2]])
    )
    assert frame.to_dict("list") == {"died": [1, 0], "column_3": [5, 6], "n": [1, 2]}
    assert frame.attrs["spellings"] == {"died": {"TRUE": "1", "FALSE": "0"}}


def test_a_shared_text_counts_once_for_each_cell_that_uses_it(tmp_path, monkeypatch):
    path = xlsx(tmp_path, [["x", "n"], *[[0, 1]] * 50], ('t="n"><v>0<', 't="s"><v>0<'))
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    parts["xl/sharedStrings.xml"] = f"<sst><si><t>{'a' * 30_000}</t></si></sst>"
    with zipfile.ZipFile(path, "w") as book:
        for name, part in parts.items():
            book.writestr(name, part)
    assert len(read_table(path)["x"][49]) == 30_000
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1_000_000)
    with pytest.raises(InputError, match="larger than the limit"):
        read_table(path)


def test_repeated_cells_count_towards_the_limit_unless_they_are_empty(tmp_path):
    down, across = 'table:number-rows-repeated="1000000"', 'table:number-columns-repeated="90" '
    assert read_table(ods(tmp_path, ["", ONE, ONE], [down, across])).shape == (1, 2)
    with pytest.raises(InputError, match="sheet 'R&D' is past the limit"):
        read_table(ods(tmp_path, [down, across + ONE]))
