"""Say when a treatment that is taken as normal looks like one of another kind."""

import math

import numpy as np

from bayes_coxiv.design.design import Design, first_stage_columns
from bayes_coxiv.families.treatments import family_warnings

_ENOUGH = 5_000


def dose_doubts(design: Design) -> list[str]:
    """Warn if a dose is far from normal, judged by the first stage in evenly spaced people."""
    layout, people = design.layout, design.people
    if not layout.family.linear:
        return []
    spacing = math.ceil(len(people) / _ENOUGH)
    some = people.take(np.arange(0, len(people), spacing))
    stage = design.with_layout(intercept=True).layout
    columns = stage.first_stage.standardise(first_stage_columns(stage, some))
    weight = some.weight if layout.weight_type == "frequency" else some.weight / some.weight.mean()
    lowest = float(people.treatment.min())
    return family_warnings(layout.treatment.names[0], some.treatment, columns, weight, lowest)
