"""The conditional hazard ratio moves with the assumed σ; population effects move less."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayes_coxiv._errors import InputError, collected, warn
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.effects.population_effects import effects
from bayes_coxiv.analysis.inputs import effect_position, hazard_names, read_numbers
from bayes_coxiv.analysis.sensitivity.refits import Refitted, own_doubts, refit_mle, run_all
from bayes_coxiv.columns.options import between, interval_level
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.results.display import Page

_INCIDENCE = "incidence_difference"


@dataclass(frozen=True, eq=False, repr=False)
class SigmaSensitivity(Refitted):
    """The result of `sigma_sensitivity`.

    Attributes:
        term: The hazard term that the rows are about.
        time: When the population effects are taken.
        level: The intervals' probability.
    """

    term: str
    time: float
    level: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """By σ: the columns of a fit's summary, then the population effects.

        Those are `survival_difference` and `rmst_difference`, each with `_lower` and `_upper`.
        `rho` and `log_likelihood` are each fit's own. With several causes there is the
        `incidence_difference` of the term's cause too.
        """
        return self._table.copy()

    def _page(self) -> Page:
        table = self._table.reset_index()
        quantity = _INCIDENCE if _INCIDENCE in table else "survival_difference"
        shown = ["sigma", "rho"]
        shown += [f"{n}{s}" for n in ("hazard_ratio", quantity) for s in ("", "_lower", "_upper")]
        names = ["sigma", "rho", "hazard ratio given U", "lower", "upper"]
        names += [f"{quantity.replace('_', ' ')} at {self.time:.4g}", "lower", "upper"]
        title = f"Sensitivity to sigma: effect of {self.term}, {100 * self.level:g}% intervals"
        return Page(title, (), table[shown].set_axis(names, axis=1), 0, self.notes, self.warnings)


@busy("Trying other values of sigma")
def sigma_sensitivity(
    model: Any,
    sigmas: Any = (0.3, 0.5, 1.0, 1.5, 2.0),
    *,
    time: float | None = None,
    term: str | None = None,
    doses: tuple[float, float] | None = None,
    level: float = 0.95,
    baseline: str = "piecewise",
    executor: Executor | None = None,
    progressbar: bool = True,
) -> SigmaSensitivity:
    """The exact MLE at each of several fixed σ, with its population effect beside it.

    Args:
        model: A model, or a fit of one. Its own `sigma` is set aside.
        sigmas: The values of σ.
        time: When to take the population effects; by default the median event time.
        term: The hazard term to follow; by default the treatment (in its first period).
        doses: As for `effects`.
        level: The intervals' probability.
        baseline: "piecewise" or "breslow".
        executor: Where to run the fits; by default here, one after another.
        progressbar: Whether to show progress.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> found = civ.sigma_sensitivity(model, [1, 1.5], time=0.5, progressbar=False)
        >>> list(found.summary().index)
        [1.0, 1.5]
    """
    spec = specification_of(model)
    level = interval_level(level)
    position = effect_position(spec.layout, term)
    values = [
        between("Each sigma", s, 0) for s in read_numbers("sigmas", sigmas, "[0.5, 1, 2]").tolist()
    ]
    if time is None:
        times = spec.design.people.event_quantiles([0.5])
    else:
        times = read_numbers("time", time, "365")
    if len(times) != 1 or times[0] < 0:
        raise InputError(f"time must be one number, and not negative; got {time!r}.")
    fits = run_all(
        refit_mle, [(replace(spec, sigma=s), baseline) for s in values], executor, progressbar
    )
    rows = []
    doubts = list(spec.layout.warnings)
    for sigma, fit in zip(values, fits, strict=True):
        # The fit's warnings are given in full below, so its effects need not point to them.
        unwarned = replace(fit, notes=tuple(note for note in fit.notes if not note.severity))
        with collected() as raised:
            population = effects(unwarned, times, level=level, doses=doses)
        doubts += [text for text in raised if text not in doubts]
        doubts += [f"With sigma = {sigma:g}: {text}" for text in fit.warnings if text not in doubts]
        summary = fit.summary(level)
        row = summary.iloc[position].to_dict()
        cause = fit.parameters.cause_of(position)
        names = {name: name for name in ("survival_difference", "rmst_difference")}
        if cause.suffix:
            names[_INCIDENCE] = _INCIDENCE + cause.suffix
        for name, quantity in names.items():
            effect = population.loc[(quantity, times[0])]
            row[name] = effect["estimate"]
            row[f"{name}_lower"] = effect["lower"]
            row[f"{name}_upper"] = effect["upper"]
        row["rho"] = summary["estimate"].iloc[cause.rho]
        row["log_likelihood"] = fit.log_likelihood
        rows.append(row)
    warn(doubts)
    table = pd.DataFrame(rows, pd.Index(values, name="sigma"))
    return SigmaSensitivity(
        hazard_names(spec.layout)[position],
        float(times[0]),
        level,
        tuple(doubts),
        tuple(population.attrs["notes"]),
        table,
        _doubts={f"σ = {s:g}": own_doubts(fit) for s, fit in zip(values, fits, strict=True)},
    )
