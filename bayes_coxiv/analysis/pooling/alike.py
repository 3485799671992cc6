"""Refuse to pool fits whose numbers do not mean the same."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import estimator_of
from bayes_coxiv.formula.parts import label_of
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pooling.fits import same_cuts
from bayes_coxiv.results.posterior import Draws

_SETTINGS = ("method", "baseline", "overall", "latent", "accelerate")
"""The others only tune an algorithm, which may choose them for each data set."""
_SAME_WAY = "Fit every imputed data set in the same way."
_SAME_LEVELS = (
    "Every imputation must have the same levels, in the same order: impute only values that were "
    "seen, and merge any level so rare that some imputations lack it."
)


def require_alike(fits: Sequence[Fit]) -> None:
    """Raise an error that names the first way in which some fit differs from the first."""
    first = fits[0]
    for number, fit in enumerate(fits[1:], 2):
        pair = f"Fits 1 and {number} cannot be pooled"
        for (what, ours, way_out), (_, theirs, _) in zip(_facts(first), _facts(fit), strict=False):
            if not _equal(ours, theirs):
                raise InputError(
                    f"{pair}: they differ in {what} ({_short(ours)}, and {_short(theirs)}). "
                    f"{way_out}"
                )
        if (term := _other_meaning(first, fit)) is not None:
            raise InputError(
                f"{pair}: {term} learns its knots, centre or scale from the data, so its "
                "coefficients mean something else in each. Write those numbers in the formula, as "
                "in bs(x, knots=[50, 65], lower_bound=18, upper_bound=100) or I((x - 60) / 10)."
            )
        if _cuts_were_chosen_apart(first, fit):
            raise InputError(f"{pair}: they differ in intervals=. {_SAME_WAY}")


def _facts(fit: Fit) -> Iterator[tuple[str, Any, str]]:
    """What must be the same in all, each with its name and the way out. The broadest is first."""
    layout = fit.layout
    yield "the method", estimator_of(fit).label, _SAME_WAY
    yield "the formula", "".join(fit.formula.split()), _SAME_WAY
    for name in _SETTINGS:
        yield f"{name}=", fit.settings.get(name), _SAME_WAY
    if isinstance(fit, Draws):
        for name in ("draws", "chains"):
            yield f"{name}=", fit.settings.get(name), f"Each must have the same weight. {_SAME_WAY}"
    for name, value in fit.spec.options().items():
        if name == "direct_effect" and value:  # the sparse prior's scale follows the data
            value = {key: str(own).partition("Slab(")[0] for key, own in value.items()}
        if name != "intervals":
            yield f"{name}=", value, _SAME_WAY
    people = "Impute the same people in each, and fill every gap."
    yield "the number of people", round(layout.counts["people"], 6), people
    yield "the causes", layout.causes, _SAME_LEVELS
    yield "the strata", layout.strata, _SAME_LEVELS
    yield "the treatment's levels", (layout.doses, layout.dose_labels), _SAME_LEVELS
    yield "the groups of (1 | …)", layout.sites, _SAME_LEVELS
    added = (bool(layout.hazard_offsets), bool(layout.treatment_offsets))
    yield "whether terms were added in PyMC", added, _SAME_WAY
    yield "their further variables", list(fit.extras), _SAME_WAY
    for source in sorted(key for key, state in layout.encoding.items() if _is_factor(key, state)):
        yield f"the levels of {label_of(source)}", layout.encoding[source], _SAME_LEVELS
    yield "their terms", [term for _, term in fit.parameters.labels], _SAME_LEVELS


def _is_factor(key: str, state: Any) -> bool:
    """Whether an entry of `Layout.encoding` is a factor's levels, or None for a number."""
    return state is None or (isinstance(state, list) and not key.endswith(":order"))


def _other_meaning(first: Fit, fit: Fit) -> str | None:
    """A transform that learnt other numbers from each data set, if there is one."""
    for key, state in first.layout.encoding.items():
        source, at, place = key.rpartition("@")
        if at and place.isdigit() and not _equal(state, fit.layout.encoding.get(key)):
            return label_of(source)
    return None


def _cuts_were_chosen_apart(first: Fit, fit: Fit) -> bool:
    """Whether the cut points differ, though nothing that places them was imputed."""
    layout = first.layout
    if first.grid.jumps or len(layout.strata) > 1 or layout.effect_breaks:
        return False
    outcomes = [name for name in layout.counts if name.startswith(("events", "follow_up"))]
    same_outcomes = all(_equal(layout.counts[name], fit.layout.counts[name]) for name in outcomes)
    return same_outcomes and not same_cuts([first, fit])


def _equal(ours: Any, theirs: Any) -> bool:
    """Whether two nested values are the same, to within rounding."""
    if isinstance(ours, Mapping) and isinstance(theirs, Mapping):
        return ours.keys() == theirs.keys() and all(_equal(ours[k], theirs[k]) for k in ours)
    sequences = (list, tuple, np.ndarray)
    if isinstance(ours, sequences) and isinstance(theirs, sequences):
        return len(ours) == len(theirs) and all(map(_equal, ours, theirs))
    if isinstance(ours, float) and isinstance(theirs, float):
        return bool(np.isclose(ours, theirs, rtol=1e-9, atol=0))
    return bool(ours == theirs)


def _short(value: Any) -> str:
    text = f"{value:,.10g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 120 else f"{text[:120]}…"
