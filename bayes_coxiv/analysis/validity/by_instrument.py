"""Each instrument's own estimate, and the usual summaries of Mendelian randomisation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.inputs import cause_number, overall_without_direct_effects
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.design.design import Layout
from bayes_coxiv.inference.anchored.implied import implied_ratios
from bayes_coxiv.inference.anchored.path import TOLERANCE, no_path
from bayes_coxiv.inference.mle.newton import maximise, move_to
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.instrument import summary_methods as methods
from bayes_coxiv.instrument.evidence import Evidence, evidence_of
from bayes_coxiv.instrument.moments import Moments
from bayes_coxiv.instrument.summary_methods import Associations, Estimate
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.display import Page, Printable, number, p_text

METHOD_NAMES = {
    "ivw": "IVW",
    "egger": "Egger",
    "egger_intercept": "Egger's intercept",
    "weighted_median": "Weighted median",
    "without_outliers": "IVW without outliers",
}
_ENOUGH_I_SQUARED = 0.9
_NEAREST, _FARTHEST = 0.05, 2.0
"""The range of the sizes of the standardised effect at which the scale is taken."""
_MOST_PRINTED = 40


@dataclass(frozen=True, eq=False, repr=False)
class ByInstrument(Printable):
    """The result of `by_instrument`.

    Attributes:
        term: The hazard term that the estimates are of.
        level: The intervals' probability.
    """

    term: str
    level: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _methods: pd.DataFrame
    _associations: Associations

    def summary(self) -> pd.DataFrame:
        """A row for each instrument.

        `uptake` is what one unit of it adds to the treatment, given the others. `estimate` is its
        own log hazard ratio, whose `lower` and `upper` allow for its weakness and may be infinite.
        `without` is the IVW estimate without it. `p_value` tests that it agrees with the other
        instruments that are no `outlier`.
        """
        return self._table.copy()

    @property
    def methods(self) -> pd.DataFrame:
        """`ivw`, `egger`, `egger_intercept`, `weighted_median` and `without_outliers`.

        Each `p_value` is of no effect; the intercept's is of no direct effect on average.
        """
        return self._methods.copy()

    def _page(self) -> Page:
        lines = [""]
        for name, row in self._methods.dropna(subset="estimate").iterrows():
            estimate, lower, upper = (
                number(float(row[k]), 3) for k in ("estimate", "lower", "upper")
            )
            said = f"{estimate} ({lower}, {upper}), {p_text(row['p_value'])}"
            lines.append(f"{METHOD_NAMES[str(name)]}: {said}")
        table, notes = self._table, list(self.notes)
        if len(table) > _MOST_PRINTED:
            table = table.nsmallest(_MOST_PRINTED, "p_value")
            notes.insert(0, f"These {len(table)} agree least. summary() has every instrument.")
        table = table.assign(outlier=np.where(table["outlier"], "yes", ""))
        title = f"Log hazard ratio of {self.term} by instrument, {100 * self.level:g}% intervals"
        return Page(title, lines, table.reset_index(), 1, notes, self.warnings)


def associations_of(result: ByInstrument) -> Associations:
    """What each instrument adds to the treatment, and to the log hazard."""
    return result._associations  # noqa: SLF001


@busy("Asking each instrument")
def by_instrument(model: Any, *, cause: Any = None, level: float = 0.95) -> ByInstrument:
    """Each instrument's own estimate, the outliers, and the IVW, Egger and median estimates.

    They are log hazard ratios on the anchored fit's scale, and rest on the same test, with its
    adjustment and its allowance for censoring. With `instrument_weights` they are of the score's
    variants. Any `direct_effect` is set aside, and so are the treatment's interactions and periods.

    Args:
        model: A model with several instruments, or a fit of one.
        cause: With several causes, whose hazard to follow; by default the first.
        level: The intervals' probability.

    Examples:
        >>> import bayes_coxiv as civ
        >>> import numpy as np
        >>> data = civ.simulate(1, 2000, 1)
        >>> noise = np.random.default_rng(1).normal(size=(2000, 3))
        >>> data[["a", "b", "c"]] = data[["z"]].to_numpy() + noise
        >>> found = civ.by_instrument(civ.CoxIV("Surv(time, event) ~ x + [w ~ a + b + c]", data))
        >>> list(found.summary().index)
        ['a', 'b', 'c']
    """
    result = each_estimate(specification_of(model), cause, interval_level(level))
    warn(result.warnings)
    return result


def each_estimate(spec: Specification, cause: Any = None, level: float = 0.95) -> ByInstrument:
    """The work of `by_instrument`, which raises no warning."""
    given = spec.layout
    if len(given.variants.names or given.instruments.names) < 2:
        raise InputError(
            "by_instrument sets several instruments against each other, and this model has fewer "
            "than two. For one, use direct_effect_sensitivity()."
        )
    outcome = cause_number(given, cause)
    spec = overall_without_direct_effects(spec)
    with limit_cores():
        evidence = evidence_of(spec.design, by_instrument=True)
        if evidence.each is None:
            raise InputError(
                "Some instrument is a combination of the others and the covariates, so it has no "
                "estimate of its own. Leave it out, or the 0 in the square brackets."
            )
        raw = Associations.of(evidence.each.equations, outcome)
        apart, p_values = methods.outliers(raw)
        robust = methods.ivw(raw.take(~apart)).value
        scale = _per_log_ratio(spec, evidence, outcome, float(np.nan_to_num(robust)))
        found = raw.in_units_of(scale)
        critical = float(ndtri(0.5 + level / 2))
        table = _each_one(found, evidence.each.equations.skew[:, outcome] / scale, critical)
        estimates, i_squared = _together(found, apart)
    table = table.assign(p_value=p_values, outlier=apart)
    table.index = pd.Index(evidence.each.names, name="instrument")
    return ByInstrument(
        term=given.treatment.names[0] + given.suffixes[outcome],
        level=level,
        warnings=tuple(_doubts(apart, estimates, i_squared)),
        notes=tuple(_notes(given, list(table.index[apart]), len(table))),
        _table=table,
        _methods=_methods_table(estimates, critical),
        _associations=found,
    )


def _per_log_ratio(spec: Specification, evidence: Evidence, cause: int, ratio: float) -> float:
    """κ over β, at about the β that the anchored fit would give for this κ.

    One factor for all keeps the estimates linear in the associations, as the formulas need. They
    are exactly on the anchored scale at no effect and at `ratio`.
    """
    spec = spec.with_added_terms_at_zero()
    likelihood = Likelihood(spec.design)
    parameters = likelihood.parameters
    problem = likelihood_problem(likelihood, spec)
    held = parameters.treatment_terms
    own = np.eye(len(held))[cause]
    fit = maximise(problem, starting_point(likelihood, spec), hold=held, tolerance=TOLERANCE)
    effect = math.copysign(_NEAREST, ratio)
    for _ in range(5):
        fit = move_to(problem, fit, held, effect * own, TOLERANCE)
        slope = implied_ratios(evidence, parameters, fit.theta)[cause, 0] / effect
        if not slope > 0:
            raise no_path()
        before = effect
        effect = math.copysign(np.clip(abs(ratio / slope), _NEAREST, _FARTHEST), ratio)
        if abs(effect - before) < 0.02:
            break
    return float(slope * parameters.dose_scale)


def _each_one(found: Associations, skews: np.ndarray, critical: float) -> pd.DataFrame:
    """Each instrument's ratio with its Anderson–Rubin set, and the IVW estimate of the rest."""
    rows = []
    everyone = np.arange(len(skews))
    for k, skew in enumerate(skews):
        both = found.between[k, k]
        covariance = np.array([[found.of_outcome[k, k], both], [both, found.of_uptake[k, k]]])
        own = Moments(found.outcome[k], found.uptake[k], covariance, skew)
        se = own.spread(own.ratio) / max(abs(own.uptake), 1e-300)
        lower, upper, _ = own.accepted(critical)
        without = methods.ivw(found.take(everyone != k)).value
        rows.append([own.uptake, own.ratio, se, lower, upper, without])
    columns = ["uptake", "estimate", "se", "lower", "upper", "without"]
    return pd.DataFrame(rows, columns=columns, dtype=float)


def _together(found: Associations, apart: np.ndarray) -> tuple[dict[str, Estimate], float]:
    """Each method's estimate, and I²_GX."""
    estimates = dict.fromkeys(METHOD_NAMES, Estimate())
    estimates["ivw"] = methods.ivw(found)
    if len(apart) < methods.FEWEST:
        return estimates, math.nan
    estimates["without_outliers"] = methods.ivw(found.take(~apart))
    spread = found.spread(float(np.nan_to_num(estimates["without_outliers"].value)))
    estimates["egger"], estimates["egger_intercept"] = methods.egger(found, spread)
    estimates["weighted_median"] = methods.weighted_median(found, spread)
    return estimates, methods.i_squared(found, spread)


def _methods_table(estimates: dict[str, Estimate], critical: float) -> pd.DataFrame:
    value, se = np.array(list(estimates.values())).T
    columns = {
        "estimate": value,
        "se": se,
        "lower": value - critical * se,
        "upper": value + critical * se,
        "p_value": 2 * ndtr(-np.abs(value) / se),
    }
    return pd.DataFrame(columns, pd.Index(list(estimates), name="method"))


def _doubts(apart: np.ndarray, estimates: dict[str, Estimate], i_squared: float) -> list[str]:
    if math.isnan(estimates["ivw"].value):
        return [
            "The instruments move the treatment no more than chance would, so there is no IVW "
            "estimate, and the others mean little. Report the interval of fit_anchored()."
        ]
    doubts = []
    if 3 * apart.sum() > len(apart) > methods.FEWEST:
        doubts.append(
            f"{apart.sum()} of the {len(apart)} instruments stand apart. The search for outliers "
            "and the median need most to be valid, so the rest may be the ones at fault. Choose "
            "instruments from what is known of them."
        )
    if i_squared < _ENOUGH_I_SQUARED:
        doubts.append(
            f"The instruments' strengths differ too little for Egger's regression (I2_GX = "
            f"{i_squared:.0%}, under {_ENOUGH_I_SQUARED:.0%}). Both stages share people, so its "
            "slope is drawn toward the confounded estimate, and its intercept makes up for that. "
            "Rely on the other estimates."
        )
    return doubts


def _notes(layout: Layout, named: list[str], count: int) -> list[str]:
    if count < methods.FEWEST:
        first = "With two instruments neither can be called an outlier, and only IVW applies."
    else:
        first = f"Outliers, at a false-discovery rate of {methods.FALSE_DISCOVERIES:.0%}: "
        first += f"{', '.join(named) or 'none'}."
    notes = [
        first,
        "Each instrument's p-value tests that it agrees with the rest. Instruments "
        "that are all wrong alike agree too.",
        "The estimates are conditional on the confounder U, as the anchored fit's is. Egger's "
        "intercept is the mean direct effect of one unit, coded to raise the treatment.",
    ]
    if layout.effect_varies:
        notes.append("They are of the overall effect, without interactions, periods or levels.")
    if layout.direct_effects:
        notes.append("Each instrument is taken as it is: direct_effect plays no part here.")
    return notes
