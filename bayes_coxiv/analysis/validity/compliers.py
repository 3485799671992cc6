"""Who is moved by the instrument, and who is treated or untreated whatever it says."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.by_arm.arms import instrument_arms
from bayes_coxiv.analysis.by_arm.characteristics import covariates_of
from bayes_coxiv.analysis.pooling.tables import designs_of, mean_table
from bayes_coxiv.analysis.validity.other_columns import read_also
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.checks.strength import weak_instrument_text
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.regression import logistic
from bayes_coxiv.results.display import NotedFrame

_KINDS = ["compliers", "always_takers", "never_takers", "all"]
_LEAST_CHANCE = 0.01


def compliers(model: Any, *, also: Any = None) -> pd.DataFrame:
    """The shares and the covariates' means of compliers, always-takers and never-takers.

    Always-takers are seen as the treated of the arm with the least treatment, and never-takers as
    the untreated of the arm with the most. Compliers are the rest. That needs an instrument that is
    as good as random given the covariates, and that moves nobody the opposite way. An instrument
    with many values is cut into thirds, as in `describe`.

    Args:
        model: A model with a 0/1 treatment, or a fit of one.
        also: Columns outside the formula to describe too, as for `describe`.

    Returns:
        The columns `compliers`, `always_takers`, `never_takers` and `all`. The first row is their
        `share` of the people, and each other is the mean of a covariate or the share of a level.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> list(civ.compliers(model).index)
        ['share', 'x']
    """
    designs = designs_of(model)
    layout = designs[0].layout
    if not layout.instruments.names or not layout.family.arms:
        raise InputError(
            "Compliers are those whom an instrument moves from no treatment to treatment, so this "
            "needs an instrument and a 0/1 treatment. For a dose, write one such as "
            "[dose > 10 ~ z], or use describe()."
        )
    with limit_cores():
        table = mean_table([_kinds_of_people(design, also) for design in designs])
    if weak := weak_instrument_text(designs[0]):
        warn(f"{weak}It moves so few that the compliers' means may be far off, or impossible.")
    return table


def _kinds_of_people(design: Design, also: Any) -> pd.DataFrame:
    """The table for one data set."""
    traits = dict(covariates_of(design))
    for own in read_also(design, also).values():
        traits |= own
    arms = instrument_arms(design)
    if len(arms.labels) < 2:
        raise InputError("The instrument has no term of its own, so it makes no arms to compare.")
    design = without_added_terms(design)
    treated = design.people.treatment
    standing = [_standing_for_all(design, arms.code == k) for k in range(len(arms.labels))]
    uptake = [weight @ treated for weight in standing]
    least, most = int(np.argmin(uptake)), int(np.argmax(uptake))

    everyone = design.people.weight / design.people.weight.sum()
    always = standing[least] * treated
    never = standing[most] * (1 - treated)
    weights = np.array([everyone - always - never, always, never, everyone])
    rows = [weights.sum(axis=1)]
    for values in traits.values():
        seen = np.isfinite(values)
        sizes = weights @ seen
        totals = weights @ np.where(seen, values, 0.0)
        rows.append(np.divide(totals, sizes, out=np.full(len(sizes), np.nan), where=sizes > 1e-12))
    table = pd.DataFrame(rows, pd.Index(["share", *traits], name="characteristic"), _KINDS)
    notes = [
        f"Compliers are treated with {arms.labels[most]}, and not with {arms.labels[least]}. "
        "Nobody is taken to do the opposite.",
        "The instrument's estimate is of the compliers. Their means are found by subtraction, so "
        "they are less precise than the others.",
    ]
    return NotedFrame.of(table, "Whom the instrument moves", notes)


def _standing_for_all(design: Design, in_arm: np.ndarray) -> np.ndarray:
    """Weights that add up to 1, by which one arm's people have everyone's covariates and strata."""
    layout, people = design.layout, design.people
    sizes = np.bincount(people.stratum, people.weight)
    in_stratum = (np.bincount(people.stratum, people.weight * in_arm) + 1e-3) / (sizes + 2e-3)
    columns = [np.ones(len(people)), *layout.covariates.standardise(people.covariates)]
    if len(sizes) > 1:
        columns.append(logit(in_stratum)[people.stratum])
    matrix = np.array(columns)
    chance = expit(logistic(1.0 * in_arm, matrix, people.weight, 1e-6) @ matrix)
    weight = people.weight * in_arm / np.maximum(chance, _LEAST_CHANCE * in_arm.mean())
    return weight / weight.sum()
