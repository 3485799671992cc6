"""Dates, durations, identifiers and encodings come out as each format's writer meant them."""

import base64
import decimal
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

import bayes_coxiv as civ
from bayes_coxiv import FitWarning, InputError, read_table

pytestmark = pytest.mark.filterwarnings("error::bayes_coxiv._errors.FitWarning")

# By R's save(), packed with xz: a data frame of made-up values, after a compiled function with
# source references, a raw vector, a promise, a weak reference, a package and the base namespace.
WORKSPACE = """
/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj4BgLBPldACkRB1RoEeRuUsqgM8UkXrtrnNeLUzcP1dKbshUqBwT4yAjz5XAUTH40
zwKH6YZs0jwkJtr/LW1hJRnwVa2Wxw5rbd+Vd33safk8BZ94O6oqHz2piCFQjQ9HwttomWVuiWIaGX9akd/s9NNH55nPatbt
ZZqW7hVLjBQEpElXwkgOaYChj31cl8KpBS9kZMiGvUKXuZrd0H/uDfISd4d7hljby7nW64wfLJkbvwid3nFObeLCLEhx8mQQ
HIeJQailo+AnrYXyHXoT87/wZDN4fTT9zloi7zfc9UhjBwIhCl41DYcCfMP8uIgduIMPCBberuCfitiOWBIBRQ8f2QQjNXjm
OxLBs+wfaVFIvGuc+strAk+bOZwOhrABOFJmwgrhPeZN/PmlFM8MXx37x+gcc/6EsMOaBNk4ojHxvFXfJl6l+n96XyhIrNrF
/z/kxnBquJwy7rgZbqbmwc+2yeq4UW4mpFZ95YRHaZkJS7F2AE4hcd/DIGS05mVUCMw9KpSOaF5PiFFzVrxIPgbacmZ7N4lK
0vXM3Fsatz+nCzGIgJpy5/J1BtLCi3Fu5w4ZeiQY0gxT44O7/O3nERZk+xp1oltyVsZeTrrPTETgGFYL0POYp26egZZr5qIl
0IXlri7lpQG4nb6u1V8UUxKUrEAUXRySg5PfQGHmZX4LTFd/116O6L3oGlmObbYYElYPB+CAy6xq5JWP9ruuW2Dt4tqcdFOe
d0I0iD6rcj5KgSk7Foni3eEMz+tda1sDFIclYYEablgCgJzLFwWC6uAt/chC+MhiN2fraJwMbnSNpkohduw8nAu2XKuOq3SG
iSm/nPDrs9RLYClSSZ3C8C7XgqTS0tQCWtHmSGopJr3tBJvOxnjAFtEfFLwTqiNiiEuJiB1I9OMDlHeTGvRw8evv0mjGBpXR
5f5UEfrFXzlzYjGxwejYXJ9bWnkiNua7h1xnCAcS3lfA2rJEeVm1ZgWtEy8sTHaLsHs3GdmytztWJ8dy9osOyxVoutfGKtdv
1W+d8o/E6jwCa2VGdxa12fRFYB6+xOTQyPRugkn3X1BuSw8qTKzvUG3HviI4j4152Axx0zpUX8MCby5Z1SxqZ//XqrIAH8Wi
MEwvTnI2GCF3gsyOrlTHb9Vt+eM8TRiKl9BLOZzwbrYj7eDwXVWCUHCND8glsrjebJloCLu8OI9KLirE/Qh++79fmmFs97ec
KtHjB4LDIRbPdO2cJ7DMF1nw/FcTCoTecsJLRj40sa2NAtUR5oBi5xBNtdhUmKobSDTIDkTgq8ZwLraGIVKdQ+4nmZdpjftU
lcpnQyXIrgxFjBRdt3MqdPo7i0ioeXATlNOsjv5gfR2jLl+LZrlNi1Dr4PPH00t8KDYUUUhQwC8Zf/eZj7MoQTMZo9nT+Dyg
WpJTPxDRc474kl9WFKCyulRtH2VQ2SIwvCpN8qKLuDXppvVGYkyN/Pg0YK08RsYH1i1GTk34vXlwB8HlDAZ/pnTdDv4qydY3
zO8DBXcIVJDIIFZG0sVT+bOgPnkHBHubep9eUnbknAGGExCLCIZcvQ6KFTLth73Khb4J/KKDdD++WgpzUoI0wQK+NkEHjEE/
zyZVHm4o8SZ70kHfsPP6dk14u0RvunCzkUbaXZfvgKatIl+tb/cUj+RC9AbaEmQ+MkYcqhGdLogAveN3+2Wknzg0RmtEHVAf
1bC2d6OTq1kAAAAAEyDsnia/arcAAZUKjDAAAJ+nqkexxGf7AgAAAAAEWVo=
"""
WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}
HOURS_36 = pd.Timedelta(hours=36)
MOMENT = pd.Timestamp("2020-07-01 12:30")
DAY = MOMENT.normalize()
DAYS = (DAY - pd.Timestamp("1960-01-01")).days
SECONDS = DAYS * 86400 + 45000
SPSS_1960 = 11_903_760_000


def values(series):
    return [None if pd.isna(value) else value for value in series]


@pytest.mark.parametrize(
    ("extension", "displays", "stored", "meant"),
    [
        ("sav", "TIME8 TIME11.2 DTIME11 MTIME8", 129600, HOURS_36),
        ("sav", "DATE11 EDATE10 QYR8 MOYR8 WKYR10", SPSS_1960 + DAYS * 86400, DAY),
        ("sav", "DATETIME20 YMDHMS19", SPSS_1960 + SECONDS, MOMENT),
        ("sav", "F8.2 MONTH3 WKDAY3", 7, 7),
        ("xpt", "TIME8. HHMM5. HOUR4. MMSS8. TOD8. E8601TM8.", 129600, HOURS_36),
        ("xpt", "DATE9. YYMMDD10. MONYY7. WORDDATE18. YYQ6. E8601DA10.", DAYS, DAY),
        ("xpt", "DATETIME20. DTDATE9. E8601DZ20. TOD8.", SECONDS, MOMENT),
        ("xpt", "BEST12. DOLLAR8.", 7, 7),
        ("dta", "%tcHH:MM:SS %tchh:MM_am", 129600_000, HOURS_36),
        ("dta", "%td %tdDD/NN/CCYY %-tdMon_dd,_YY %dD_m_Y", DAYS, DAY),
        ("dta", "%tc %tcCCYY-NN-DD_HH:MM %tcHH:MM", SECONDS * 1000, MOMENT),
        ("dta", "%tw", 60 * 52 + 26, DAY),
        ("dta", "%tm %tmMon_CCYY", 60 * 12 + 6, DAY),
        ("dta", "%tq", 60 * 4 + 2, DAY),
        ("dta", "%th", 60 * 2 + 1, DAY),
        ("dta", "%ty %9.0g", 2020, 2020),
    ],
)
def test_dates_and_durations(tmp_path, extension, displays, stored, meant):
    formats = {f"x{k}": display for k, display in enumerate(displays.split())}
    frame = pd.DataFrame({name: [stored, np.nan] for name in formats}).assign(n=1.0)
    WRITERS[extension](frame, tmp_path / "file", variable_format=formats)
    read = read_table(tmp_path / "file")
    assert {d: values(read[name]) for name, d in formats.items()} == {
        display: [meant, None] for display in formats.values()
    }


def test_statas_floats_are_the_numbers_that_were_typed(tmp_path):
    typed = [6.1, 0.07, None, 123456792]
    pd.DataFrame({"h": typed}, dtype="float32").to_stata(tmp_path / "a.dta", write_index=False)
    assert values(read_table(tmp_path / "a.dta")["h"]) == typed


@pytest.mark.parametrize("extension", WRITERS)
@pytest.mark.parametrize(
    ("encoding", "word"),
    [("latin-1", "Genève"), ("mac_roman", "Genève"), ("sjis", "東京都"), ("iso8859_2", "Łódźek")],
)
def test_any_of_pythons_names_for_an_encoding(tmp_path, extension, encoding, word):
    path, coded = tmp_path / "file", extension != "xpt"
    labels = {"variable_value_labels": {"n": {1: "QQQQQQ", 2: "b"}}} if coded else {}
    WRITERS[extension](pd.DataFrame({"town": ["QQQQQQ", "Bern"], "n": [1, 2]}), path, **labels)
    path.write_bytes(path.read_bytes().replace(b"QQQQQQ", word.encode(encoding)))
    frame = read_table(path, encoding=encoding)
    assert frame.to_dict("list") == {"town": [word, "Bern"], "n": [word, "b"] if coded else [1, 2]}
    with pytest.raises(InputError, match="not in the encoding expected"):
        read_table(path, encoding="us_ascii")


def test_labels_keep_their_spellings_and_their_codes(tmp_path):
    rows = civ.simulate(n=200, random_seed=1)
    labels = {"event": {0: "alive", 1: "died"}, "w": {1: "Nein", 2: "Ja"}}
    pyreadstat.write_sav(rows.assign(w=rows["w"] + 1), tmp_path / "a", variable_value_labels=labels)
    frame = read_table(tmp_path / "a")
    assert frame.attrs["spellings"] == {
        "event": {"alive": "0", "died": "1"},
        "w": {"Nein": "no", "Ja": "yes"},
    }
    assert frame.attrs["value_labels"] == {"w": {1: "no", 2: "yes"}}


@pytest.mark.parametrize(
    ("kind", "first"),
    [
        (pa.int64(), 2**53),
        (pa.int64(), -(2**62)),
        (pa.uint64(), 2**63),
        (pa.decimal128(20), 2**60),
        (pa.decimal128(38), 10**30),
    ],
    ids=str,
)
def test_long_identifiers_stay_apart_beside_a_null(tmp_path, kind, first):
    make = decimal.Decimal if pa.types.is_decimal(kind) else int
    column = pa.array([make(first), make(first + 1), None], kind)
    pq.write_table(pa.table({"id": column}), tmp_path / "a", row_group_size=2)
    read = values(read_table(tmp_path / "a")["id"])
    assert [cell and int(cell) for cell in read] == [first, first + 1, None]


def test_sparks_timestamps_after_2262(tmp_path):
    days = np.array(["9999-12-31", "2020-01-31", "1600-01-01"], "M8[us]")
    pq.write_table(pa.table({"end": days}), tmp_path / "a", use_deprecated_int96_timestamps=True)
    np.testing.assert_array_equal(read_table(tmp_path / "a")["end"], days)


def test_a_crowded_workspace_with_time_zones_and_missing_text(tmp_path):
    (tmp_path / "a").write_bytes(base64.b64decode(WORKSPACE))
    with pytest.warns(FitWarning, match="'local' names no known time zone"):
        frame = read_table(tmp_path / "a")
    assert values(frame["seen"].dt.strftime("%F %R")) == [
        "2020-01-01 00:30",
        "2020-07-01 00:00",
        None,
    ]
    assert (frame["utc"] - frame["seen"])[0] == pd.Timedelta(hours=9)
    assert values(frame["site"]) == ["a", None, None]


def test_a_workspace_of_thousands_of_objects(tmp_path):
    name = b"\0\0\4\2" + b"\0\0\0\1" + b"\0\4\0\x09" + b"\0\0\0\1v"
    content = lzma.decompress(base64.b64decode(WORKSPACE))
    (tmp_path / "a").write_bytes(content[:-4] + (name + b"\0\0\0\xfe") * 3000 + content[-4:])
    with pytest.warns(FitWarning, match="time zone"):
        assert len(read_table(tmp_path / "a")) == 3


def test_zstd(tmp_path):
    path = tmp_path / "a.rds"
    rdata.write_rds(path, pd.DataFrame({"time": [1.5, 2.5]}), compression=None)
    packed = pa.compress(path.read_bytes(), "zstd", asbytes=True)
    path.write_bytes(packed)
    assert read_table(path)["time"].tolist() == [1.5, 2.5]
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)
