"""Excel, Stata, SPSS, SAS, Parquet and R files give the values that they hold."""

import base64
import csv
import datetime
import decimal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

from bayes_coxiv._errors import FitWarning, InputError
from bayes_coxiv.files import read_table

pytestmark = pytest.mark.filterwarnings("error::bayes_coxiv._errors.FitWarning")

CLEAN = {"time": [1.234, 2.345, None], "event": [1, 0, 1], "site": ["Bern", "Chur", "Bern"]}
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "dta": pyreadstat.write_dta,
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "parquet": lambda frame, path: frame.set_axis([7, 3, 5]).to_parquet(path),
    "rds": lambda frame, path: rdata.write_rds(path, frame.astype({"site": object})),
    "rda": lambda frame, path: rdata.write_rda(path, {"cohort": frame.astype({"site": object})}),
}

# Formats that no test dependency writes, packed with xz. All hold made-up values.
# By R's save(): the data frames `cohort` and `other`, and a function.
WORKSPACE = """
/Td6WFoAAAFpIt42AgAhARwAAAAQz1jM4AXSAftdACkRB1RoEeRuUsqgM8UkXrtrnNeLUzcP1dKbshUqBwT4yAjz6ecVlRE4
JtoguQh9E9WSg4KXhbi658iex3TRF+0TJcaVERh2/De3Z4xKbpsqYcJ61v1VSjWrmFsD+6MXJVm34HtfsNRcjypS2Ntjduxu
aMNhf5CdZ0DnlU4wHzxkP5tuAFyzIkfTLnnD58mMB+BV9CT1x66l30lzX2o9hE4P7SYo/mu2a74Lts18aTM4wcVy5KxKoQUm
cmAIH8PXkifKQtZ2FVolB6QEaYKEyQL4ojHpoIN/VlQxY/hluJLYaDuexuOn1EhlKlAvCJwZXSMt1yna2q3tCIdY88JGhDe8
jJCuscVa1CFcZn8Ybpgr5W7dKXGkhNoaNo7lfUzVqn3dxzEZOr5IZSvJxLHibIj+K5Doo9Ex2wRDBFDJZHNV9+ZZfdk4sEJ7
jnsjPJzdYKbSUBT61zl8ucWYNJIC97L/UnJFj4ygyGGicT+8TMvrvtHmB7CbVI/fC5Wav7nk14rxtRzbeZHTerEzTFurX6zQ
vEgZDLPdjnp8NLhwWgJSH0BqG1D0eJv+ZcXNlNYZN/S0QUTdm9+fh2PLXkdyoTzKPGKXcmX1Du8mV+XR3zngxhg6L2MCVme3
oayIkStN8+sxUydosfahDQVRoPiVPJHcvOYcncas5RT+AAAAbNDTnwABkwTTCwAAZu+TlT4wDYsCAAAAAAFZWg==
"""
# By xlwt: a title, then a table with an error cell, logical cells and dates.
XLS = """
/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj4BX/AnJdAGgzvhyGMHdg9KSEKkAMHHYngvKRhtyIyie64aC3xgQTZ5vNmLlpNRUq
meED08XozNH0Sz/ZqCLxYNmwx+4v1UI+paOKIneBVRFwGzT6D/ujymYAx2HNK6igkTgwCYzLHYse39FHGA104/DYJ4+VKGOm
rUwK6ls6nK/V8ANGtcY3YFqYFEqCx5eWX79ofuY4cKoND/k7tx7JFKeHSazwp/H40Fv4HQxGZJEZZQu5VmygJkk4iVzyLa6f
/PdweAVznRV+uXR+ljV6voG9g6/jg525NlHbcAatCLFa9nlziflrmV8zadAYMWXpVmcSbAUoROm2WnXWC3JQfJ8Vd3M9hTXP
SM4XY6eT4HexfZ7GlGQkDD9J1WkoeQncd/ZUA77RRfk+f+F4V/X+5ya97Q1bLj5l2hM0eMX+7r6Q8IBNlkbLnHqVf8R9dbkA
QAoDg+YpHHREcpP3m+sokQgZz+TYGWBzkS8nbYLdjQTGoBPRWaUp/kqtgdsQBoHS+AY07P4CZpHc8VOQtaQcYCxdIGqB8b5J
mh2gkyhcRf5k+Et2A0QO0CQNKLWQiQtouY+MBDCsIdc7EKch4lWzA5tTfjc+K6OFg4o0KXF7KYMxgBh+sZ7WqAzCPswCRH6R
d2h1VhjZ9LsTc0fc1Aw9IGQdXSgRvcKMe15/h2saHfG4XEUuXfCjqmp0m6/Vkv7GfdNXIgzbmEjHqshAqIH0FW4Brbjs5VNs
cgOMsidRsr0qJw1cIur7iOJdYa5F1Be4hC+xJKGwLJA9DIo65UcqnUcGqkFbY+O/iJxidaPdOxbQhUG5yY74nSF6zFwnMtIi
1RPzkU80bQkAAAAA+ccXQzIuBsYAAY4FgCwAALonAfOxxGf7AgAAAAAEWVo=
"""
# By the readstat command, from a Stata file.
SAS7BDAT = """
/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj4D//ASZdAABsVp1CzvFLONQu8+tepEAstmgmXu20wXP918oMKEQHKQ290L2gk1E/
IYECKf0Rnze8bclcIdvdKek1Zqj87ye8Xl9F37xwJaAWy0wHb0jOaurAhauv1tLkkS5YbIlEXSVJuHYbTZvCHh1tGwiCXQGZ
hoa9AucC55sV+TDgcPPqlFHtCx2Ua3KpqHjyKf5+Wk8FdQKbS7pakxKhs4GuC0Nk66eKwKuwlruF3UbnOwrFH8dpMfC2ezFC
6P1qk/Lxkirx+GjmkMeoV2JrWgat20x4pic84s09uRpUMiCdmMvm2MK0p1StGaVbmvGUWlP+QZlEcviGWSx3l5cbgNTtmHkX
fh+wN1RUnVnKuOumz8g2AxWMbvbfNLlcRkPU5+yhUp8O07aAAAAAANULgFTpieOsAAHCAoCAAQD4pMLwscRn+wIAAAAABFla
"""


def contents(frame):
    return {name: [None if pd.isna(v) else v for v in cells] for name, cells in frame.items()}


def unpack(tmp_path, text):
    (tmp_path / "file").write_bytes(base64.b64decode(text))
    return tmp_path / "file"


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


@pytest.mark.parametrize("extension", WRITERS)
def test_every_format_is_read_by_content_and_refused_when_cut_short(tmp_path, extension):
    path = tmp_path / f"cohort.{extension}"
    WRITERS[extension](pd.DataFrame(CLEAN), path)
    path = path.rename(tmp_path / "misnamed.csv")
    frame = read_table(path).rename(columns=str.lower)
    pd.testing.assert_frame_equal(frame, pd.DataFrame(CLEAN), rtol=1e-12)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 + 1])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


@pytest.mark.parametrize(
    ("extension", "library"), [("xlsx", "python_calamine"), ("dta", "pyreadstat")]
)
def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch, extension, library):
    WRITERS[extension](pd.DataFrame(CLEAN), tmp_path / f"a.{extension}")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match="pip install python-calamine pyreadstat"):
        read_table(tmp_path / f"a.{extension}")


def test_sheets(tmp_path):
    first, second = [["a", "b"], [1, 2], [3, 4]], [["a", "b"], [5, 6], [7, 8]]
    path = workbook(tmp_path, Men=first, Women=second)
    with pytest.raises(InputError, match=r"'Men', 'Women'.*--sheet Men"):
        read_table(path)
    assert read_table(path, sheet=" women")["a"].tolist() == [5, 7]
    with pytest.raises(InputError, match="no sheet named '1'"):
        read_table(path, sheet=1)
    with pytest.warns(FitWarning, match="Sheet 'Data' was read"):
        frame = read_table(workbook(tmp_path, Notes=[["Read me"]], Data=second))
    assert frame["a"].tolist() == [5, 7]


def test_a_sheet_laid_out_by_hand(tmp_path):
    rows = [
        ["Cohort"],
        [],
        [None, " Time ", None, "Died", "Seen"],
        [None, 1.234, None, True, datetime.date(2020, 1, 31)],
        [],
        [None, "2,5", None, False, None],
        [None, "#DIV/0!", None, True, datetime.datetime(2020, 2, 1, 12)],
        ["Total", 3.734],
    ]
    path = workbook(tmp_path, Data=rows)
    with pytest.raises(InputError, match="Row 8 looks like a totals row"):
        read_table(path)
    assert contents(read_table(path, skip_footer=1, decimal=",")) == {
        "Time": [1.234, 2.5, None],
        "Died": [1, 0, 1],
        "Seen": [pd.Timestamp("2020-01-31"), None, pd.Timestamp("2020-02-01 12:00")],
    }


@pytest.mark.parametrize("text", [["1,234", 2.5], ["1.234", "61.313"]])
def test_true_numbers_do_not_settle_ambiguous_text_in_a_sheet(tmp_path, text):
    path = workbook(tmp_path, Data=[["x", "y"], [text[0], 0.5], [text[1], 0.25]])
    with pytest.warns(FitWarning, match="--decimal"):
        assert read_table(path)["x"][0] == text[0]


def test_old_excel(tmp_path):
    assert contents(read_table(unpack(tmp_path, XLS))) == {
        "time": [1.234, None, 3],
        "event": [1, 0, 1],
        "seen": list(pd.date_range("2020-01-03", periods=3)),
    }


def test_sas(tmp_path):
    frame = read_table(unpack(tmp_path, SAS7BDAT))
    assert contents(frame) == {"time": [1.5, None, 3], "site": ["a", "b", "a"]}


def test_a_workspace_saved_by_r(tmp_path):
    path = unpack(tmp_path, WORKSPACE)
    with pytest.raises(InputError, match=r"'cohort', 'other'.*--sheet cohort"):
        read_table(path)
    with pytest.warns(FitWarning, match="'pair' holds a list or a matrix"):
        frame = read_table(path, sheet="cohort")
    assert contents(frame) == {
        "id": [1, 2, 3],
        "time": [1.5, None, 3],
        "died": [True, None, False],
        "arm": ["drug", None, "placebo"],
        "w": [1, 0, 1],
        "town": ["Zürich", None, "Bern"],
        "seen": [pd.Timestamp("2020-01-31"), None, pd.Timestamp("2020-02-02")],
        "stay": [datetime.timedelta(7), datetime.timedelta(14), None],
        "age": [-1, 0, 1],
        "sex": ["female", "male", None],
    }
    assert list(frame["arm"].cat.categories) == ["placebo", "drug"]


def test_an_r_file_without_a_data_frame(tmp_path):
    rdata.write_rds(tmp_path / "a.rds", np.arange(3.0))
    with pytest.raises(InputError, match="no data frame"):
        read_table(tmp_path / "a.rds")


def test_parquet_types(tmp_path):
    table = {
        "dose": [decimal.Decimal("1.10"), None],
        "died": [True, None],
        "arm": pa.DictionaryArray.from_arrays([1, 0], ["placebo ", "drug"]),
        "seen": [datetime.date(2020, 1, 31), None],
        "zip": ["01234", "20000"],
        "age": ["61", "NA"],
        "visits": [[1], [2, 3]],
    }
    pq.write_table(pa.table(table), tmp_path / "a.parquet", row_group_size=1)
    with pytest.warns(FitWarning, match="'visits' holds lists|'age' is stored as text"):
        frame = read_table(tmp_path / "a.parquet")
    assert contents(frame) == {
        "dose": [1.1, None],
        "died": [True, None],
        "arm": ["drug", "placebo"],
        "seen": [pd.Timestamp("2020-01-31"), None],
        "zip": ["01234", "20000"],
        "age": [61, None],
    }


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def labelled(codes, labels, **options):
        path = tmp_path / f"a.{request.param}"
        WRITERS[request.param](
            pd.DataFrame({"x": codes}), path, variable_value_labels={"x": labels}
        )
        return read_table(path, **options)

    return labelled


@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([0, 1, 1], {0: "censored", 1: "died"}, [0, 1, 1]),
        ([0, 1, 1], {0: "No", 1: "Yes", 9: "Unknown"}, [0, 1, 1]),
        ([0, 1, 1], {1: "treated"}, [0, 1, 1]),
        ([1, 2, 2], {1: "Yes", 2: "No"}, ["Yes", "No", "No"]),
        ([1, 2, 9], {1: "a", 2: "b", 9: "Unknown"}, ["a", "b", "Unknown"]),
        ([40, 50], {999: "Refused"}, [40, 50]),
    ],
)
def test_value_labels(labelled, codes, labels, expected):
    assert contents(labelled(codes, labels))["x"] == expected


@pytest.mark.parametrize(
    ("codes", "labels", "expected", "warning"),
    [
        ([0, 1], {0: "Yes", 1: "No"}, ["Yes", "No"], "read by its labels"),
        ([0, 1], {0: "died", 1: "censored"}, [0, 1], "1 means that it happened"),
        ([40, 999, 50], {999: "Refused"}, [40, None, 50], "999 = 'Refused' was read as missing"),
        ([0, 1, 9], {0: "No", 1: "Yes", 9: "Missing"}, [0, 1, None], "read as missing"),
        ([40, 90], {90: "90 or more"}, [40, 90], "only some of its values"),
        ([1, 2], {1: "10", 2: "25.5"}, [10, 25.5], "numbers in its labels"),
        ([1, 2, 3], {1: "a", 2: "b", 3: "a"}, ["a", "b", "a"], "share a label"),
    ],
)
def test_value_labels_read_with_a_warning(labelled, codes, labels, expected, warning):
    with pytest.warns(FitWarning, match=warning):
        assert contents(labelled(codes, labels))["x"] == expected
    assert labelled(codes, labels, keep_codes=True)["x"].tolist() == codes


def test_the_lowest_code_is_the_reference(labelled):
    frame = labelled([3, 1, 2], {1: "never", 2: "former", 3: "current"})
    assert list(frame["x"].cat.categories) == ["never", "former", "current"]
    assert frame.attrs["value_labels"] == {"x": {1: "never", 2: "former", 3: "current"}}


def test_declared_missing_values_and_dates(tmp_path):
    seen = [datetime.date(2020, 1, 31), None, datetime.date(1950, 6, 1)]
    frame = pd.DataFrame({"age": [40, -9, 998], "seen": seen})
    ranges = {"age": [-9, {"lo": 990, "hi": 999}]}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges=ranges)
    frame["age"] = [40, "a", "b"]
    pyreadstat.write_dta(frame, tmp_path / "a.dta", missing_user_values={"age": ["a", "b"]})
    for name in ("a.sav", "a.dta"):
        assert contents(read_table(tmp_path / name)) == {
            "age": [40, None, None],
            "seen": [day and pd.Timestamp(day) for day in seen],
        }


@pytest.mark.parametrize("kind", [*WRITERS, "csv"])
def test_reading_never_silences_the_process(tmp_path, monkeypatch, kind):
    """A filter that one thread sets for a moment can be restored for good by another."""
    table = pd.DataFrame(CLEAN)
    if kind in ("parquet", "rds"):
        table["flag"] = pd.array([True, None, False], "boolean")
        table["arm"] = pd.Categorical(["0", "1", None])
    path = tmp_path / f"a.{kind}"
    if kind == "csv":
        pd.concat([table] * 100).to_csv(path, index=False)
    else:
        WRITERS[kind](table, path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read_table(path)  # This also imports the libraries, which may set filters of their own.
    actions = []
    with monkeypatch.context() as patch:
        for name in ("simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, lambda action, *_, **__: actions.append(action))
        read = read_table(path)
    assert "ignore" not in actions
    if "flag" in table:
        pd.testing.assert_series_equal(read["flag"], table["flag"])
        np.testing.assert_array_equal(read["arm"], [0, 1, np.nan])


def test_reading_in_threads_leaves_the_limits_of_the_process(tmp_path):
    table = pd.concat([pd.DataFrame(CLEAN)] * 300, ignore_index=True)
    table.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    WRITERS["rds"](table, tmp_path / "a.rds")
    before = csv.field_size_limit(), sys.getrecursionlimit()
    with ThreadPoolExecutor(4) as pool:
        paths = sorted([tmp_path / "a.csv", tmp_path / "a.rds"] * 8)
        frames = list(pool.map(lambda path: read_table(path, decimal=","), paths))
    assert (csv.field_size_limit(), sys.getrecursionlimit()) == before
    for frame in frames:
        pd.testing.assert_frame_equal(frame, table)
