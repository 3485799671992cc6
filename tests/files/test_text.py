"""Delimited text as people save it gives the clean file's frame, or a message."""

import bz2
import csv
import gzip
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from bayes_coxiv._errors import FitWarning, InputError
from bayes_coxiv.files import read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """\
time,event,income,site
1.5,1,1200,Zürich
0.25,0,950,Bern
12.125,1,1234567,Zürich
3,1,48000,Genève
"""
EXPECTED = {
    "time": [1.5, 0.25, 12.125, 3.0],
    "event": [1, 0, 1, 1],
    "income": [1200, 950, 1234567, 48000],
    "site": ["Zürich", "Bern", "Zürich", "Genève"],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "cohort.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def column(cells, delimiter=","):
    return f"id{delimiter}x\n" + "".join(f'a{i}{delimiter}"{c}"\n' for i, c in enumerate(cells))


def values(series):
    return [None if pd.isna(value) else value for value in series]


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "ctrl-z": CLEAN + "\x1a",
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("1234567", "1.234.567"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("48000", '"48,000"'),
    "thousands spaces": GERMAN.replace("1200", "1\u202f200").replace("48000", "48'000"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Cohort study, 2024\nExported: 3 May\n\n" + CLEAN,
    "padded title": "Cohort study;;;\nPeople;4;;\n;;;\n" + GERMAN,
    "group headings": "Outcome,,Background,\n" + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("Bern\n", "Bern\n,,,\n  \n") + ",,,\n\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "delimiter after data only": CLEAN.replace("\n", ",\n").replace("site,", "site"),
    "spaces": CLEAN.replace(",", "\u00a0 , ").replace("Bern", '"Bern" '),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("variant", SAME)
def test_saved_another_way_gives_the_same_frame(read, variant):
    pd.testing.assert_frame_equal(read(SAME[variant]), pd.DataFrame(EXPECTED))


def test_zip_of_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("cohort.csv", CLEAN)
    assert read_table(tmp_path / "a.zip").to_dict("list") == EXPECTED
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(InputError, match="several files"):
        read_table(tmp_path / "a.zip")


def test_floats_are_read_to_the_last_bit(read):
    numbers = np.random.default_rng(1).lognormal(0, 5, 3000).tolist()
    assert read(column(numbers))["x"].tolist() == numbers
    assert read(column(numbers, ";").replace(".", ","))["x"].tolist() == numbers


def test_code_pages(read):
    with pytest.warns(FitWarning, match="Zürich.*--encoding"):
        assert read(CLEAN.encode("cp1252")).to_dict("list") == EXPECTED
    assert read("x,site\n1,Łódź\n".encode("cp1250"), encoding="cp1250")["site"][0] == "Łódź"
    assert list(read(CLEAN.encode("utf-8-sig"), encoding="utf-8")) == list(EXPECTED)
    with pytest.warns(FitWarning, match=r"mix UTF-8 with another encoding \(line 6\)"):
        read(CLEAN.encode() + "2,0,1,Zürich\n".encode("cp1252"))


@pytest.mark.parametrize(
    ("cells", "delimiter", "point", "comma"),
    [
        (["1,234", "2,500"], ",", [1234, 2500], [1.234, 2.5]),
        (["1,234", "2,500"], ";", [1234, 2500], [1.234, 2.5]),
        (["1.234", "2.500"], ";", [1.234, 2.5], [1234, 2500]),
        (["1.234", "950"], ",", [1.234, 950], [1234, 950]),
    ],
)
def test_ambiguous_numbers_stay_text_until_settled(read, cells, delimiter, point, comma):
    content = column(cells, delimiter)
    with pytest.warns(FitWarning, match=re.escape('decimal="," (--decimal ,)')):
        frame = read(content)
    assert frame["x"].tolist() == cells
    assert cells[0] in frame.attrs["unreadable"]["x"]
    assert read(content, decimal=".")["x"].tolist() == point
    assert read(content, decimal=",")["x"].tolist() == comma


def test_a_column_that_proves_its_mark_keeps_it(read):
    assert read(column(["1.234", "0.5"]), decimal=",")["x"].tolist() == [1.234, 0.5]
    assert read(column(["1.234"] * 1500 + ["0.5"], ";"))["x"][0] == 1.234


def test_a_list_such_as_1_2_does_not_turn_points_into_thousands(read):
    with pytest.warns(FitWarning, match="Until then the column is text"):
        read('x,answers\n1.234,"1,2"\n2.345,"2,3"\n')


def test_three_decimals_are_a_point_with_commas_and_a_stated_guess_with_tabs(read):
    assert read(column(["1.234", "2.500"]))["x"].tolist() == [1.234, 2.5]
    with pytest.warns(FitWarning, match="read with a decimal point"):
        assert read(column(["1.234", "2.500"], "\t"))["x"].tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["−1.5", "+2", "1E3", ".5", "Inf"], [-1.5, 2, 1000, 0.5, np.inf]),
        (["$1,200.50", "$3"], [1200.5, 3]),
        (["12,34,567", "1"], [1234567, 1]),
        (["２．５", "1"], [2.5, 1]),
        (["1", "NA", "n/a", ".", "", "#N/A", "NULL", "NaN"], [1] + [None] * 7),
        (["None", "Light", "N/A"], ["None", "Light", None]),
        (["+", "-", "+"], ["+", "-", "+"]),
        (["Y", "n", "y", ""], ["yes", "no", "yes", None]),
        (["WAHR", "FALSCH"], ["yes", "no"]),
        (["F", "M"], ["F", "M"]),
        (["AA", "Aa", "aa"], ["AA", "Aa", "aa"]),
        (["9007199254740993", "9007199254740992", ""], [2**53 + 1, 2**53, None]),
        (["1" * 25, "1" * 24 + "2"], ["1" * 25, "1" * 24 + "2"]),
        (["2020-01-31", ""], [pd.Timestamp("2020-01-31"), None]),
        (["01/02/2020", "2020-13-45"], ["01/02/2020", "2020-13-45"]),
        (["=1+1", "<b>&", "two\nlines"], ["=1+1", "<b>&", "two\nlines"]),
    ],
)
def test_cells(read, cells, expected):
    assert values(read(column(cells))["x"]) == expected


@pytest.mark.parametrize(
    ("cells", "expected", "warning"),
    [
        (["1", "2", "unknown", "-"], [1, 2, None, None], "'unknown', '-' was read as missing"),
        (["a", "?", "b"], ["a", None, "b"], "read as missing"),
        (["45%", "5 %"], [0.45, 0.05], "fractions"),
        (["1.5", "2,5"], [1.5, 2.5], "mixes decimal points and commas"),
        (["new  york", "New York", "New York", "Bern"], ["New York"] * 3 + ["Bern"], "by case"),
    ],
)
def test_cells_read_with_a_warning(read, cells, expected, warning):
    with pytest.warns(FitWarning, match=warning):
        assert values(read(column(cells))["x"]) == expected


def test_a_stray_cell_keeps_its_column_text_and_stands_out(read):
    assert read(column(["7,5", "<5", "1.200", "8"], ";"))["x"].tolist() == [
        "7.5",
        "<5",
        "1200",
        "8",
    ]


def test_two_columns_of_one_name(read):
    content = "age, age ,Age,age_1\n1,2,3,4\n"
    with pytest.raises(InputError, match=r"Columns 1 and 2 .*'age'.*--rename-duplicates"):
        read(content)
    frame = read(content, rename_duplicates=True)
    assert frame.iloc[0].to_dict() == {"age_1_": 1, "age_2": 2, "Age": 3, "age_1": 4}


@pytest.mark.parametrize(
    "content", ['"","t","e"\n"1",5,0\n"2",6,1\n', '"t" "e"\n"1" 5 0\n"2" 6 1\n']
)
def test_row_names_from_r_shift_nothing(read, content):
    assert read(content).to_dict("list") == {"column_1": [1, 2], "t": [5, 6], "e": [0, 1]}


@pytest.mark.parametrize(
    ("footer", "count", "what"),
    [
        ("Total,3,1284717,\n", 1, "a totals row"),
        ("16.875,3,1284717,\n", 1, "a totals row"),
        ("\nMean:,0.75,,\nSource: the registry\n", 2, "a totals row"),
        ("Source: the registry,,,\n", 1, "a note"),
    ],
)
def test_footers(read, footer, count, what):
    with pytest.raises(InputError, match=rf"{what}.*skip_footer={count} \(--skip-footer {count}\)"):
        read(CLEAN + footer)
    assert read(CLEAN + footer, skip_footer=count).to_dict("list") == EXPECTED


def test_rows_that_only_resemble_totals_are_kept(read):
    assert len(read(CLEAN + "16.875,3,1284717,\n", skip_footer=0)) == 5
    assert len(read("surgery,t\ntotal,1\npartial,2\n" + "partial,5\n" * 10 + "total,4\n")) == 13
    assert len(read("a,b\n1,1\n2,0\n3,1\n")) == 3


def test_ragged_rows(read):
    short = CLEAN.replace(",Bern", "")
    with pytest.raises(InputError, match=r"row 3 has 3.*allow_ragged=True \(--allow-ragged\)"):
        read(short)
    assert values(read(short, allow_ragged=True)["site"]) == ["Zürich", None, "Zürich", "Genève"]
    with pytest.raises(InputError, match=r"row 2 has 5.*quotation marks"):
        read(CLEAN.replace("1200", "1,200"), allow_ragged=True)
    with pytest.raises(InputError, match="row 2 has 5"):
        read(CLEAN.replace("1200,Zürich", "1,200,"))
    with pytest.raises(InputError, match="row 30006 has 2"):
        read(CLEAN + "1,1,1,a\n" * 30_000 + "1,1")


def test_stray_quotes_lose_no_rows_in_silence(read):
    with pytest.raises(InputError, match="Row 3 opens a quotation mark"):
        read(CLEAN.replace("Bern", '"Bern'))
    with pytest.warns(FitWarning, match="look like rows"):
        read(CLEAN.replace("Bern", '"Bern').replace("Genève", 'Genève"'))


def test_two_heading_rows(read):
    content = "Follow-up,Died,Pay,Town\n" + CLEAN
    with pytest.raises(InputError, match=r"Rows 1 and 2.*header_row=2 \(--header-row 2\)"):
        read(content)
    assert read(content, header_row=2).to_dict("list") == EXPECTED
    with pytest.warns(FitWarning, match="Row 2 was left out"):
        assert read(content, header_row=1)["Pay"].tolist() == EXPECTED["income"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("site\n", "site\nyears,-,-,\n"),
        CLEAN.replace("Bern\n", "Bern\ntime,event,income,site\n"),
    ],
)
def test_units_and_repeated_headers_are_left_out(read, content):
    with pytest.warns(FitWarning, match="left out"):
        assert read(content).to_dict("list") == EXPECTED


def test_a_first_person_with_nothing_recorded_is_kept(read):
    assert len(read(CLEAN.replace("site\n", "site\nNA,NA,NA,NA\n"))) == 5


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("\n ,\n", {}, "empty"),
        ("a,b\n", {}, "no rows"),
        ("1,2\n3,4\n5,6\n", {}, "--header-row 1"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", {}, "not a table"),
        ("<html><table>", {}, "not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cut short"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"encoding": "hex"}, "not a text encoding"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"delimiter": "::"}, "one character"),
        (CLEAN, {"header_row": 0}, "from 1 up"),
        (CLEAN, {"header_row": 9}, "past the end"),
        (CLEAN, {"skip_footer": 9}, "no rows"),
        (CLEAN, {"sheet": "Data"}, "leave out sheet"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_paths_that_are_not_files(tmp_path):
    for path, message in [(tmp_path / "a", "no such file"), (tmp_path, "folder"), (3, "path")]:
        with pytest.raises(InputError, match=message):
            read_table(path)


def test_the_files_own_spellings_are_recorded(read):
    with pytest.warns(FitWarning, match="by case"):
        frame = read("died,site,arm,t\nJa,Bern,01,1\nnein,Bern,02,2\n,BERN,01,3\n")
    assert frame.attrs["spellings"] == {
        "died": {"Ja": "yes", "nein": "no"},
        "site": {"BERN": "Bern"},
        "arm": {"01": "1", "02": "2"},
    }
    assert read(CLEAN).attrs == {}


@pytest.mark.parametrize(
    "cells",
    [
        ["BB", "Bb", "bb", "not typed"],
        ["AaBb", "AABB", "aabb", "Aabb"],
        ["Aa Bb", "AA bb", "aa BB"],
        ["T/T", "T/t", "t/t", "failed"],
        ["AB/ab", "Ab/aB", "ab/ab"],
        ["CcDEe", "ccDEE", "ccdee"],
        ["BB", "bb"],
        ["A", "a"],
    ],
)
def test_labels_whose_case_is_their_meaning_stay_apart(read, cells):
    assert values(read(column(cells))["x"]) == cells


@pytest.mark.parametrize(
    ("cells", "expected", "warning"),
    [
        (["BB", "Bb", "bb", "Other", "other"], ["BB", "Bb", "bb", "Other", "Other"], "as one"),
        (["I", "II", "ii", "III"], ["I", "II", "II", "III"], "as one"),
        (["AA", "aa", "AG", "GG"], ["AA", "AA", "AG", "GG"], "as one"),
        (["Y", "y", ""], ["Y", "Y", None], "as one"),
        (["BB", "bb", "other"], ["BB", "bb", "other"], "'BB' and 'bb' were kept apart"),
    ],
)
def test_careless_case_beside_labels_like_genotypes(read, cells, expected, warning):
    with pytest.warns(FitWarning, match=warning):
        assert values(read(column(cells))["x"]) == expected


def test_codes_with_leading_zeros_are_categories_and_measurements_numbers(read):
    rows = [f"{k:04},{['17', '01', '02'][k % 3]},{k % 5 + 1:02},{k % 2:02}\n" for k in range(60)]
    frame = read("id,Zentrum,fu_months,died\n" + "".join(rows))
    assert list(frame["Zentrum"].cat.categories) == ["01", "02", "17"]
    assert frame.iloc[1].tolist() == [1, "01", 2, 1]
    with pytest.warns(FitWarning, match=r"leading zeros, as in '00'.*C\(x\)"):
        assert read(column([f"{k % 30:02}" for k in range(60)]))["x"][29] == 29


def test_a_spreadsheets_errors_are_missing_in_any_language(read):
    errors = ["#SPILL!", "#CALC!", "#WERT!", "#¡VALOR!", "#ЗНАЧ!", "#N/D", "#NOM?", "Err:502"]
    assert values(read(column([1, 2, *errors]))["x"]) == [1, 2] + [None] * 8
    assert values(read(column(["#1", "#A", "a"]))["x"]) == ["#1", "#A", "a"]


def test_long_identifiers_keep_their_last_digit_beside_a_gap(read):
    assert int(read(column([2**53 + 1, ""]))["x"][0]) == 2**53 + 1


def test_a_long_cell_is_read(read):
    assert len(read(column(["a", "word " * 40_000 + "end", "b"]))["x"][1]) == 200_003
    assert csv.field_size_limit() == 131_072
