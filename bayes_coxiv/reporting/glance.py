"""What a referee asks before the estimate: who, how strong an instrument, and what it did."""

import numpy as np

from bayes_coxiv.analysis.arms import instrument_arms
from bayes_coxiv.analysis.instrument_checks import partial_r_squared
from bayes_coxiv.data.design import Design
from bayes_coxiv.data.strength import WEAK_F, partial_f
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import cause_name, listed, points
from bayes_coxiv.results.fit import describe_data


def glance(results: Results) -> dict[str, str]:
    """A sentence for each that is known, by its heading."""
    design = results.lead.spec.design
    found = {"Studied": f"{describe_data(design.layout)}."}
    if design.rows is not None and results.lead.spec.has_instrument:
        found["Instrument"] = _strength(design)
    if results.instrument is not None and (text := _intention_to_treat(results)):
        found["Intention to treat"] = text
    return found


def _strength(design: Design) -> str:
    f, share = partial_f(design)[0], 100 * partial_r_squared(design)
    size = f"{f:,.{0 if f >= 100 else 1}f}"
    return (
        f"Its partial F is {size}{f' (weak: under {WEAK_F:.0f})' * (f < WEAK_F)}, and its partial "
        f"R² is {share:.{1 if share >= 1 else 2}f}%."
    )


def _contrast(design: Design) -> str:
    """What `instrument_effects` means by one unit."""
    names, values = design.layout.instruments.names, design.people.instruments
    if len(names) > 1:
        return "one unit more of treatment, as the instruments predict it,"
    if np.ptp(values) == 1 and len(np.unique(values)) == 2:
        low, high = instrument_arms(design).labels
        return f"{high}, against {low},"
    return f"one unit more of {names[0]}"


def _intention_to_treat(results: Results) -> str:
    table, design = results.instrument, results.lead.spec.design
    assert table is not None
    times = np.sort(table.loc["itt_survival_difference"].dropna().index)
    if not len(times):
        return ""
    time, layout = times[len(times) // 2], design.layout
    shares = {
        f"itt_incidence_difference: {c}": f"who have had {cause_name(layout, c)}"
        for c in layout.causes
    }
    changes = [
        f"the share {who} by {points(table.loc[(name, time)])}"
        for name, who in (shares or {"itt_survival_difference": "free of the event"}).items()
    ]
    return f"At {layout.time_name} = {time:.4g}, {_contrast(design)} changes {listed(changes)}."
