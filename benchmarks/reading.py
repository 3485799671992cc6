"""Whether reading is linear: time and peak memory for 5,000,000 rows against 500,000.

Run `python benchmarks/reading.py` on a quiet machine with Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

FORMATS = ("csv", "parquet")


def write(path: Path, rows: int) -> None:
    """Write a simulated cohort with numbers, flags and labels."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    random = np.random.default_rng(1)
    table = pa.table(
        {
            "time": random.exponential(2, rows).round(5),
            "event": random.integers(0, 2, rows),
            "w": random.integers(0, 2, rows),
            "x": random.normal(size=rows).round(5),
            "z": random.gamma(2, 0.5, rows).round(5),
            "site": pa.array(["north", "south", "east"]).take(random.integers(0, 3, rows)),
        }
    )
    (pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table)(table, path)


def measure(path: Path, warm_up: Path) -> tuple[float, float]:
    """Seconds, and MiB of peak memory beyond what the imports and a tiny file take."""
    from bayes_coxiv.data.files import read_table

    def peak() -> float:
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

    read_table(warm_up)
    before, start = peak(), time.perf_counter()
    read_table(path)
    return time.perf_counter() - start, peak() - before


def in_fresh_process(function: Any, *arguments: Any) -> Any:
    """Call a function in a new process. This one stays small, as a child inherits its peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def spread(values: list[float]) -> str:
    """The median, with the range."""
    return f"{median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def main(rows: int = 5_000_000, runs: int = 3) -> None:
    """Print each size's cost and the ratios, which are near 10 if reading is linear."""
    sizes = (rows // 10, rows)
    print(f"read_table, 6 columns: median (range) of {runs} fresh processes")
    with tempfile.TemporaryDirectory() as folder:
        for extension in FORMATS:
            paths = {size: Path(folder, f"{size}.{extension}") for size in (100, *sizes)}
            for size, path in paths.items():
                in_fresh_process(write, path, size)
            # The sizes take turns, so that a drift in the machine's speed touches both.
            pairs = [
                [in_fresh_process(measure, paths[size], paths[100]) for size in sizes]
                for _ in range(runs)
            ]
            for at, quantity in enumerate(("time, s", "peak memory, MiB")):
                small, large = ([pair[side][at] for pair in pairs] for side in (0, 1))
                ratios = [b / a if a else float("inf") for a, b in zip(small, large, strict=True)]
                print(
                    f"{extension:8}{quantity:18}{sizes[0]:,} rows {spread(small)}; "
                    f"{sizes[1]:,} rows {spread(large)}; ratio {spread(ratios)}"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000, help="rows in the larger file")
    parser.add_argument("--runs", type=int, default=3)
    main(**vars(parser.parse_args()))
