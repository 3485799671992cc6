"""`bayes-coxiv demo`: simulated data, where the truth is known."""

import argparse
import math
import textwrap

from bayes_coxiv._errors import held_back
from bayes_coxiv._estimators import ESTIMATORS
from bayes_coxiv.cli.folder import check_folder
from bayes_coxiv.cli.parser import add_folder_arguments
from bayes_coxiv.cli.terminal import say

_PEOPLE, _SEED = 10_000, 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo writes nothing unless it is asked to."""
    add_folder_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Fit scenario 1 every way, and set the estimates beside the truth."""
    folder = check_folder(arguments.output, arguments.overwrite)
    say(f"Simulating {_PEOPLE:,} people. A first run also compiles the likelihood, which is slow.")

    import pandas as pd

    from bayes_coxiv.analysis.comparison import CONDITIONAL, ORDINARY_COX
    from bayes_coxiv.cli import running, screen
    from bayes_coxiv.model import CoxIV
    from bayes_coxiv.reporting.results import Results
    from bayes_coxiv.results.display import Page, as_text
    from bayes_coxiv.simulation.scenarios import FORMULA, NORMAL_SCENARIOS, TRUE_EFFECT, simulate

    data, truth = simulate(1, _PEOPLE, _SEED), math.exp(TRUE_EFFECT)
    story = (
        f"These data are simulated (scenario 1, seed {_SEED}). The true hazard ratio of w is "
        f"{truth:.2f}. People at higher unmeasured risk are more often treated (rho = "
        f"{NORMAL_SCENARIOS[1]['rho']}), and the instrument z moves the treatment alone."
    )
    fits = running.fit_each(CoxIV(FORMULA, data), list(ESTIMATORS)[:4], _SEED)
    results = Results.of(fits.finished, None, None, story, *fits.failures)
    estimates = results.estimates.xs(("hazard", "w"), level=["part", "term"])
    with held_back():  # the instrument contradicts this one, as it should
        naive = CoxIV(FORMULA, data, rho=0.0).fit_mle(interval="wald").summary().iloc[0]
    found = {method: estimates.loc[method] for method in results.fits}
    found |= {"MLE, if no confounding": naive, ORDINARY_COX: estimates.loc[ORDINARY_COX]}
    rows = [("truth", CONDITIONAL, f"{truth:.2f}", "", "")]
    for method, row in found.items():
        ratio, lower, upper = row.filter(like="hazard_ratio")
        kind, covers = CONDITIONAL, "yes" if lower <= truth <= upper else "no"
        if method == ORDINARY_COX:
            kind, covers = "marginal over U", "another kind"
        rows.append((method, kind, f"{ratio:.2f}", f"{lower:.2f} to {upper:.2f}", covers))
    header = ["", "kind of ratio", "hazard ratio", "95% interval", "holds the truth"]
    table = pd.DataFrame(rows, columns=header)
    moral = (
        "A fit that assumes no confounding (rho = 0) is biased, however narrow its interval. The "
        "instrumental-variable fits allow for it, and pay with wider intervals. Ordinary Cox is "
        "confounded too, but it also averages over the unmeasured risk U, which draws a ratio "
        "towards 1. This is one sample; `bayes-coxiv study --n 10000` shows the bias over many."
    )
    screen.print_verdict(results)
    print(
        as_text(
            Page("The truth beside the estimates", textwrap.wrap(story, 100), table, 2, [moral])
        )
    )
    if folder is None:
        say("Add --output DIR for the report and the plots.")
    else:
        running.write_results(results, folder, overwrite=arguments.overwrite)
    fits.raise_failures()
    return 0
