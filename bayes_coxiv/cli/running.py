"""Fit and write: the steps that `fit` and `demo` share."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from bayes_coxiv._errors import held_back, warn
from bayes_coxiv._estimators import BY_METHOD, ESTIMATORS
from bayes_coxiv._notes import texts
from bayes_coxiv.cli.folder import REPORT, replacing
from bayes_coxiv.cli.terminal import say
from bayes_coxiv.model import CoxIV, specification_of
from bayes_coxiv.reporting import export
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.results.atomic import write_atomically
from bayes_coxiv.results.loading import write_fit
from bayes_coxiv.results.public import Fitted


def fit_each(
    model: CoxIV, methods: Collection[str], seed: int, baseline: str = "piecewise", **sampling: Any
) -> list[Fitted]:
    """`sampling` is for the posterior, and `baseline` for the others.

    Doubts about the data are given at once. The fits' own wait for the verdict, which merges them.
    """
    warn(texts(specification_of(model).apart_from("weak_instrument")))
    fits = []
    for estimator in (e for e in ESTIMATORS.values() if e.name in methods):
        say(f"{estimator.doing}{f' (seed {seed})' * estimator.random}...")
        options = sampling if estimator.name == "posterior" else {"baseline": baseline}
        with held_back():
            fits.append(estimator.fit(model, seed, **options))
    return fits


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
