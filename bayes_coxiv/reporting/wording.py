"""Lists, counts and assumptions as they stand in a sentence."""

import math
from collections.abc import Sequence
from typing import Any

from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.people import DEATH, TRANSITIONS
from bayes_coxiv.inference.priors.reading import read_prior
from bayes_coxiv.plots.drawing.words import capitalised as capitalised

_MOST_LISTED = 12


def listed(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(items) > _MOST_LISTED + 1:
        items = [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: float, noun: str) -> str:
    """As in "2 warnings"."""
    return f"{count:,.0f} {noun}" if count == 1 else f"{count:,.0f} {noun}s"


def fit_name(label: str) -> str:
    """A fit's label as a noun, to follow "the"."""
    return "anchored fit" if label == "anchored" else label


def points(row: Any) -> str:
    """As in "-4.5 percentage points (-6.5 to -2.6)", from a row of differences in a share."""
    estimate, lower, upper = (100 * row[name] for name in ("estimate", "lower", "upper"))
    decimals = 1 - math.floor(math.log10(upper - lower)) if 0 < upper - lower < 1 else 1
    limits = f"{lower:.{decimals}f} to {upper:.{decimals}f}"
    return f"{estimate:+.{decimals}f} percentage points ({limits})"


def assumption(symbol: str, given: Any) -> str:
    """As in "ρ fixed at 0.3", or "the prior Beta(2, 2) on ρ"."""
    if isinstance(given, dict):
        return listed(
            [f"{assumption(symbol, value)} for {label!r}" for label, value in given.items()]
        )
    if isinstance(given, float):
        return f"{symbol} fixed at {given:g}"
    return f"the prior {read_prior(given, 'rho' if symbol == 'ρ' else 'sigma').short()} on {symbol}"


def cause_name(layout: Layout, label: str) -> str:
    """As in "'relapse'", "cause 2" or "death without illness"."""
    if layout.has_illness:
        return f"{label} without illness" if label == TRANSITIONS[DEATH] else label
    return f"cause {label}" if label.isdecimal() else repr(label)
