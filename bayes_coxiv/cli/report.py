"""`bayes-coxiv report` writes the HTML page again, from saved fits."""

import argparse

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import ESTIMATORS, estimator_of
from bayes_coxiv.cli.folder import REPORT, check_writable
from bayes_coxiv.cli.parser import add_effect_arguments
from bayes_coxiv.cli.terminal import say
from bayes_coxiv.results.atomic import as_path, write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options, which mirror the arguments of `report`."""
    add = parser.add_argument
    add("fits", nargs="+", metavar="FIT", help="saved fits of one model, such as results/*.nc")
    add(
        "--output",
        default=REPORT,
        metavar="PATH",
        help=f"a file ending in .html, or a folder for {REPORT} (default: {REPORT})",
    )
    add("--overwrite", action="store_true", help="replace an earlier page")
    add_effect_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Load the fits and write the page."""
    target = as_path(arguments.output)
    if target.is_dir() or target.suffix.lower() not in (".html", ".htm"):
        target /= REPORT
    check_writable(target.parent)
    if target.exists() and not arguments.overwrite:
        raise InputError(f"{target} exists already. Name another --output, or add --overwrite.")

    page = _page(arguments)
    target.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(target, page, overwrite=arguments.overwrite)
    say(f"Wrote {target}.")
    return 0


def _page(arguments: argparse.Namespace) -> bytes:
    # These are slow to import, and neither --help nor a refusal should wait for them.
    from bayes_coxiv.cli.screen import print_verdict
    from bayes_coxiv.reporting.page import render, standalone_page
    from bayes_coxiv.reporting.pictures import pictures
    from bayes_coxiv.reporting.results import Results
    from bayes_coxiv.results.public import load, require_fit
    from bayes_coxiv.results.standalone import standalone_fits

    loaded = [load(path) for path in arguments.fits]
    if own := standalone_fits(loaded):
        return standalone_page(own, arguments.times, arguments.doses)
    # In the order of `fit`, and not of the shell's *.nc, so that the page comes out the same.
    fits = [require_fit(fit) for fit in loaded]
    fits.sort(key=lambda fit: list(ESTIMATORS).index(estimator_of(fit).name))
    results = Results.of(fits, arguments.times, arguments.doses)
    print_verdict(results)
    return render(results, pictures(results))
