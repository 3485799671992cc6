"""`bayes-coxiv demo`: simulated data, where the truth is known."""

import argparse
import math
import textwrap
from typing import Any

from bayes_coxiv._errors import held_back
from bayes_coxiv._estimators import ESTIMATORS
from bayes_coxiv.cli.folder import check_folder
from bayes_coxiv.cli.parser import add_folder_arguments
from bayes_coxiv.cli.terminal import say

_PEOPLE, _SEED = 10_000, 1
_MORAL = (
    "Ordinary Cox, and a fit that assumes no confounding (rho = 0), are biased, however narrow "
    "their intervals. The instrumental-variable fits allow for it, and pay with wider intervals. A "
    "trial averages over U, which draws its ratio towards 1. This is one sample; `bayes-coxiv "
    "study --n 10000` shows the bias over many."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo writes nothing unless it is asked to."""
    add_folder_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Fit scenario 1 every way, and set the estimates beside the truth."""
    folder = check_folder(arguments.output, arguments.overwrite)
    say(f"Simulating {_PEOPLE:,} people. A first run also compiles the likelihood, which is slow.")

    from bayes_coxiv.cli import running, screen
    from bayes_coxiv.coxiv import CoxIV
    from bayes_coxiv.reporting.results import Results
    from bayes_coxiv.results.display import Page, as_text
    from bayes_coxiv.simulation.scenarios import FORMULA, NORMAL_SCENARIOS, TRUE_EFFECT, simulate

    data, truth = simulate(1, _PEOPLE, _SEED), math.exp(TRUE_EFFECT)
    story = (
        f"These data are simulated (scenario 1, seed {_SEED}). The true hazard ratio of w, given "
        f"the unmeasured risk U, is {truth:.2f}. People at higher risk are more often treated (rho "
        f"= {NORMAL_SCENARIOS[1]['rho']}), and the instrument z moves the treatment alone."
    )
    fits = running.fit_each(CoxIV(FORMULA, data), ESTIMATORS, _SEED)
    results = Results.of(fits.finished, None, None, story, *fits.failures)
    with held_back():  # the instrument contradicts this one, as it should
        naive = CoxIV(FORMULA, data, rho=0.0).fit_mle(interval="wald")
    screen.print_verdict(results)
    lines, table = textwrap.wrap(story, 100), _beside_the_truth(results, naive, truth)
    print(as_text(Page("The truth beside the estimates", lines, table, 1, [_MORAL])))
    if folder is None:
        say("Add --output DIR for the report and the plots.")
    else:
        running.write_results(results, folder, overwrite=arguments.overwrite)
    fits.raise_failures()
    return 0


def _beside_the_truth(results: Any, naive: Any, truth: float) -> Any:
    """A table of each fit's ratio on both scales, and whether its interval holds the truth."""
    import pandas as pd

    from bayes_coxiv.analysis.comparison import ORDINARY_COX
    from bayes_coxiv.analysis.trial.hazard_ratio import trial_hazard_ratio
    from bayes_coxiv.reporting.tables import ratio_text

    fits = dict(sorted(results.fits.items(), key=lambda item: item[1] is not results.headline))
    fits["MLE, if no confounding"] = naive
    rows = [("truth", "", f"{truth:.2f}", "")]
    for name, fit in fits.items():
        trial, given_u = trial_hazard_ratio(fit).iloc[0], fit.summary().iloc[0]
        holds = given_u["hazard_ratio_lower"] <= truth <= given_u["hazard_ratio_upper"]
        rows.append((name, ratio_text(trial), ratio_text(given_u), "yes" if holds else "no"))
    ordinary = results.estimates.loc[("hazard", "w", ORDINARY_COX)]
    rows.append((ORDINARY_COX, ratio_text(ordinary), "", ""))
    return pd.DataFrame(
        rows, columns=["", "as in a trial (95%)", "given U (95%)", "holds the truth"]
    )
