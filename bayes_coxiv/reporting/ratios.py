"""The hazard ratios that a verdict states, each with whom and when it is for."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.ridge import Ridge
from bayes_coxiv.analysis.trial.draws import trial_draws
from bayes_coxiv.analysis.trial.hazard_ratio import trial_summary
from bayes_coxiv.analysis.trial.imagined import ImaginedTrial
from bayes_coxiv.design.design import Layout
from bayes_coxiv.plots.drawing.ratio_axis import ratio_texts
from bayes_coxiv.reporting.wording import cause_name, listed
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import members
from bayes_coxiv.results.pooling.rules import Columns, combined

_LIMITS = ["estimate", "lower", "upper"]
_NUDGE = 1e-3


class Ratio(NamedTuple):
    """A hazard ratio with its 95% interval, on the log scale."""

    scope: str
    """As in " for 'low'" or " after 30". A fit's only ratio has none."""
    estimate: float
    lower: float
    upper: float

    @property
    def sign(self) -> int:
        """1 or −1 if the interval lies to that side of no effect, and otherwise 0."""
        if self.lower > 0:
            return 1
        return -1 if self.upper < 0 else 0

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.upper - self.lower)

    def texts(self) -> tuple[str, ...]:
        """The ratio and its limits, as they are printed."""
        with np.errstate(over="ignore"):
            return ratio_texts(*np.exp([self.estimate, self.lower, self.upper]).tolist())

    def __str__(self) -> str:
        ratio, lower, upper = self.texts()
        if self.bounded:
            return f"{ratio} ({lower} to {upper}){self.scope}"
        if math.isfinite(self.lower):
            return f"anything above {lower}{self.scope}"
        if math.isfinite(self.upper):
            return f"anything below {upper}{self.scope}"
        return f"unbounded{self.scope}"


def term_ratios(fit: Fit, *, trial: bool) -> list[Ratio]:
    """One for each of the treatment's terms: as in a trial, or conditional on U."""
    if trial:
        table = trial_summary(fit, 0.95)
    else:
        table = fit.summary().iloc[fit.parameters.treatment_terms]
    rows = table[_LIMITS].to_numpy().tolist()
    return [Ratio(scope, *row) for scope, row in zip(_term_scopes(fit.layout), rows, strict=True)]


def effect_scopes(layout: Layout) -> list[str]:
    """For which cause, level and period each of the treatment's own terms holds."""
    marks = [f"{time:g}" for time in layout.effect_breaks]
    periods = [""]
    if marks:
        middle = [f" from {marks[k]} to {marks[k + 1]}" for k in range(len(marks) - 1)]
        periods = [f" up to {layout.time_name} = {marks[0]}", *middle, f" after {marks[-1]}"]
    levels = [""]
    if layout.per_level:
        levels = [f" at {level!r}" for level in layout.dose_labels[1:]]
    causes = _cause_scopes(layout)
    return [cause + level + period for cause in causes for period in periods for level in levels]


def _cause_scopes(layout: Layout) -> list[str]:
    return [f" for {cause_name(layout, label)}" for label in layout.causes] or [""]


def _term_scopes(layout: Layout) -> list[str]:
    """Those of the treatment's own terms and of its interactions, cause by cause."""
    own, count = effect_scopes(layout), len(layout.effect_terms)
    partners, baseline = _partners(layout), ""
    if partners:
        baseline = f" where {listed(partners)} {'is' if len(partners) == 1 else 'are'} 0"
    scopes = []
    for k, cause in enumerate(_cause_scopes(layout)):
        scopes += [scope + baseline for scope in own[k * count : (k + 1) * count]]
        scopes += [f" times that{cause} with each unit of {name}" for name in partners]
    return scopes


def _partners(layout: Layout) -> list[str]:
    """What the treatment interacts with, as in "age" for the term "w:age"."""
    (name,) = layout.treatment.names
    terms = layout.modifiers.names
    return [term.removeprefix(f"{name}:").removesuffix(f":{name}") for term in terms]


def has_subgroups(fit: Fit) -> bool:
    """Whether the effect differs only between groups that the interactions mark, one to each."""
    layout, people = fit.layout, fit.spec.design.rows
    if people is None or not layout.modifiers.names or layout.has_spells:
        return False
    if layout.causes or len(layout.effect_terms) > 1:
        return False
    marks = people.modifiers
    return bool(np.isin(marks, (0, 1)).all() and marks.sum(axis=0).max() == 1)


def subgroup_ratios(fit: Fit) -> list[Ratio]:
    """The trial hazard ratio in each group, for an anchored fit or posterior that has subgroups."""
    reference, *interactions = term_ratios(fit, trial=True)
    sums = np.vstack([np.ones(len(interactions)), np.eye(len(interactions))])
    if isinstance(fit, Point):
        with limit_cores():
            results: list[Any] = [_along_the_anchored_path(own, sums) for own in members(fit)]
    else:
        results = [trial_draws(own) @ sums for own in members(fit)]
    columns = combined(fit, results, 0.95, of_effects=True)
    rows = np.column_stack([columns[name] for name in _LIMITS])
    groups = zip(_partners(fit.layout), rows.tolist(), strict=True)
    return [reference, *(Ratio(f" where {name} is 1", *row) for name, row in groups)]


def _along_the_anchored_path(fit: Point, sums: np.ndarray) -> Columns:
    """The estimates and intervals of sums of the trial's log hazard ratios."""
    theta = fit.theta
    trial, ridge = ImaginedTrial(fit.spec.design, fit.parameters, theta), Ridge(fit, 0.95)

    def summed(thetas: np.ndarray) -> np.ndarray:
        return trial.log_hazard_ratios(thetas) @ sums

    estimate = summed(theta[None])[0]
    slopes = (summed(theta + _NUDGE * ridge.paths) - estimate) / _NUDGE
    errors = ridge.errors_along(slopes)
    lower, upper = ridge.limits(summed, estimate, errors)
    return {"estimate": estimate, "se": errors[0], "lower": lower, "upper": upper}
