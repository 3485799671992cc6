"""Combine what each imputation says of some quantities: the one place where that is done.

An analysis works on each of a fit's `members`, which has its own rows, scaling and cut points, and
hands the results to `combined`. A fit of one data set is its own only member.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri

from bayes_coxiv._rubin import added_variance, degrees_of_freedom, missing_information, widening
from bayes_coxiv.design.design import Layout
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.posterior import summarise

Columns = dict[str, np.ndarray]
"""`estimate`, `se`, `lower` and `upper`."""
NAMES = ("estimate", "se", "lower", "upper")


class _Logit:
    """The link of a chance, which is used as a parameter's `Link` is."""

    inverse = staticmethod(expit)

    def __call__(self, chance: np.ndarray) -> np.ndarray:
        return logit(chance)

    def slope(self, chance: np.ndarray) -> np.ndarray:
        """The slope of `inverse`, at a chance."""
        return chance * (1 - chance)


LOGIT = _Logit()


def combined(
    fit: Fit,
    results: Sequence[Any],
    level: float,
    links: Mapping[int, Any] | None = None,
    *,
    of_effects: bool = False,
) -> Columns:
    """The columns of some quantities, from each member's draws of them, or its own columns.

    `links` make some rows unbounded. Quantities `of_effects` are the treatment's effects on another
    scale, whose limits an anchored fit's members have taken from the pooled test already.
    """
    if not isinstance(fit, Point):
        return summarise(np.concatenate(results), level)
    if fit.anchored and of_effects:
        return {name: np.mean([own[name] for own in results], axis=0) for name in NAMES}
    complete = math.inf if fit.anchored else complete_freedom(fit.layout)
    return by_rubins_rules(results, level, complete, links)


def complete_freedom(layout: Layout) -> float:
    """The degrees of freedom with no gaps: the events less the hazard's terms, or the clusters'."""
    freedom = layout.counts["events"] - len(layout.hazard_terms) * len(layout.suffixes)
    if layout.cluster is not None:
        freedom = min(freedom, layout.counts["clusters"] - 1)
    return max(freedom, 1.0)


def by_rubins_rules(
    results: Sequence[Any],
    level: float,
    complete: float = math.inf,
    links: Mapping[int, Any] | None = None,
) -> Columns:
    """Pool estimates and their intervals, with each row of `links` on its unbounded scale."""
    if len(results) == 1:
        return results[0]
    each = {name: np.array([own[name] for own in results], dtype=float) for name in NAMES}
    with np.errstate(all="ignore"):  # limits may be infinite, and estimates missing
        pooled = _on_one_scale(each, level, complete)
        for row, link in (links or {}).items():
            linked = {name: link(each[name][:, row]) for name in ("estimate", "lower", "upper")}
            linked["se"] = each["se"][:, row] / link.slope(each["estimate"][:, row])
            found = _on_one_scale(linked, level, complete)
            natural = {name: link.inverse(found[name]) for name in ("estimate", "lower", "upper")}
            natural["se"] = found["se"] * link.slope(natural["estimate"])
            inside = np.isfinite(linked["estimate"]).all(axis=0)  # a chance may be just 0 or 1
            for name in NAMES:
                pooled[name][row] = np.where(inside, natural[name], pooled[name][row])
    return pooled


def _on_one_scale(each: Columns, level: float, complete: float) -> Columns:
    """Rubin's rules, taken on each side of the estimate.

    A limit lies (t/z) √(mean d² + z² (1 + 1/m) B) from the estimate, where d is the distance to
    an imputation's own limit. For Wald intervals d = z se, and that is the usual t √T. A profile
    interval keeps its skew, and an unbounded one stays so.
    """
    estimate = each["estimate"].mean(axis=0)
    added = added_variance(each["estimate"])
    total = np.mean(each["se"] ** 2, axis=0) + added
    missing = missing_information(added, total)
    wider = widening(degrees_of_freedom(missing, len(each["estimate"]), complete), level)
    pooled = {"estimate": estimate, "se": np.sqrt(total)}
    for side, sign in (("lower", -1), ("upper", 1)):
        within = np.mean((each[side] - each["estimate"]) ** 2, axis=0)
        limit = estimate + sign * wider * np.sqrt(within + ndtri(0.5 + level / 2) ** 2 * added)
        # A limit that stays put while the estimates move is the end of the quantity's range.
        at_the_end = (each[side] == each[side][0]).all(axis=0) & (added > 0)
        pooled[side] = np.where(at_the_end, each[side][0], limit)
    return pooled
