"""What a referee asks before the estimate: who, how strong an instrument, and what it did."""

import numpy as np

from bayes_coxiv.analysis.checks.instrument_checks import partial_r_squared
from bayes_coxiv.analysis.intention_to_treat.contrasts import Contrast, contrasts_of
from bayes_coxiv.analysis.pooling.tables import designs_of
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.checks.strength import WEAK_F, partial_f
from bayes_coxiv.design.design import Design
from bayes_coxiv.formula.parts import label_of
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.drawing.ratio_axis import ratio_texts
from bayes_coxiv.reporting.differences import outcomes, share_name
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import cause_name, listed, points
from bayes_coxiv.results.display import p_text
from bayes_coxiv.results.fit import describe_data

_MOST_RATIOS = 6


def glance(results: Results) -> dict[str, str]:
    """A sentence or two for each that is known, by its heading."""
    design = results.lead.spec.design
    found = {"Studied": f"{describe_data(design.layout)}."}
    if design.rows is not None and results.lead.spec.has_instrument:
        found["Instrument"] = _strength(designs_of(results.lead))
    if text := f"{_by_arm(results)} {_difference(results)}".strip():
        found["Intention to treat"] = text
    return found


def _strength(designs: list[Design]) -> str:
    """The instrument's strength, on average over any imputations."""
    f = np.mean([partial_f(design)[0] for design in designs])
    share = 100 * np.mean([partial_r_squared(design) for design in designs])
    size = f"{f:,.0f}" if f >= 100 else f"{f:.1f}"
    if f < WEAK_F:
        size += f" (weak: under {WEAK_F:.0f})"
    explained = f"{share:.1f}" if share >= 1 else f"{share:.2f}"
    return f"Its partial F is {size}, and its partial R² is {explained}%."


def _by_arm(results: Results) -> str:
    """The conventional Cox ratios and tests, unless there are too many for a sentence."""
    table = results.by_arm
    design = without_added_terms(results.lead.spec.design)
    if table is None or len(table) > _MOST_RATIOS:
        return ""
    layout = design.layout
    causes = [f" on {cause_name(layout, label)}" for label in layout.causes] or [""]
    rows = [
        (compared + cause, "log-rank" if contrast.arms and not layout.sandwich else "score test")
        for cause in causes
        for contrast in contrasts_of(design)
        for compared in _compared(contrast)
    ]
    sizes = []
    for (compared, test), (_, row) in zip(rows, table.iterrows(), strict=True):
        ratio, lower, upper = ratio_texts(*row[RATIO_COLUMNS])
        sizes.append(f"{ratio} ({lower} to {upper}; {test} {p_text(row['p_value'])}) {compared}")
    return f"The unadjusted Cox hazard ratio is {listed(sizes)}."


def _compared(contrast: Contrast) -> list[str]:
    if not contrast.arms:
        return [f"per unit of {contrast.name}"]
    return [f"for {contrast.name} = {arm} against {contrast.reference}" for arm in contrast.arms]


def _contrast(design: Design) -> str:
    """What `instrument_effects` means by one unit."""
    layout, values = design.layout, design.people.instruments
    names = layout.instruments.names
    if len(names) > 1:
        return "one unit more of treatment, as the instruments predict it,"
    if np.ptp(values) != 1 or len(np.unique(values)) != 2:
        return f"one unit more of {names[0]}"
    name, low, high = names[0], f"{values.min():g}", f"{values.max():g}"
    source, *partners = layout.parsed.instruments[0]
    levels = layout.encoding.get(source)
    if not partners and isinstance(levels, list) and len(levels) == 2:
        name, (low, high) = label_of(source), levels
    return f"{name} = {high}, against {name} = {low},"


def _difference(results: Results) -> str:
    """The instrument's adjusted effect on survival, or on each incidence, at the middle time."""
    table, design = results.instrument, results.lead.spec.design
    layout = design.layout
    if table is None or (layout.per_level and results.by_arm is not None):
        return ""
    times = np.sort(table.loc["itt_survival_difference"].dropna().index)
    if not len(times):
        return ""
    time = times[len(times) // 2]
    changes = [
        f"{share_name(layout, cause)} by {points(table.loc[(f'itt_{quantity}', time)])}"
        for cause, quantity in outcomes(layout).items()
    ]
    return f"At {layout.time_name} = {time:.4g}, {_contrast(design)} changes {listed(changes)}."
