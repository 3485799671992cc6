"""The differences in survival or incidence that a verdict quotes, and whom they are about."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv.analysis.effects.population_effects import overall_doubt
from bayes_coxiv.design.design import Layout
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import cause_name, listed, points
from bayes_coxiv.results.fit import Fit

COMPLIERS, EVERYONE = "compliers", "everyone"


class Difference(NamedTuple):
    """What the treatment adds to a share of people, with its 95% interval."""

    whom: str
    """`COMPLIERS`, by the instrument alone and per unit of treatment; or `EVERYONE`, by a fit."""
    time: float
    estimate: float
    lower: float
    upper: float
    cause: str | None = None
    """The cause whose cumulative incidence it is. None is survival."""
    doses: tuple[str, str] | None = None
    """For everyone, the untreated and the treated dose, unless the treatment is binary."""


def quoted_differences(results: Results) -> list[Difference]:
    """Those that the verdict quotes first: the compliers', or failing those, everyone's.

    There is one for each cause, and for each of several times if the effect changes with time.
    """
    return of_compliers(results) or of_everyone(results)


def of_compliers(results: Results) -> list[Difference]:
    """The instrument's own, if it bounds them. It has one slope, which levels do not share."""
    layout, table = results.lead.layout, results.instrument
    if results.anchored is None or table is None or layout.direct_effects:
        return []
    if layout.per_level and not results.changes_with_time:
        return []
    times = np.sort(table.loc["itt_survival_difference", "estimate"].dropna().index).tolist()
    if len(times) > 3:
        times = [times[0], times[len(times) // 2], times[-1]]
    if not results.changes_with_time:
        times = times[len(times) // 2 :][:1]
    found = [
        Difference(COMPLIERS, time, *_limits(table, f"complier_{quantity}", time), cause)
        for cause, quantity in outcomes(layout).items()
        for time in times
    ]
    return [row for row in found if math.isfinite(row.upper - row.lower)]


def of_everyone(results: Results) -> list[Difference]:
    """A fit's, at the middle time. There are none where the model would misstate them."""
    fit = results.anchored
    if fit is None:
        tables = [] if results.effects is None else [results.effects]
    elif _model_misleads(results, fit):
        tables = []
    else:
        tables = results.anchored_contrasts
    found = []
    for table in tables:
        time, doses = middle_time(table), table.attrs["arms"]
        for cause, quantity in outcomes(results.lead.layout).items():
            found.append(Difference(EVERYONE, time, *_limits(table, quantity, time), cause, doses))
    return [row for row in found if math.isfinite(row.upper - row.lower)]


def _model_misleads(results: Results, anchored: Fit) -> bool:
    if results.changes_with_time or results.dose_bends:
        return True
    return bool(anchored.saying("unbounded") or overall_doubt(anchored, for_some_people=False))


def outcomes(layout: Layout) -> dict[str | None, str]:
    """The quantity of `effects` for each cause; with one cause, that of survival."""
    if layout.causes:
        return {cause: f"incidence_difference: {cause}" for cause in layout.causes}
    return {None: "survival_difference"}


def middle_time(table: pd.DataFrame) -> float:
    """The one time of a table of effects that a sentence quotes."""
    times = np.sort(table.index.unique("time"))
    return float(times[len(times) // 2])


def time_phrase(layout: Layout, time: float) -> str:
    """As in "days = 365", for a time at which a fit's curves are read."""
    phrase = f"{layout.time_name} = {time:.4g}"
    if time > min(edges[-1] for edges in layout.grid.edges):
        phrase += " (past the last follow-up)"
    return phrase


def _limits(table: pd.DataFrame, quantity: str, time: float) -> tuple[float, float, float]:
    row = table.loc[(quantity, time)]
    return float(row["estimate"]), float(row["lower"]), float(row["upper"])


def complier_share(results: Results) -> float | None:
    """The share whose treatment the instrument changes, where both have two values."""
    table, design = results.instrument, results.lead.spec.design
    if table is None or "complier_survival_treated" not in table.index.unique("quantity"):
        return None
    uptake = table.loc["uptake_difference", "estimate"].dropna()
    if uptake.empty or len(design.layout.instruments.names) > 1:
        return None
    return min(abs(float(uptake.iloc[0] * np.ptp(design.people.instruments))), 1.0)


def share_name(layout: Layout, cause: str | None) -> str:
    """As in "the share free of the event"."""
    if cause is None:
        return "the share free of the event"
    return f"the share who have had {cause_name(layout, cause)}"


def complier_clause(results: Results, differences: list[Difference], subject: str) -> str:
    """As in "among compliers (…), treatment (w) changes the share … by … at time = 2"."""
    layout, share = results.lead.layout, complier_share(results)
    who = "those" if share is None else f"the {share:.0%} of people"
    changes = []
    for cause in dict.fromkeys(row.cause for row in differences):
        sizes = [
            f"by {points(row._asdict())} at {layout.time_name} = {row.time:.4g}"
            for row in differences
            if row.cause == cause
        ]
        changes.append(f"{share_name(layout, cause)} {listed(sizes)}")
    return (
        f"among compliers ({who} whose treatment the instrument changes), {subject} changes "
        f"{', and '.join(changes)}"
    )


def extrapolation(layout: Layout, differences: list[Difference]) -> str:
    """A sentence on the differences in everyone, and on what they rest."""
    clauses = []
    for doses in dict.fromkeys(row.doses for row in differences):
        contrast = "if everyone were treated, against nobody"
        if doses is not None:
            contrast = f"if everyone had {layout.treatment.names[0]} = {doses[1]}, not {doses[0]}"
        changes = [
            f"{share_name(layout, row.cause)} would change by {points(row._asdict())}"
            for row in differences
            if row.doses == doses
        ]
        clauses.append(f"{contrast}, {listed(changes)}")
    return (
        f"At {time_phrase(layout, differences[0].time)}, {'; '.join(clauses)}: that is the "
        "model's extrapolation beyond the compliers."
    )
