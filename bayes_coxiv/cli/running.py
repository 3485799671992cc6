"""Fit and write: the steps that `fit` and `demo` share."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from bayes_coxiv._errors import InputError, held_back, warn
from bayes_coxiv._estimators import ESTIMATORS, estimator_of
from bayes_coxiv._notes import texts
from bayes_coxiv.cli.folder import REPORT, replacing
from bayes_coxiv.cli.terminal import say
from bayes_coxiv.coxiv import CoxIV, specification_of
from bayes_coxiv.reporting import export
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.results.atomic import write_atomically
from bayes_coxiv.results.export import table_files
from bayes_coxiv.results.loading import write_fit
from bayes_coxiv.results.public import Fitted


class Fits(NamedTuple):
    """The fits that finished, and a sentence on each method that failed."""

    finished: list[Fitted]
    failures: list[str]

    def raise_failures(self) -> None:
        """End the command with an error if a method failed."""
        if self.failures:
            raise InputError(" ".join([*self.failures, "The results are those of the other fits."]))


def fit_each(
    model: CoxIV, methods: Collection[str], seed: int, baseline: str = "piecewise", **sampling: Any
) -> Fits:
    """Fit by each method. `sampling` is for the posteriors, and `baseline` for the others.

    The anchored ones give each of the formula's effects its own equation.

    Doubts about the data are given at once. The fits' own wait for the verdict, which merges them.
    One method's failure does not stop the others. If all fail, the first error is raised.
    """
    warn(texts(specification_of(model).apart_from("weak_instrument")))
    fits, errors = Fits([], []), []
    for estimator in (e for e in ESTIMATORS.values() if e.name in methods):
        say(f"{estimator.doing} (seed {seed})..." if estimator.random else f"{estimator.doing}...")
        options: dict[str, Any] = dict(sampling) if estimator.sampled else {"baseline": baseline}
        if estimator.anchored:
            options["overall"] = False
        try:
            with held_back():
                fits.finished.append(estimator.fit(model, seed, **options))
        except Exception as error:
            errors.append(error)
            fits.failures.append(f"The {estimator.label} fit failed: {_reason(error)}")
    if not fits.finished:
        raise errors[0]
    return fits


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory."
    return f"{type(error).__name__}: {str(error).rstrip('.')}."


def write_results(results: Results, folder: Path, *, overwrite: bool, rows: bool = True) -> None:
    """The saved fits, the tables, the plots and the report."""
    from bayes_coxiv.reporting.page import render
    from bayes_coxiv.reporting.pictures import pictures

    say("Making the report...")
    images = pictures(results)
    files = {f"{name}.png": png for name, png in images.items()}
    files |= table_files(export.tables(results))
    files[REPORT] = render(results, images)
    with replacing(folder, overwrite) as staging:
        for fit in results.given.values():
            path = staging / f"{estimator_of(fit).name}.nc"
            write_fit(fit if rows else fit.without_rows(), path, overwrite=True)
        for name, content in files.items():
            write_atomically(staging / name, content)
    say(f"Wrote {folder / REPORT}, and beside it the fits, tables and plots.")
