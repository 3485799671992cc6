"""`bayes-coxiv fit`: from a file to tables and a report."""

import argparse
from functools import partial
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import ESTIMATORS
from bayes_coxiv.cli.folder import check_folder
from bayes_coxiv.cli.parser import (
    add_effect_arguments,
    add_folder_arguments,
    count_or_number,
    given,
    number,
    number_or_prior,
)
from bayes_coxiv.cli.reading import FILE_HELP, add_reading_arguments, read_file
from bayes_coxiv.cli.terminal import say

_MODEL = (
    *("rho", "sigma", "treatment_model", "copula", "effect_breaks", "censoring"),
    *("treatment_starts", "missing", "weights", "weight_type", "cluster", "id"),
    *("direct_effect", "instrument_weights"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """An absent option is None, and takes the default of the function that it is for."""
    parser.usage = "%(prog)s FILE --formula FORMULA [options]"
    add = parser.add_argument
    add("file", metavar="FILE", help=FILE_HELP)
    add("--formula", required=True, help='such as "Surv(time, event) ~ age + [treated ~ offer]"')
    add_model_arguments(parser.add_argument_group("the model").add_argument)
    _add_fitting_arguments(parser.add_argument_group("fitting").add_argument)
    results = parser.add_argument_group("results")
    add_effect_arguments(results)
    add_folder_arguments(results)
    results.add_argument("--full", action="store_true", help="print every table, not one screen")
    results.add_argument("--no-rows", action="store_true", help="save no per-person values")
    add_reading_arguments(parser)


def add_model_arguments(add: Any) -> None:
    """Call `add` with each of the flags of `CoxIV`."""
    add(
        "--rho",
        type=number_or_prior,
        help='the confounding correlation: a number, or a prior (default: "Beta(2, 2)"); '
        'by cause, as in "relapse=0.3; death=Beta(2, 2)"',
    )
    add(
        "--sigma",
        type=number_or_prior,
        help="the confounder's SD, or a prior (default: 1, and in the anchored posterior "
        '"LogNormal(0, 0.5)")',
    )
    add(
        "--prior",
        action="append",
        metavar="PART[:TERM]=PRIOR",
        help='such as "hazard:age=Normal(0, 0.1)"; may be repeated',
    )
    add(
        "--intervals",
        nargs="+",
        type=count_or_number,
        metavar="N",
        help="the number of baseline intervals, or their cuts; write a lone cut as 365.0",
    )
    add(
        "--treatment-model",
        metavar="KIND",
        help="probit, logit, continuous, ordinal, lognormal or tobit (default: auto, which is "
        "probit for 0/1)",
    )
    add("--copula", metavar="NAME", help="gaussian (the default), frank, clayton or gumbel")
    add("--id", metavar="COLUMN", help="the column that joins start-stop rows into people")
    add("--missing", choices=["raise", "drop"], help="rows with a missing value (default: raise)")
    add("--weights", metavar="COLUMN", help="a column of weights; needs --weight-type")
    add("--weight-type", choices=["frequency", "sampling"], help="what the weights mean")
    add("--cluster", metavar="COLUMN", help="a column of clusters, for sandwich standard errors")
    add(
        "--effect-breaks",
        nargs="+",
        type=number,
        metavar="TIME",
        help="times at which the treatment's hazard ratio may change",
    )
    add(
        "--censoring",
        choices=["by treatment", "independent"],
        metavar="KIND",
        help='"by treatment" (the default) lets loss to follow-up depend on the treatment; use '
        "independent if people could start it during follow-up",
    )
    add(
        "--treatment-starts",
        choices=["before entry", "entry"],
        metavar="WHEN",
        help='with delayed entry: "before entry" (the default), as for a gene, or entry, for a '
        "drug that is begun then",
    )
    add(
        "--direct-effect",
        type=number_or_prior,
        metavar="EFFECT",
        help="the instrument's own log hazard ratio: a number, a prior or shrink; by instrument, "
        'as in "g1=0.05; g2=Normal(0, 0.1)"',
    )
    add(
        "--instrument-weights",
        type=number_or_prior,
        metavar="WEIGHTS",
        help='join the instruments into one score, as in "g1=0.11; g2=-0.04"',
    )


def _add_fitting_arguments(add: Any) -> None:
    add(
        "--method",
        action="append",
        choices=list(ESTIMATORS),
        help="may be repeated (default: all that the design allows)",
    )
    add(
        "--baseline",
        choices=["piecewise", "breslow"],
        default="piecewise",
        help="the baseline hazard of the point fits (default: piecewise)",
    )
    add("--seed", type=int, help="makes the run repeatable (default: drawn, and shown)")
    add("--draws", type=int, metavar="N", help="posterior draws per chain (default: 1000)")
    add("--tune", type=int, metavar="N", help="warm-up steps per chain (default: 250)")
    add("--chains", type=int, metavar="N", help="the number of chains (default: 4)")
    add("--cores", type=int, metavar="N", help="threads for sampling (default: all)")
    add(
        "--laplace",
        action="store_const",
        const=True,
        help="for large data: a Laplace approximation with importance resampling, and no chains",
    )


def run(arguments: argparse.Namespace) -> int:
    """Check everything that can be checked, and only then fit."""
    if arguments.no_rows and arguments.output is None:
        raise InputError("--no-rows needs --output DIR: without it nothing is saved.")
    folder = check_folder(arguments.output, arguments.overwrite, arguments.file)
    priors, cuts = _priors(arguments.prior or [], arguments.formula), arguments.intervals

    from bayes_coxiv.columns.options import resolve_seed
    from bayes_coxiv.design.needed import needed_columns

    seed = resolve_seed(arguments.seed)
    others = given(arguments, "weights", "cluster", "id").values()
    choose = partial(needed_columns, arguments.formula, list(others))
    data = read_file(arguments, choose)

    from bayes_coxiv.cli import plan, running, screen
    from bayes_coxiv.coxiv import CoxIV, specification_of
    from bayes_coxiv.reporting.results import Results, check_request

    model = CoxIV(
        arguments.formula,
        data,
        priors=priors,
        intervals=cuts[0] if cuts and len(cuts) == 1 and isinstance(cuts[0], int) else cuts,
        **given(arguments, *_MODEL),
    )
    del data  # the model has its own copy of the columns that it uses
    specification_of(model).design.source.table = None
    check_request(specification_of(model), arguments.times, arguments.doses)
    methods, notes = plan.choose_methods(specification_of(model), arguments)
    for note in notes:
        say(note)
    sampling = given(arguments, "draws", "tune", "chains", "cores")
    sampling["method"] = "laplace" if arguments.laplace else "auto"
    fits = running.fit_each(model, methods, seed, arguments.baseline, **sampling)
    results = Results.of(fits.finished, arguments.times, arguments.doses, *fits.failures)
    screen.print_verdict(results)
    (screen.print_in_full if arguments.full else screen.print_screen)(results)
    if folder is None and not arguments.full:
        say("Add --output DIR for the report, or --full to print every table.")
    if folder is not None:
        rows = not arguments.no_rows
        running.write_results(results, folder, overwrite=arguments.overwrite, rows=rows)
        if rows:
            say("The saved fits hold each person's row. --no-rows leaves those out.")
    fits.raise_failures()
    return 0


def _priors(texts: list[str], formula: str) -> dict[Any, str]:
    """A term may hold `:` and `=`, and a prior may hold `=`, but only inside its one bracket."""
    priors: dict[Any, str] = {}
    for text in texts:
        head, bracket, tail = (
            text.rpartition("(") if text.rstrip().endswith(")") else (text, "", "")
        )
        key, equals, family = head.rpartition("=")
        part, colon, term = (word.strip() for word in key.partition(":"))
        if key.startswith("hazard: ") and formula.lstrip().startswith(
            ("Competing", "IllnessDeath")
        ):
            cause, colon, term = (word.strip() for word in term.partition(":"))
            part = f"hazard: {cause}"
        if not equals:
            raise InputError(
                f'Write --prior as PART=PRIOR or PART:TERM=PRIOR, such as "hazard:age=Normal(0, '
                f'0.1)"; got {text!r}.'
            )
        label = (part, term) if colon else part
        if label in priors:
            raise InputError(f"--prior is given twice for {key}.")
        priors[label] = f"{family}{bracket}{tail}".strip()
    return priors
