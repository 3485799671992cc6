"""What the instrument says with no latent model: intention to treat, and effects on compliers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import warn
from bayes_coxiv._notes import Note, texts
from bayes_coxiv._progress import busy
from bayes_coxiv._rubin import added_covariance, degrees_of_freedom, missing_information, widening
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.by_arm import further
from bayes_coxiv.analysis.by_arm.study import G_ESTIMATE, Row, Slopes, StudyByArm
from bayes_coxiv.analysis.inputs import read_times
from bayes_coxiv.analysis.pooling.tables import designs_of
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.instrument.moments import Moments
from bayes_coxiv.results.display import NotedFrame, ordered_product
from bayes_coxiv.results.pooling.merging import merged_notes
from bayes_coxiv.results.pooling.rules import NAMES, by_rubins_rules


class InstrumentTable(NamedTuple):
    """The table of `instrument_effects`, and its warnings, which have not yet been raised."""

    table: pd.DataFrame
    doubts: list[Note]


def instrument_effects(
    model: Any, times: Any = None, *, level: float = 0.95, also: Any = None
) -> pd.DataFrame:
    """What the instrument says by itself, with no confounder U and no normal model.

    It adjusts for the covariates and strata, and allows censoring to depend on them, on the
    treatment and on the instrument. Several instruments are combined into one index. With
    clusters the errors are bias-reduced (CR2), with effective degrees of freedom.

    Args:
        model: A model, or a fit of one.
        times: When to evaluate; by default the quartiles of the event times.
        level: The intervals' probability.
        also: Any of `"hazard_difference"`, for the additive effect by G-estimation, and `"bounds"`,
            for Balke and Pearl's `survival_difference_bounds`. Those have no estimate: they are in
            two more columns, `lower_bound` and `upper_bound`, and their interval is in the usual.

    Returns:
        `estimate`, `se`, `lower` and `upper`, indexed by (quantity, time). The instrument's own
        effects, per unit of it, are `itt_survival_difference`, `itt_rmst_difference` and
        `uptake_difference`. Their ratios, per unit of treatment, are
        `complier_survival_difference` and `complier_rmst_difference`, and for a binary treatment
        and instrument `complier_survival_treated` and `complier_survival_untreated`. Those have
        Anderson–Rubin sets, which hold with a weak instrument and may be unbounded.
        `treated_log_hazard_ratio` is the G-estimate of R's ivtools. With several causes those mean
        free of any event (for illness and death, alive), and each cause has its own
        `"itt_incidence_difference: relapse"` and `"complier_incidence_difference: relapse"`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> found = civ.instrument_effects(model, times=[0.5])
        >>> bool(found.loc[("uptake_difference", 0.5), "lower"] > 0)
        True
    """
    found = instrument_table(model, times, level, also)
    warn(texts(found.doubts))
    return found.table


@busy("Asking the instrument")
def instrument_table(
    model: Any, times: Any = None, level: float = 0.95, also: Any = None
) -> InstrumentTable:
    """The work of `instrument_effects`, for a caller that chooses which warnings to raise."""
    modelled = designs_of(model)
    designs = [without_added_terms(design) for design in modelled]
    asked = further.read_also(also)
    design = designs[0]
    level = interval_level(level)
    with limit_cores():
        studies = [StudyByArm(own, level) for own in designs]
        study = min(studies, key=lambda own: own.last)
        times = study.usual_times() if times is None else read_times(times)
        found = [
            _rows(studies, time, level) if time <= study.last else {} for time in times.tolist()
        ]
        doubts = merged_notes([own.doubts(times) for own in studies])
        more = further.further(asked, design, studies, times[times <= study.last].tolist(), level)
    doubts += more.doubts
    names = study.quantities()
    rows = [at.get(name, Row()) for name in names for at in found]
    records = [row._asdict() for row in rows]
    records += [more.rows[name].get(time, {}) for name in asked for time in times.tolist()]
    bounded = further.BOUND_COLUMNS if "survival_difference_bounds" in asked else []
    index = ordered_product({"quantity": [*names, *asked], "time": times})
    table = pd.DataFrame(records, index, [*NAMES, *bounded], dtype=float)
    notes = [*study.notes(), *more.notes]
    if modelled[0].layout.direct_effects:
        notes[0] += " They take the instrument to be valid: direct_effect plays no part here."
    if len(studies) > 1:
        notes.append(
            f"Pooled over {len(studies)} imputations. Anderson-Rubin sets invert the pooled test."
        )
    quantities = index.get_level_values(0)[: len(rows)]
    if split := dict.fromkeys(quantities[[row.in_pieces for row in rows]]):
        notes.append(
            f"The set for {', '.join(split)} is in two pieces at some time, as happens with a "
            "weak instrument. Its hull is shown."
        )
    if G_ESTIMATE in names:
        notes += _gaps_in_g_estimates([at[G_ESTIMATE] for at in found if at])
    name = design.layout.treatment.names[0]
    title = f"What the instrument alone says of {name}, with {100 * level:g}% intervals"
    noted = NotedFrame.of(
        table,
        title,
        [*(note.text for note in doubts), *notes],
        reading=notes[0],
        level=level,
        causes=design.layout.causes,
        time_name=design.layout.time_name,
    )
    return InstrumentTable(noted, doubts)


def _rows(studies: list[StudyByArm], time: float, level: float) -> dict[str, Row]:
    """Every quantity at one time, from one data set or from several imputations."""
    each = [study.slopes_at(time) for study in studies]
    shared = [name for name in each[0] if all(name in own for own in each)]
    slopes = {name: _pooled([own[name] for own in each], level) for name in shared}
    rows = {f"complier_{name}": _ratio(found) for name, found in slopes.items()}
    for name, found in slopes.items():
        if "difference" in name:
            rows[f"itt_{name}"] = _intention_to_treat(found)
    rows["uptake_difference"] = _uptake(slopes["survival_difference"])
    estimates = [
        study.g_estimate(time, own["survival_difference"].critical)
        for study, own in zip(studies, each, strict=True)
    ]
    columns = by_rubins_rules([row._asdict() for row in estimates], level)
    in_pieces = any(row.in_pieces for row in estimates)
    rows[G_ESTIMATE] = Row(**{name: float(columns[name]) for name in NAMES}, in_pieces=in_pieces)
    return rows


def _pooled(each: list[Slopes], level: float) -> Slopes:
    """Rubin's rules for the two effects, which are then those for the test of every ratio.

    The degrees of freedom are the fewer of those at no effect and at the estimate.
    """
    if len(each) == 1:
        return each[0]
    effects = np.array([[own.moments.outcome, own.moments.uptake] for own in each])
    added = added_covariance(effects)
    total = np.mean([own.moments.covariance for own in each], axis=0) + added
    outcome, uptake = effects.mean(axis=0)
    moments = Moments(outcome, uptake, total, float(np.mean([own.moments.skew for own in each])))

    def wider(*contrast: float) -> float:
        missing = missing_information(added @ contrast @ contrast, total @ contrast @ contrast)
        return float(widening(degrees_of_freedom(missing, len(each)), level))

    critical = max(own.critical for own in each) * max(wider(1, 0), wider(uptake, -outcome))
    return Slopes(moments, critical, max(own.uptake_critical for own in each) * wider(0, 1))


def _gaps_in_g_estimates(rows: list[Row]) -> list[str]:
    """Why some of their numbers are missing or infinite."""
    notes = []
    if any(np.isnan(row.estimate) for row in rows):
        notes.append("Where the G-estimate is missing, its equation has no root.")
    if any(np.isinf([row.lower, row.upper]).any() for row in rows):
        notes.append(
            "Where a limit of the G-estimate is infinite, the instrument rules out no hazard ratio "
            "on that side, as happens when it is weak or there are few events by that time. "
            "Report the interval, and not the estimate alone."
        )
    return notes


def _intention_to_treat(slopes: Slopes) -> Row:
    """The instrument's own effect is the ratio to an uptake of exactly 1."""
    moments = slopes.moments
    known = moments._replace(uptake=1.0, covariance=np.diag([moments.covariance[0, 0], 0]))
    se = float(known.spread(0.0))
    if moments.skew:
        return Row(moments.outcome, se, *known.accepted(slopes.critical))
    margin = slopes.critical * se
    return Row(moments.outcome, se, moments.outcome - margin, moments.outcome + margin)


def _uptake(slopes: Slopes) -> Row:
    uptake = slopes.moments.uptake
    se = float(np.sqrt(slopes.moments.covariance[1, 1]))
    margin = slopes.uptake_critical * se
    return Row(uptake, se, uptake - margin, uptake + margin)


def _ratio(slopes: Slopes) -> Row:
    moments = slopes.moments
    se = float(moments.spread(moments.ratio) / max(abs(moments.uptake), 1e-300))
    return Row(moments.ratio, se, *moments.accepted(slopes.critical))
