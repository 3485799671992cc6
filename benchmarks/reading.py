"""`read_table` against pandas: a long cohort, records that are half text, and a wide table.

Each read is a fresh process. Memory is its peak beyond what the imports and a tiny file take.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import bayes_coxiv as civ
from benchmarks.measuring import RUNS, peak_gigabytes, run_python, show, show_ratio, timed

WANTED = [f"c{k}" for k in range(0, 5000, 250)]


def long(rows: int) -> pa.Table:
    """A cohort with numbers, flags and labels."""
    rng = np.random.default_rng(1)
    return pa.table(
        {
            "time": rng.exponential(2, rows).round(5),
            "event": rng.integers(0, 2, rows),
            "w": rng.integers(0, 2, rows),
            "x": rng.normal(size=rows).round(5),
            "z": rng.gamma(2, 0.5, rows).round(5),
            "site": pa.array(["north", "south", "east"]).take(rng.integers(0, 3, rows)),
        }
    )


def records(rows: int) -> pa.Table:
    """An export with an identifier, a date and gaps."""
    rng, table = np.random.default_rng(1), long(rows).drop_columns(["z", "w"])
    more = {
        "id": pd.Series(np.arange(rows)).map("P{:08d}".format),
        "day": (np.datetime64("2010-01-01") + rng.integers(0, 3000, rows)).astype(str),
        "sex": rng.choice(["F", "M"], rows),
        "bmi": pa.array(rng.normal(25, 3, rows).round(1), mask=rng.uniform(size=rows) < 0.1),
    }
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | more)


def wide(rows: int) -> pa.Table:
    """5,000 columns of numbers."""
    rng = np.random.default_rng(1)
    return pa.table({f"c{k}": rng.normal(size=rows).round(4) for k in range(5000)})


def measure(reader: str, path: str, tiny: str) -> dict[str, float]:
    """The reader is "ours" or "pandas", and with "-some" it reads only `WANTED`."""
    read, option = (civ.read_table, "columns")
    if reader.startswith("pandas"):
        read, option = (
            (pd.read_csv, "usecols") if path.endswith("csv") else (pd.read_parquet, option)
        )
    read(tiny)
    before = peak_gigabytes()
    seconds = timed(read, path, **({option: WANTED} if reader.endswith("-some") else {}))[0]
    return {"time": seconds, "memory": peak_gigabytes() - before}


def main() -> None:
    tables = {
        "tiny": long(1000),
        "long": long(5_000_000),
        "records": records(2_000_000),
        "wide": wide(5000),
    }
    pairs = [
        ("long", "ours", "pandas"),
        ("records", "ours", "pandas"),
        ("wide", "ours", "pandas"),
        ("wide", "ours-some", "pandas-some"),
        ("wide", "ours-some", "ours"),
    ]
    for kind, write in (("csv", pyarrow.csv.write_csv), ("parquet", pyarrow.parquet.write_table)):
        with tempfile.TemporaryDirectory() as folder:
            paths = {name: str(Path(folder, f"{name}.{kind}")) for name in tables}
            for name, table in tables.items():
                write(table, paths[name])
            for name, *readers in pairs:
                runs = [
                    [
                        json.loads(run_python("-m", __name__, r, paths[name], paths["tiny"]))
                        for r in readers
                    ]
                    for _ in range(2 * RUNS - 1)
                ]
                for key, unit in (("time", "s"), ("memory", "GB")):
                    first, second = ([run[side][key] for run in runs] for side in (0, 1))
                    show(f"{kind}, {name}, {readers[0]}: {key}", first, unit)
                    show_ratio(f"    over {readers[1]}", first, second)


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
