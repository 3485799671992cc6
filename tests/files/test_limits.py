"""Files past a limit are refused before memory is spent, and no bytes give a traceback."""

import gzip
import io
import json
import struct
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from bayes_coxiv._errors import FitWarning, InputError
from bayes_coxiv.columns import limits
from bayes_coxiv.files import read_table

SMALL = pd.DataFrame({"time": [1.5, 2.5, 0.5], "event": [1.0, 0.0, 1.0]})
CAPPED = """
import cProfile, json, resource, sys
import pandas, pyarrow.parquet, pyreadstat, python_calamine, rdata
from bayes_coxiv.files import read_table

read_table(sys.argv[-1])  # so that imports are not counted below
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
cap = int(status["VmData"].split()[0]) * 1024 + 400 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
outcomes = {}
for path in sys.argv[1:]:
    with cProfile.Profile() as profile:
        try:
            outcome = str(read_table(path).shape)
        except ValueError as error:
            outcome = str(error)
    outcomes[path] = outcome, sum(entry.callcount for entry in profile.getstats())
print(json.dumps(outcomes))
"""


def integers(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def r_symbol(name):
    return integers(1, 0x40009, len(name)) + name


def write_oversized(folder):
    """Small files that claim or unpack to far more, with a phrase of the refusal each needs."""
    rows = b"1,2\n" * 2**20
    (folder / "gzip").write_bytes(gzip.compress(rows) * 1500)
    (folder / "rows").write_bytes(b"x\n" + b"1\n" * (limits.MAX_ROWS + 1))
    (folder / "cells").write_bytes(b"x," * 999 + b"x\n" + b"1\n" * 501_000)
    (folder / "cell").write_bytes(b'x\n"' + (b"x" * 999 + b"\n") * 10_001 + b'"\n')
    (folder / "columns").write_bytes(b"x," * 1_000_000)
    (folder / "line").write_bytes(b"x" * (limits.MAX_LINE_LENGTH + 1))
    with (folder / "sparse").open("wb") as file:
        file.truncate(limits.MAX_UNPACKED_BYTES + 1)

    with zipfile.ZipFile(folder / "xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/sharedStrings.xml", rows)
        archive.getinfo("xl/sharedStrings.xml").file_size = 2**30
    book = openpyxl.Workbook()
    book.active.append(["time", "event"])
    for row in range(2, 3000):
        book.active.cell(row, 1 if row < 200 else 16384, 1)
    book.save(folder / "corner")

    zeros = pa.table({"x": np.zeros(2**20, np.int8)})
    with pq.ParquetWriter(folder / "parquet", zeros.schema) as writer:
        for _ in range(20):
            writer.write_table(zeros)
    text = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"x": text}), folder / "dictionary", store_schema=False)

    start = b"X\n" + integers(2, 0x40000, 0x20300)
    (folder / "strings").write_bytes(start + integers(16, 10**9))
    about = integers(2) + r_symbol(b"compact_intseq") + integers(254)
    state = integers(14, 3) + struct.pack(">3d", 2e9, 1, 1)
    (folder / "sequence").write_bytes(start + integers(238) + about + state + integers(254))

    pyreadstat.write_sav(SMALL, folder / "sav")
    content = (folder / "sav").read_bytes()
    (folder / "sav").write_bytes(content[:80] + struct.pack("<i", 19_000_000) + content[84:])
    return {
        "gzip": "200 times its size",
        "rows": "20,000,000 rows",
        "cells": "500,000,000 cells",
        "cell": "a cell is longer than the limit",
        "columns": "50,000 columns",
        "line": "10,000,000 characters",
        "sparse": "4 GiB",
        "xlsx": "200 times its size",
        "corner": "past the limit",
        "parquet": "20,000,000 rows",
        "dictionary": "4 GiB",
        "strings": "20,000,000 rows",
        "sequence": "20,000,000 rows",
        "sav": "200 times its size",
    }


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_oversized_files_are_refused_before_memory_or_work_is_spent(tmp_path):
    expected = write_oversized(tmp_path)
    SMALL.to_csv(tmp_path / "fine", index=False)
    expected["fine"] = "(3, 2)"
    paths = [str(tmp_path / name) for name in expected]
    run = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, timeout=300
    )
    for path in tmp_path.iterdir():
        path.unlink()
    assert run.returncode == 0, run.stderr
    outcomes = json.loads(run.stdout)
    for path, phrase in zip(paths, expected.values(), strict=True):
        message, calls = outcomes[path]
        assert phrase in message
        assert calls < 300_000, path  # fewer than the rows of the long files


def test_the_manual_lists_every_limit():
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            shown = f"{value // 2**30} GiB" if name.endswith("BYTES") else f"{value:,}"
            assert f"| {shown} | `{name}` |" in manual


def test_a_file_at_the_limit_is_read(tmp_path, monkeypatch):
    SMALL.to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    monkeypatch.setattr(limits, "MAX_FILE_CELLS", 6)
    assert read_table(tmp_path / "a.csv")["time"].tolist() == [1.5, 2.5, 0.5]
    monkeypatch.setattr(limits, "MAX_FILE_CELLS", 5)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read_table(tmp_path / "a.csv")


def test_lines_inside_quoted_cells_do_not_count_as_rows(tmp_path, monkeypatch):
    SMALL.assign(note="a\n" * 20).to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.setattr(limits, "MAX_FILE_CELLS", 70)
    assert read_table(tmp_path / "a.csv").shape == (3, 3)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


@pytest.fixture(scope="module")
def samples(scratch):
    frame = SMALL.assign(site=pd.Series(["a", "b", "a"], dtype=object))
    workbook = io.BytesIO()
    frame.to_excel(workbook, index=False, engine="openpyxl")
    samples = [frame.to_csv().encode(), frame.to_parquet(compression=None), workbook.getvalue()]
    for write in (pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport):
        write(frame, scratch)
        samples.append(scratch.read_bytes())
    rdata.write_rds(scratch, frame, compression=None)
    return [*samples, scratch.read_bytes()]


def frame_or_input_error(path, content, **options):
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", FitWarning)
        try:
            frame = read_table(path, **options)
        except InputError:
            return
    assert len(frame) > 0
    assert frame.columns.is_unique
    assert all(name and isinstance(name, str) for name in frame.columns)


QUICK = settings(max_examples=200, deadline=None, database=None)
CELLS = st.sampled_from(
    [
        *("", " ", "a", "A", "1", "0", "-0", "2.5", "2,5", "1,234", "1.234", "1e999", "-inf", "5%"),
        *("$", "NA", "-", "Total", '"', "y", "n", "é", "\0", "\r", "sep=;", "2020-01-01", "9" * 30),
    ]
)
TABLES = st.builds(
    lambda rows, delimiter: "\n".join(map(delimiter.join, rows)).encode(),
    st.integers(1, 4).flatmap(lambda n: st.lists(st.lists(CELLS, min_size=n, max_size=n))),
    st.sampled_from(",;\t "),
)
OPTIONS = st.fixed_dictionaries(
    {"allow_ragged": st.booleans(), "rename_duplicates": st.booleans()},
    optional={
        "decimal": st.sampled_from(".,"),
        "header_row": st.integers(1, 3),
        "skip_footer": st.integers(0, 2),
    },
)


@seed(1)
@QUICK
@given(content=st.binary() | TABLES, options=OPTIONS)
def test_any_bytes_give_a_frame_or_an_input_error(scratch, content, options):
    frame_or_input_error(scratch, content, **options)


@seed(2)
@QUICK
@given(data=st.data(), patch=st.binary(max_size=4), place=st.integers(0, 10_000))
def test_any_damage_gives_a_frame_or_an_input_error(scratch, samples, data, patch, place):
    content = samples[data.draw(st.integers(0, len(samples) - 1))]
    at = place % len(content)
    rest = content[at + len(patch) :] if patch else b""
    frame_or_input_error(scratch, content[:at] + patch + rest)
