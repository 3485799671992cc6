"""Whether several instruments imply the same effect, with no latent model.

If all are valid, some κ leaves Ỹ − κ W̃ uncorrelated with every one. This is Sargan's test of that
at the LIML estimate of κ, which weak instruments make cautious, and Hansen's robust form of it.
"""

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import Adjustment, inverse_root
from bayes_coxiv.instrument.balance import plain_instruments
from bayes_coxiv.instrument.index import Index
from bayes_coxiv.instrument.moments import covariance_of_totals

_SIGNIFICANCE = 0.02
"""Sound studies must seldom be warned, yet a false effect from a few bad variants seldom pass."""
_COMPLIERS_DIFFER = 0.15
"""Valid instruments move different people, whose κ may differ by about this share of itself."""


def disagreement_doubts(
    design: Design, adjustment: Adjustment, index: Index, outcomes: np.ndarray
) -> list[Note]:
    """A warning if the instruments disagree on any of the adjusted `outcomes`, one to a row."""
    layout, people = design.layout, design.people
    plain = plain_instruments(layout)
    # One dummy for each prescriber disagrees through the prescribers' own results, and says so.
    if not index.estimated or len(plain) < 2 or layout.saying("needs_cluster"):
        return []
    doses = index.dose[None]
    if layout.per_level:
        doses = adjustment.residuals(layout.dose_columns(people.treatment).T)
    root = inverse_root(index.products[np.ix_(plain, plain)])
    if root.shape[1] <= len(doses):
        return []
    smallest = min(_p_value(design, adjustment, plain, root, y, doses) for y in outcomes)
    if smallest * len(outcomes) >= _SIGNIFICANCE:
        return []
    return doubt(
        "instruments_disagree",
        f"The instruments disagree on the effect (p < {_SIGNIFICANCE}). Some may act on the "
        "outcome directly, which can make an effect out of nothing; or the effect is not the same "
        "at every dose or for everyone. Fit each instrument alone to find those that stand apart, "
        "and leave out any that has another path to the outcome.",
    )


def _p_value(
    design: Design,
    adjustment: Adjustment,
    plain: list[int],
    root: np.ndarray,
    outcome: np.ndarray,
    doses: np.ndarray,
) -> float:
    """The larger of the two tests' p-values. `root` makes the instruments orthonormal."""
    people = design.people
    count = people.weight.sum()
    columns = np.vstack([outcome, doses])
    explained = root.T @ (people.instruments @ (columns * people.weight).T)[plain]
    scaling = inverse_root(adjustment.products(columns, columns))
    if scaling.shape[1] < len(columns):  # as when a cause has no events
        return 1.0
    shares, vectors = np.linalg.eigh(scaling.T @ explained.T @ explained @ scaling)
    combination = scaling @ vectors[:, 0]
    freedom = root.shape[1] - len(doses)
    effect = count * np.sum((explained[:, 1:] @ combination[1:]) ** 2)
    allowance = 1 + _COMPLIERS_DIFFER**2 * effect / root.shape[1]
    p_value = float(chdtrc(freedom, max(count - adjustment.size, 1) * shares[0] / allowance))
    if p_value >= _SIGNIFICANCE:
        return p_value
    terms = adjustment.residuals(people.instruments[plain]) * (combination @ columns)
    gaps = (terms @ people.weight) @ inverse_root(covariance_of_totals(design, terms))
    return max(p_value, float(chdtrc(freedom, gaps @ gaps / allowance)))
