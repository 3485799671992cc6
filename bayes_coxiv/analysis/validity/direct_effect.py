"""How large a direct effect of the instrument would undo the finding."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.inputs import cause_number, overall_without_direct_effects, read_numbers
from bayes_coxiv.analysis.sensitivity.refits import run_all
from bayes_coxiv.columns.options import choice, interval_level
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.design.design import Scaling
from bayes_coxiv.inference.anchored.direct import anchoring_evidence
from bayes_coxiv.inference.anchored.fit import fit_anchored
from bayes_coxiv.inference.priors.direct import read_direct_effects
from bayes_coxiv.instrument.adjustment import full_adjustment
from bayes_coxiv.instrument.sampling import pilot_sample
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.display import Page, Printable, number
from bayes_coxiv.results.point import Point

_FARTHEST = 3.0
"""The search ends at this log hazard ratio, over the instrument's range or for one SD of it."""
_FIRST_STEP = 0.02
_ROWS = 9


class Direction(NamedTuple):
    """Which instruments are given the direct effect."""

    signs: dict[str, float]
    scale: float
    """The range of their signed sum if it has two values, and otherwise its SD."""
    unit: str
    """What the direct effect is for, as in "one unit of z"."""

    def applied(self, spec: Specification, size: float) -> Specification:
        """The specification with a direct effect of this size, and no other."""
        given = {name: float(size * sign) for name, sign in self.signs.items()}
        direct_effects = read_direct_effects(given, spec.design)
        return replace(spec, design=spec.design.with_layout(direct_effects=direct_effects))


@dataclass(frozen=True, eq=False, repr=False)
class DirectEffectSensitivity(Printable):
    """The result of `direct_effect_sensitivity`.

    Attributes:
        term: The hazard term that the rows are about.
        unit: What a direct effect is for, as in "one unit of z".
        tipping_point: The direct effect nearest to 0 at which the interval reaches no effect. It is
            0 if the interval does so already, and None if no direct effect within reach would.
        level: The intervals' probability.
    """

    term: str
    unit: str
    tipping_point: float | None
    level: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _covariates: pd.Series

    def summary(self) -> pd.DataFrame:
        """By direct effect: the treatment's row of the anchored fit, and that fit's `p_value`."""
        return self._table.copy()

    @property
    def covariates(self) -> pd.Series:
        """For scale, the direct effect that would be as strong as each measured covariate's.

        Strength is the log hazard ratio for one SD, or between the two values of a binary column.
        """
        return self._covariates.copy()

    def _page(self) -> Page:
        table = self._table[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper", "p_value"]]
        table = table.set_axis(["hazard ratio given U", "lower", "upper", "p"], axis=1)
        table.insert(0, "as a ratio", np.exp(table.index))
        table = table.rename_axis("direct effect").reset_index()
        title = f"Sensitivity to a direct effect: {self.term}, {100 * self.level:g}% intervals"
        return Page(title, (), table, 0, self.notes, self.warnings)


@busy("Trying direct effects of the instrument")
def direct_effect_sensitivity(
    model: Any,
    direct_effects: Any = None,
    *,
    instrument: str | None = None,
    cause: Any = None,
    level: float = 0.95,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> DirectEffectSensitivity:
    """The anchored fit under each of several direct effects, and the one that undoes its finding.

    A direct effect is a log hazard ratio, given U, for one unit of the instrument. Several
    instruments each get it, coded to raise the treatment, so that their biases add up.

    Args:
        model: A model, or a fit of one. Its own `direct_effect` is set aside.
        direct_effects: The values to try; by default nine, which reach past the tipping point.
        instrument: The only instrument, or variant of a score, that is to have the direct effect.
        cause: With several causes, whose hazard to follow; by default the first. The direct effect
            is on all of them.
        level: The intervals' probability.
        executor: Where to run the fits; by default here, one after another.
        progressbar: Whether to show progress.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 10_000, 1))
        >>> found = civ.direct_effect_sensitivity(model, [0, 0.05], progressbar=False)
        >>> found.tipping_point > 0
        True
    """
    given = specification_of(model)
    level = interval_level(level)
    outcome = cause_number(given.layout, cause)
    spec = overall_without_direct_effects(given)
    direction = direction_of(spec, instrument)
    tipping = tipping_point(spec, direction, outcome, level)
    if direct_effects is None:
        sizes = _usual_sizes(spec, direction, tipping)
    else:
        sizes = read_numbers("direct_effects", direct_effects, "[-0.05, 0, 0.05]")
    tried = list(dict.fromkeys([0.0, *sizes.tolist()]))
    jobs = [direction.applied(spec, size) for size in tried]
    fits = dict(zip(tried, run_all(fit_anchored, jobs, executor, progressbar), strict=True))

    position = fits[0.0].parameters.effects[outcome]
    rows = [fits[size].summary(level).iloc[position] for size in sizes]
    table = pd.DataFrame([row.to_dict() for row in rows], pd.Index(sizes, name="direct_effect"))
    table["p_value"] = [fits[size].p_value for size in sizes]
    covariates = _as_direct_effects(fits[0.0], outcome, direction)
    doubts = list(fits[0.0].warnings)
    if failed := [f"{size:g}" for size in sizes if size and not fits[size].converged]:
        doubts.append(f"The fit did not converge with a direct effect of {', '.join(failed)}.")
    warn(doubts)
    notes = [tipping_sentence(tipping, direction.unit), *_for_scale(tipping, covariates)]
    notes.append(f"A direct effect is the log hazard ratio, given U, of {direction.unit}.")
    if given.layout.effect_varies:
        notes.append("This is the overall effect, without interactions, periods or levels.")
    return DirectEffectSensitivity(
        term=given.layout.treatment.names[0] + given.layout.suffixes[outcome],
        unit=direction.unit,
        tipping_point=tipping,
        level=level,
        warnings=tuple(doubts),
        notes=tuple(notes),
        _table=table,
        _covariates=covariates,
    )


def direction_of(spec: Specification, instrument: str | None = None) -> Direction:
    """The one instrument that was named, or else all of the model's."""
    layout, people = spec.layout, spec.design.people
    names = layout.instruments.names
    if not names:
        raise InputError(
            "This needs an instrument, and the formula has none. Without one, report "
            "rho_profile(model) as the sensitivity analysis."
        )
    if instrument is not None or len(names) == 1:
        name = choice("instrument", instrument or names[0], layout.candidates.names)
        scale = layout.candidates.scale[layout.candidates.names.index(name)]
        return Direction({name: 1.0}, float(scale), f"one unit of {name}")
    with limit_cores():
        dose = full_adjustment(spec.design, pilot_sample(spec.design)).residuals(people.treatment)
    signs = np.where(people.instruments @ (people.weight * dose) < 0, -1.0, 1.0)
    (scale,) = Scaling.of([""], [signs @ people.instruments], people.weight).scale
    unit = "one unit of each instrument, coded to raise the treatment"
    return Direction(dict(zip(names, signs.tolist(), strict=True)), float(scale), unit)


def tipping_point(
    spec: Specification, direction: Direction, cause: int = 0, level: float = 0.95
) -> float | None:
    """`DirectEffectSensitivity.tipping_point`, by the secant method."""
    start = _margins(spec, cause, level)
    if start.max() <= 0:
        return 0.0
    side = int(np.argmax(start))
    before, margin_before = 0.0, start[side]
    size = _FIRST_STEP / direction.scale
    limit = _FARTHEST / direction.scale
    for _ in range(12):
        margin = _margins(direction.applied(spec, size), cause, level)[side]
        if not math.isfinite(margin) or margin == margin_before:
            return None
        following = size - margin * (size - before) / (margin - margin_before)
        if abs(following - size) < 2e-3 * abs(following):
            return float(following)
        before, margin_before = size, margin
        size = float(np.clip(following, -limit, limit))
    return None


def _margins(spec: Specification, cause: int, level: float) -> np.ndarray:
    """How far the interval is from no effect, on either side. One is positive if it excludes that.

    With one cause the test of no effect decides it, which needs only the fit at no effect.
    """
    if spec.layout.causes:
        fit = fit_anchored(spec)
        row = fit.summary(level).iloc[fit.parameters.effects[cause]]
        return np.array([row["lower"], -row["upper"]])
    with limit_cores():
        equations = anchoring_evidence(spec).equations
    statistic = equations.one_by_one(equations.no_effect).item()
    return np.array([statistic, -statistic]) - ndtri(0.5 + level / 2)


def _usual_sizes(spec: Specification, direction: Direction, tipping: float | None) -> np.ndarray:
    """Round values, which reach past the tipping point and span some standard errors."""
    events = spec.layout.counts["events"] / len(spec.layout.suffixes)
    reach = max(1.3 * abs(tipping or 0.0), 4 / math.sqrt(events) / direction.scale)
    step = reach / (_ROWS // 2)
    power = 10.0 ** math.floor(math.log10(step))
    step = next(k * power for k in (1, 2, 2.5, 4, 5, 10) if k * power >= step)
    return np.array([float(f"{k * step:.6g}") for k in range(-(_ROWS // 2), _ROWS // 2 + 1)])


def _as_direct_effects(fit: Point, cause: int, direction: Direction) -> pd.Series:
    """`DirectEffectSensitivity.covariates`, the strongest first."""
    strengths = np.abs(fit.theta[fit.parameters.causes[cause].covariates])
    index = pd.Index(fit.layout.covariates.names, name="covariate")
    found = pd.Series(strengths / direction.scale, index, name="direct_effect")
    return found.sort_values(ascending=False)


def tipping_sentence(tipping: float | None, unit: str, finding: str = "the finding") -> str:
    """What a tipping point means."""
    if tipping is None:
        return "No direct effect within reach of the search would undo the finding."
    if tipping == 0:
        return "The interval includes no effect already, so there is no finding to undo."
    decimals = max(2, 1 - math.floor(math.log10(abs(tipping))))
    return (
        f"A direct effect of the instrument would undo {finding} if it multiplied the hazard by "
        f"{math.exp(tipping):.{decimals}f} for {unit}."
    )


def _for_scale(tipping: float | None, covariates: pd.Series) -> list[str]:
    if not tipping or covariates.empty:
        return []
    times = [
        f"{number(abs(tipping) / size, 2)} times {name}"
        for name, size in covariates.head(3).items()
    ]
    return [f"In its strength on the hazard, that is {', '.join(times)}."]
