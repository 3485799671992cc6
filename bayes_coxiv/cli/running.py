"""Fit, print and write: the steps that `fit` and `demo` share."""

import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import Any

from bayes_coxiv._estimators import BY_METHOD, ESTIMATORS
from bayes_coxiv.cli.folder import REPORT, replacing
from bayes_coxiv.cli.terminal import say
from bayes_coxiv.model import CoxIV
from bayes_coxiv.reporting import export
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.verdict import verdict
from bayes_coxiv.results.atomic import write_atomically
from bayes_coxiv.results.loading import write_fit
from bayes_coxiv.results.public import Fitted


def fit_each(
    model: CoxIV, methods: Collection[str], seed: int, baseline: str = "piecewise", **sampling: Any
) -> list[Fitted]:
    """`sampling` is for the posterior, and `baseline` for the others."""
    fits = []
    for estimator in (e for e in ESTIMATORS.values() if e.name in methods):
        say(f"{estimator.doing}{f' (seed {seed})' * estimator.random}...")
        options = sampling if estimator.name == "posterior" else {"baseline": baseline}
        fits.append(estimator.fit(model, seed, **options))
    return fits


def print_verdict(results: Results) -> None:
    """The main sentence in a paragraph of its own, and then those that qualify it."""
    first, *rest = verdict(results)
    for text in (first, " ".join(rest)):
        print(textwrap.fill(text, 100, break_on_hyphens=False), end="\n\n")


def print_results(results: Results) -> None:
    """The verdict, the model's best fit, the comparison, the effects and the checks."""
    from bayes_coxiv.results.display import as_text

    print_verdict(results)
    shown: list[Any] = [as_text(results.lead.page()), results.estimates]
    by_fit = {results.lead_name: results.effects, "anchored fit": results.anchored_effects}
    for name, table in by_fit.items():
        if table is not None and name != "anchored":
            shown.append(f"From the {name}:\n{table!r}")
    print(*(part for part in (*shown, results.checks) if part is not None), sep="\n\n")


def write_results(results: Results, folder: Path, *, overwrite: bool, rows: bool = True) -> None:
    """The saved fits, the tables, the plots and the report."""
    from bayes_coxiv.reporting.page import render
    from bayes_coxiv.reporting.pictures import pictures

    say("Making the report...")
    images = pictures(results)
    files = {f"{name}.png": png for name, png in images.items()}
    for name, table in export.tables(results).items():
        files |= {f"{name}.csv": export.as_csv(table), f"{name}.json": export.as_json(table)}
    files[REPORT] = render(results, images)
    with replacing(folder, overwrite) as staging:
        for fit in results.given.values():
            path = staging / f"{BY_METHOD[fit.method].name}.nc"
            write_fit(fit if rows else fit.without_rows(), path, overwrite=True)
        for name, content in files.items():
            write_atomically(staging / name, content)
    say(f"Wrote {folder / REPORT}, and beside it the fits, tables and plots.")
