"""`bayes-coxiv scan`: ask one instrument about every outcome in a file."""

import argparse
from pathlib import Path
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.cli.cluster import cluster_at
from bayes_coxiv.cli.fit import add_model_arguments
from bayes_coxiv.cli.folder import check_writable
from bayes_coxiv.cli.parser import given, number
from bayes_coxiv.cli.reading import FILE_HELP, add_reading_arguments, reading_options
from bayes_coxiv.cli.terminal import say
from bayes_coxiv.results.atomic import as_path, write_atomically

_MODEL = (
    *("treatment_model", "missing", "weights", "weight_type", "cluster", "censoring"),
    *("treatment_starts", "instrument_weights"),
)
_TABLES, _PICTURE = ("scan.csv", "scan.json"), "scan.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options, which mirror the arguments of `scan`."""
    parser.usage = "%(prog)s FILE --formula FORMULA [options]"
    add = parser.add_argument
    add("file", metavar="FILE", help=FILE_HELP)
    add(
        "--formula",
        required=True,
        help="such as 'Surv(`{outcome}_years`, `{outcome}`) ~ age + [ldl ~ score]', in single "
        "quotes",
    )
    add("--outcomes", nargs="+", metavar="NAME", help="which to scan (default: all)")
    add("--diagnoses", metavar="FILE", help="a long table with the columns outcome and time")
    add("--id", metavar="COLUMN", help="the column that names the person in both files")
    add("--fdr", type=number, default=0.05, help="the hits' false-discovery rate (default: 0.05)")
    add("--output", metavar="DIR", help="save the results there, and resume from them")
    add("--cores", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    model = parser.add_argument_group("the model")

    def add_if_used(flag: str, **details: Any) -> None:
        if flag.removeprefix("--").replace("-", "_") in _MODEL:
            model.add_argument(flag, **details)

    add_model_arguments(add_if_used)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run or resume the scan, print its smallest p-values, and write its table and plot."""
    folder = None
    if arguments.output is not None:
        folder = as_path(arguments.output)
        _check_folder(folder)

    # These are slow to import, and neither --help nor a refusal should wait for them.
    from bayes_coxiv.plots.drawing.canvas import as_png, offscreen
    from bayes_coxiv.plots.scan import plot_scan
    from bayes_coxiv.scanning.scan import read_input, run_scan
    from bayes_coxiv.scanning.sources import ColumnSource

    formula, options = arguments.formula, given(arguments, *_MODEL)
    cohort = ColumnSource(arguments.file, reading_options(arguments))
    found = read_input(
        formula, cohort, arguments.outcomes, arguments.diagnoses, arguments.id, options
    )
    with cluster_at(arguments.scheduler) as executor:
        result = run_scan(
            formula, found, options, arguments.fdr, folder, arguments.cores, executor, True
        )
    print(result)
    if folder is None:
        say("Add --output DIR to keep the whole table and its plot, and to resume if it stops.")
        return 0
    for name in _TABLES:
        result.export(folder / name)
    with offscreen():
        write_atomically(folder / _PICTURE, as_png(plot_scan(result)))
    say(f"Wrote {folder / _TABLES[0]}, and beside it the plot.")
    return 0


def _check_folder(folder: Path) -> None:
    """Refuse a folder in which the scan would replace files that no scan wrote."""
    from bayes_coxiv.simulation.journal import RECORDS

    check_writable(folder)
    taken = [name for name in (*_TABLES, _PICTURE) if (folder / name).exists()]
    if taken and not (folder / RECORDS).exists():
        raise InputError(f"{folder} has a {taken[0]} that is not a scan's. Use another folder.")
