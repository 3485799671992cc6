"""Whether several instruments imply the same effect, with no latent model.

If all are valid, some κ leaves Ỹ − κ W̃ uncorrelated with every one. This is Sargan's test of that
at the LIML estimate of κ, which weak instruments make cautious, and Hansen's robust form of it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.score import with_variants
from bayes_coxiv.instrument.adjustment import Adjustment, inverse_root
from bayes_coxiv.instrument.balance import plain_instruments
from bayes_coxiv.instrument.comparisons import overall
from bayes_coxiv.instrument.each_instrument import each_instrument
from bayes_coxiv.instrument.index import Index, instrument_index
from bayes_coxiv.instrument.moments import covariance_of_totals
from bayes_coxiv.instrument.summary_methods import COMPLIERS_DIFFER, FEWEST, Associations, outliers

_SIGNIFICANCE = 0.02
"""Sound studies must seldom be warned, yet a false effect from a few bad variants seldom pass."""
_MOST_SEARCHED = 500
_MOST_NAMED = 12


class Disagreement(NamedTuple):
    """Any warning that the instruments disagree, and those that it names as standing apart."""

    doubts: tuple[Note, ...] = ()
    apart: tuple[str, ...] = ()


def disagreement(
    design: Design, adjustment: Adjustment, index: Index, outcomes: np.ndarray
) -> Disagreement:
    """Whether the instruments, or a score's variants, disagree on any of the adjusted outcomes."""
    if design.layout.variants.names:
        design = with_variants(design)
        index = instrument_index(design, adjustment)
    layout, people = design.layout, design.people
    plain = plain_instruments(layout)
    # One dummy for each prescriber disagrees through the prescribers' own results, and says so.
    if not index.estimated or len(plain) < 2 or layout.saying("needs_cluster"):
        return Disagreement()
    doses = index.dose[None]
    if layout.per_level:
        doses = adjustment.residuals(layout.dose_columns(people.treatment).T)
    root = inverse_root(index.products[np.ix_(plain, plain)])
    if root.shape[1] <= len(doses):
        return Disagreement()
    p_values = [_p_value(design, adjustment, plain, root, y, doses) for y in outcomes]
    if min(p_values) * len(outcomes) >= _SIGNIFICANCE:
        return Disagreement()
    apart, which = _standing_apart(design, adjustment, index, outcomes[np.argmin(p_values)])
    text = (
        f"The instruments disagree on the effect (p < {_SIGNIFICANCE}).{which} Some may act on the "
        "outcome directly, which can make an effect out of nothing; or the effect is not the same "
        "at every dose or for everyone. by_instrument(model) gives each one's own estimate. Leave "
        "out any that has another path to the outcome, or allow for it with direct_effect=."
    )
    return Disagreement(tuple(doubt("instruments_disagree", text)), apart)


def _standing_apart(
    design: Design, adjustment: Adjustment, index: Index, outcome: np.ndarray
) -> tuple[tuple[str, ...], str]:
    """The outliers' names, and a sentence on them. With two instruments neither can be blamed."""
    if design.layout.per_level or not FEWEST <= len(design.people.instruments) <= _MOST_SEARCHED:
        return (), ""
    each = each_instrument(design, adjustment, overall(index.residual, index), outcome[None])
    if each is None:
        return (), ""
    found = outliers(Associations.of(each.equations, 0))
    furthest_first = [each.names[k] for k in np.argsort(found.p_values, kind="stable")]
    names = tuple(furthest_first[: found.apart.sum()])
    if not names:
        return (), f" None stands clearly apart; the furthest from the rest is {furthest_first[0]}."
    shown = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        shown += f" and {len(names) - _MOST_NAMED:,} more"
    return names, f" Standing apart from the rest: {shown}."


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
    allowance = 1 + COMPLIERS_DIFFER**2 * effect / root.shape[1]
    p_value = float(chdtrc(freedom, max(count - adjustment.size, 1) * shares[0] / allowance))
    if p_value >= _SIGNIFICANCE:
        return p_value
    terms = adjustment.residuals(people.instruments[plain]) * (combination @ columns)
    gaps = (terms @ people.weight) @ inverse_root(covariance_of_totals(design, terms))
    return max(p_value, float(chdtrc(freedom, gaps @ gaps / allowance)))
