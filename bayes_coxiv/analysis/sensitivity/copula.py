"""How the treatment effect depends on the shape of the dependence between U and V."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.inputs import effect_position
from bayes_coxiv.analysis.sensitivity.refits import Refitted, own_doubts, refit_mle, run_all
from bayes_coxiv.columns.options import choice, interval_level
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.inference.anchored.fit import fit_anchored
from bayes_coxiv.results.display import Page, number


@dataclass(frozen=True, eq=False, repr=False)
class CopulaSensitivity(Refitted):
    """The result of `copula_sensitivity`.

    Attributes:
        term: The hazard term that the rows are about.
        level: The intervals' probability.
        anchored: The anchored fit's row of `summary()` for that term, or None if it has none.
    """

    term: str
    level: float
    anchored: pd.Series | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """By copula: the columns of a fit's summary, and its `rho`, `log_likelihood` and `aic`."""
        return self._table.copy()

    def _page(self) -> Page:
        ratios = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]
        table = self._table[[*ratios, "rho"]].set_axis(
            ["hazard ratio", "lower", "upper", "rho"], axis=1
        )
        table["AIC"] = [f"{value:,.1f}" for value in self._table["aic"]]
        lines = []
        if self.anchored is not None:
            lines = [
                "The anchored fit gives {} ({}, {}).".format(*map(number, self.anchored[ratios]))
            ]
        title = f"Sensitivity to the copula: effect of {self.term}, {100 * self.level:g}% intervals"
        return Page(title, lines, table.reset_index(), 1, self.notes, self.warnings)


@busy("Trying other copulas")
def copula_sensitivity(
    model: Any,
    *,
    term: str | None = None,
    level: float = 0.95,
    baseline: str = "piecewise",
    executor: Executor | None = None,
    progressbar: bool = True,
) -> CopulaSensitivity:
    """The exact MLE under each copula, with its AIC, and the anchored interval beside them.

    Args:
        model: A model, or a fit of one. Its own copula serves only for the anchored fit.
        term: The hazard term to follow; by default the treatment (in its first period).
        level: The intervals' probability.
        baseline: "piecewise" or "breslow".
        executor: Where to run the fits; by default here, one after another.
        progressbar: Whether to show progress.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 500, 1))
        >>> sorted(civ.copula_sensitivity(model, progressbar=False).summary().index)
        ['clayton', 'frank', 'gaussian', 'gumbel']
    """
    spec = specification_of(model)
    level = interval_level(level)
    layout = spec.layout
    position = effect_position(spec.layout, term)
    choice("baseline", baseline, ("piecewise", "breslow"))
    if layout.causes:
        raise InputError(
            "copula_sensitivity cannot be combined with several causes or transitions, whose "
            "confounders are always Gaussian. Use rho_profile() and sigma_sensitivity()."
        )
    jobs = [(replace(spec, design=spec.design.with_layout(copula=c)), baseline) for c in COPULAS]
    rows = []
    doubts = list(layout.warnings)
    by_copula = {}
    for name, fit in zip(COPULAS, run_all(refit_mle, jobs, executor, progressbar), strict=True):
        parameters = fit.parameters
        own = own_doubts(fit)
        by_copula[f"the {COPULAS[name].title} copula"] = own
        doubts += [f"With the {name} copula: {note.text}" for note in own]
        size = len(parameters.labels) - len(fit.fixed) + parameters.grid.size
        more = {"rho": fit.natural[parameters.rhos[0]], "log_likelihood": fit.log_likelihood}
        more["aic"] = 2 * (size - fit.log_likelihood)
        rows.append(fit.summary(level).iloc[position].to_dict() | more)
    notes = [
        "A lower AIC is a better fit, and a gap under 2 means little. Hazard ratios are "
        "conditional on U. If they differ much, the answer rests on the copula: report the "
        "anchored fit."
    ]
    if layout.sandwich:
        notes.append("AIC takes people as independent and equally sampled, so here it is rough.")
    anchored = None
    if spec.has_instrument and position == 0 and not layout.effect_varies:
        try:
            anchored = fit_anchored(spec, baseline).summary(level).iloc[0]
        except InputError as error:
            notes.append(f"There is no anchored interval. {error}")
    warn(doubts)
    table = pd.DataFrame(rows, pd.Index(list(COPULAS), name="copula"))
    return CopulaSensitivity(
        layout.hazard_terms[position],
        level,
        anchored,
        tuple(doubts),
        tuple(notes),
        table,
        _doubts=by_copula,
    )
