"""`bayes-coxiv crossover`: from the file of a trial with crossover to tables and a report."""

import argparse
from pathlib import Path
from typing import Any

from bayes_coxiv._errors import InputError, held_back, warn
from bayes_coxiv.cli.folder import CROSSOVER_FITS, REPORT, check_folder, replacing
from bayes_coxiv.cli.parser import add_folder_arguments, given, number, number_or_prior
from bayes_coxiv.cli.reading import FILE_HELP, add_reading_arguments, read_file
from bayes_coxiv.cli.terminal import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """An absent option is None, and takes the default of the function that it is for."""
    parser.usage = "%(prog)s FILE --formula FORMULA --switch-time COLUMN [options]"
    add = parser.add_argument
    add("file", metavar="FILE", help=FILE_HELP)
    add("--formula", required=True, help='such as "Surv(months, died) ~ [drug ~ arm]"')

    add = parser.add_argument_group("the trial").add_argument
    add("--switch-time", metavar="COLUMN", help="when each changed treatment; blank if never")
    add("--censor-time", metavar="COLUMN", help="when the study would have ended for each")
    add("--id", metavar="COLUMN", help="the column that joins start-stop rows into people")
    add("--missing", choices=["raise", "drop"], help="rows with a missing value (default: raise)")

    add = parser.add_argument_group("fitting").add_argument
    add(
        "--switchers",
        type=number_or_prior,
        default=1.0,
        metavar="SHARE",
        help='the share of the effect that switchers get (default: 1). A prior, such as "Beta(6, '
        '2)", adds a posterior',
    )
    add("--no-recensor", action="store_true", help="keep late events, at the risk of bias")
    add("--resamples", type=int, default=1000, metavar="N", help="for the means (default: 1000)")
    add("--seed", type=int, help="makes the run repeatable (default: drawn, and shown)")

    results = parser.add_argument_group("results")
    add = results.add_argument
    add("--times", nargs="+", type=number, metavar="TIME", help="how far to take restricted means")
    add_folder_arguments(results)
    add("--no-rows", action="store_true", help="save no per-person values")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Fit the trial, print the results, and write them if there is a folder."""
    if arguments.no_rows and arguments.output is None:
        raise InputError("--no-rows needs --output DIR: without it nothing is saved.")
    folder = check_folder(arguments.output, arguments.overwrite, arguments.file)

    # These are slow to import, and neither --help nor a refusal should wait for them.
    from bayes_coxiv.columns.options import is_number, resolve_seed, whole_number
    from bayes_coxiv.crossover.fits import FittedCrossover, inner_fits
    from bayes_coxiv.crossover.report import CrossoverResults
    from bayes_coxiv.crossover.trial import Crossover

    seed = resolve_seed(arguments.seed)
    resamples = whole_number("--resamples", arguments.resamples, least=20)
    options = given(arguments, "switch_time", "censor_time", "id", "missing")
    trial = Crossover(arguments.formula, read_file(arguments), **options)
    recensor, switchers = not arguments.no_recensor, arguments.switchers
    fits: list[FittedCrossover] = []
    with held_back():
        if is_number(switchers):
            fits.append(trial.fit(recensor=recensor, switchers=switchers))
        else:
            fits.append(trial.sample(switchers=switchers, recensor=recensor, random_seed=seed))
            fits.append(trial.fit(recensor=recensor))
    results = CrossoverResults.of(inner_fits(fits), arguments.times, resamples, seed)
    print(results.as_text())
    warn(results.warnings)
    if folder is None:
        say("Add --output DIR for the report, the plots and each person's counterfactual time.")
    else:
        _write(results, fits, folder, arguments)
    return 0


def _write(results: Any, fits: list[Any], folder: Path, arguments: argparse.Namespace) -> None:
    """The saved fits, the tables, the plots and the report."""
    from bayes_coxiv.results.atomic import write_atomically
    from bayes_coxiv.results.export import table_files

    say("Making the report...")
    rows = not arguments.no_rows
    tables = dict(results.analyses.tables)
    if rows and "survival" in tables:
        tables["counterfactual-times"] = fits[-1].counterfactual_times()
    images = results.pictures()
    files = {f"{name}.png": png for name, png in images.items()}
    files |= table_files({n: t.reset_index(allow_duplicates=True) for n, t in tables.items()})
    files[REPORT] = results.page(images)
    with replacing(folder, arguments.overwrite) as staging:
        for name, fit in zip(CROSSOVER_FITS, reversed(fits), strict=False):
            fit.save(staging / name, rows=rows)
        for name, content in files.items():
            write_atomically(staging / name, content)
    say(f"Wrote {folder / REPORT}, and beside it the fits, tables and plots.")
    if rows:
        say("The fits and the counterfactual times hold each person's row. --no-rows omits those.")
