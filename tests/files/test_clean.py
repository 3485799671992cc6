"""The quick reader gives what the careful one gives, or leaves the file to it."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_coxiv as civ
from bayes_coxiv.design.needed import needed_columns
from bayes_coxiv.files import frame
from bayes_coxiv.files.delimited import clean
from bayes_coxiv.files.delimited.clean_cells import NotCleanError, Splitter
from bayes_coxiv.files.options import Options

rng = np.random.default_rng(1)
TABLE = pd.DataFrame(
    {
        "time": rng.exponential(size=400).round(5),
        "event": rng.integers(0, 2, 400),
        "site": rng.choice(["north", "south", "São Paulo"], 400),
        "dose": np.where(rng.uniform(size=400) < 0.1, np.nan, rng.integers(0, 90, 400)),
        "day": (pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(400), "D")).astype(str),
    }
)
LINES = TABLE.to_csv(index=False, lineterminator="\n").splitlines()
CELLS = [
    "",
    " ",
    "NA",
    "n/a",
    ".",
    "-",
    "007",
    "1,5",
    '"1,5"',
    '"1,500"',
    "1.500",
    "1e3",
    "inf",
    "0x1F",
]
CELLS += [
    "+3",
    " 4",
    "4 ",
    "TRUE",
    "North",
    "north ",
    '"a""b"',
    'a"b',
    '"',
    "#DIV/0!",
    "<0.1",
    "5%",
]
CELLS += [
    "9007199254740993",
    "1_000",
    "٣",
    "\x00",
    "\r",
    '"a\nb"',
    "nan",
    "NAN",
    "-0",
    "-007",
    "2020-13-01",
]
CELLS += [' "a,b"', '"a"b', '"a', '"NA"', '"007"', "\x1a", "\ufeff1", "1e400", "1.", "0e0"]
ROWS = [
    "",
    ",,,,",
    LINES[0],
    "Total,200,,,",
    "1,1",
    "1,1,a,1,2020-01-01,9",
    "Source: the registry,,,,",
]


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return civ.read_table(path, **options), [str(w.message) for w in said]
        except civ.InputError as error:
            return pd.DataFrame(), [str(error)]


def assert_both_ways_agree(path, **options):
    quick = outcome(path, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clean, "read", lambda *_: None)
        careful = outcome(path, **options)
    pd.testing.assert_frame_equal(quick[0], careful[0], check_exact=True)
    assert (quick[1], quick[0].attrs) == (careful[1], careful[0].attrs)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_clean_file_takes_the_quick_way(tmp_path, delimiter, ending):
    content = TABLE.to_csv(index=False, sep=delimiter, lineterminator=ending).encode()
    assert clean.read(io.BytesIO(content), Options()) is not None
    (path := tmp_path / "a.csv").write_bytes(content)
    assert_both_ways_agree(path)
    read = civ.read_table(path)
    pd.testing.assert_frame_equal(read.iloc[:, :4], TABLE.iloc[:, :4], check_dtype=False)
    read.loc[0, "time"] = 5.0  # and its memory is the user's own


@pytest.mark.parametrize(("first", "last"), [("", ","), (",", ""), ("", ",NA"), ("", ", ")])
def test_an_empty_column(tmp_path, first, last):
    (path := tmp_path / "a.csv").write_text(
        "".join(f"{first}{line}{last}\n" for line in LINES), "utf-8"
    )
    assert_both_ways_agree(path)


@settings(max_examples=150)
@given(
    st.sampled_from([1, 300, 399, 400]),
    st.sampled_from(ROWS) | st.tuples(st.integers(0, 4), st.sampled_from(CELLS)),
    st.sampled_from([None, ["time", "event"], ["dose", "site"]]),
    st.sampled_from([700, 5000, 2**20]),
)
def test_a_surprise_anywhere_is_read_as_the_careful_reader_would(
    tmp_path_factory, row, surprise, columns, piece
):
    lines, cells = list(LINES), LINES[row].split(",")
    if isinstance(surprise, tuple):
        cells[surprise[0]] = surprise[1]
    lines[row] = ",".join(cells) if isinstance(surprise, tuple) else surprise
    (path := tmp_path_factory.getbasetemp() / "surprise.csv").write_bytes(
        "\n".join([*lines, ""]).encode()
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clean, "_LARGEST_PIECE", piece)
        assert_both_ways_agree(path, columns=columns)


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*'"",,\n\r a1', '"a,b"', '""', "\r\n", "x" * 61]), max_size=14),
    st.sampled_from([[0], [1, 0]]),
)
def test_cells_are_those_of_the_standard_library_or_left_to_it(parts, wanted):
    text = "".join(parts)
    rows = list(csv.reader(io.StringIO(f"{text}\n", newline=None), skipinitialspace=True))
    width = max(len(rows[0]), 2)
    try:
        columns = Splitter(width, ",", wanted).split(text.encode(), text.count("\n") + 1)
    except (NotCleanError, pa.ArrowInvalid):
        assert '"' in text or "\r" in text or {len(row) for row in rows} != {width}
    else:
        rows = [row or [""] * width for row in rows]
        assert {len(row) for row in rows} == {width}
        for at, column in zip(wanted, columns, strict=True):
            found = [(cell or b"").decode().strip() for cell in column.to_pylist()]
            assert found == [row[at].strip() for row in rows]


@pytest.mark.parametrize("last", [b"Z\xfcrich", b'"never closed', b' "a,b"', b"a\rb"])
def test_a_surprise_in_a_column_that_is_not_read_is_noticed(tmp_path, last):
    lines = [line.encode() for line in LINES]
    lines[300] = lines[300].rsplit(b",", 1)[0] + b"," + last
    (path := tmp_path / "a.csv").write_bytes(b"\n".join(lines))
    assert_both_ways_agree(path, columns=["time", "site"])


def test_a_line_past_the_limit_is_refused_inside_a_large_piece(tmp_path, monkeypatch):
    lines = list(LINES)
    lines[300] += "x" * 10_000_000
    (path := tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
    monkeypatch.setattr(clean, "_SMALLEST_PIECE", 2**24)
    with pytest.raises(civ.InputError, match="line is longer than the limit"):
        civ.read_table(path, columns=["time"])


def test_a_repeated_header_of_numbers_is_no_person(tmp_path):
    lines = ["time,event,site,2020,day", *LINES[1:]]
    lines[300] = lines[0]
    (path := tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
    with pytest.warns(civ.FitWarning, match="repeat the column names"):
        assert len(civ.read_table(path, columns=["2020"])) == 399


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_pieces_that_differ_make_one_column(tmp_path, monkeypatch, quoting):
    """A column turns fractional, long or empty far down, and labels first appear there."""
    late = np.arange(400) > 350
    table = TABLE.assign(
        event=np.where(late, 12, TABLE.event),
        age=[str(age) for age in [*range(20, 400), *np.arange(20) + 0.5]],
        flag=np.where(late, "NA", "1"),
        site=np.where(late, "Leeds, West", TABLE.site),
        day=TABLE.day.where(~late),
    )
    table.to_csv(path := tmp_path / "a.csv", index=False, quoting=quoting, lineterminator="\r\n")
    monkeypatch.setattr(clean, "_LARGEST_PIECE", 500)
    assert clean.read(io.BytesIO(path.read_bytes()), Options()) is not None
    assert_both_ways_agree(path)
    read, expected = civ.read_table(path), pd.read_csv(path)
    pd.testing.assert_frame_equal(read.drop(columns="day"), expected.drop(columns="day"))


def test_a_parquet_files_columns_can_be_changed(tmp_path):
    table = TABLE.iloc[:, :4].assign(small=np.arange(400, dtype=np.int16), twin=TABLE.time)
    table.to_parquet(path := tmp_path / "a.parquet", row_group_size=150)
    read = civ.read_table(path)
    for either in (read, table):
        either.loc[0, ["time", "small"]] = 5
    pd.testing.assert_frame_equal(read, table)


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx"])
def test_columns_are_those_of_the_whole_table_in_the_order_asked(tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    getattr(TABLE, f"to_{kind.replace('xlsx', 'excel')}")(path, index=False)
    wanted = ["site", "time"]
    pd.testing.assert_frame_equal(
        civ.read_table(path, columns=wanted), civ.read_table(path)[wanted]
    )
    with pytest.raises(civ.InputError, match="'event'"):
        civ.read_table(path, columns=["evnt"])
    with pytest.raises(civ.InputError, match="list of names"):
        civ.read_table(path, columns="time")


def test_the_command_reads_what_its_formula_and_checks_need():
    names = ["notes", "time", "status", "age", "w", "z", "patient_id", "site", "other"]
    formula = "Surv(time, status == 2) ~ log(age) + [w ~ z]"
    assert needed_columns(formula, ["site"], names) == names[1:-1]
    assert needed_columns(formula.replace("age", "aeg"), [], names) is None


@settings(max_examples=100)
@given(
    st.sampled_from(["P{:04d}", "id_{}", "Pat-{}", "e{}", "{}a", "é{}"]),
    st.sampled_from([None, "p0001", "ID_1", "P0002", "NA", "", " P7", "P 7", "inf", "7", "E+5"]),
    st.sampled_from(["csv", "parquet"]),
)
def test_identifiers_are_read_as_any_labels_are(tmp_path_factory, pattern, last, kind):
    table = TABLE.assign(id=[*map(pattern.format, range(399)), last])
    path = tmp_path_factory.getbasetemp() / f"ids.{kind}"
    getattr(table, f"to_{kind}")(path, index=False)
    quick = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clean, "read", lambda *_: None)
        patch.setattr(frame, "read_identifiers", lambda _: None)
        careful = outcome(path)
    pd.testing.assert_frame_equal(quick[0], careful[0])
    assert (quick[1], quick[0].attrs) == (careful[1], careful[0].attrs)
