"""What each instrument compares: arms with a reference arm, or one unit with the next."""

import re
from typing import NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.design import Design
from bayes_coxiv.formula.encoding import columns_of_factor
from bayes_coxiv.formula.parts import label_of
from bayes_coxiv.formula.syntax import own_instruments

_MOST_ARMS = 50


class Contrast(NamedTuple):
    """One instrument, as the columns of a Cox model."""

    name: str
    columns: np.ndarray
    """(columns, people): the indicator of each arm but the reference, or the instrument itself."""
    arms: list[str]
    """Those indicators' levels. A continuous instrument has none."""
    reference: str = ""


def contrasts_of(design: Design) -> list[Contrast]:
    """One for each instrument that has a term of its own."""
    layout = design.layout
    if not layout.instruments.names:
        raise InputError(
            "The model has no instrument, so there are no arms to compare. Name the assigned arm "
            "in the formula, as in [treatment ~ arm]."
        )
    sources = [term[0] for term in own_instruments(layout.parsed) if len(term) == 1]
    if not sources:
        raise InputError(
            "The instrument appears only in interactions, so it has no arms of its own. Give it a "
            "term of its own, as in [treatment ~ arm]."
        )
    if len(layout.instruments.names) == 1 and not layout.encoding.get(sources[0]):
        return [_of_number(layout.instruments.names[0], design.people.instruments[0])]
    contrasts = [_of_term(design, source) for source in sources]
    return _as_one_trial(contrasts) or contrasts


def _of_term(design: Design, source: str) -> Contrast:
    layout = design.layout
    name = label_of(source)
    own = columns_of_factor(source, layout.instruments.names, layout.encoding)
    columns = design.people.instruments[own]
    levels = layout.encoding.get(source)
    if not levels:
        if len(columns) != 1:
            raise InputError(
                f"{name} is a curve of several columns, which has no one hazard ratio. Make a "
                "model with the instrument as it stands, or in groups."
            )
        return _of_number(name, columns[0])
    if len(levels) > _MOST_ARMS:
        raise InputError(
            f"{name} has {len(levels)} levels, too many to compare as a trial's arms. "
            "instrument_effects() and fit_anchored() combine them."
        )
    categorised = re.match(r"C\(([^,()]+)[,)]", name)
    if categorised:
        name = categorised[1]
    # With no intercept, the first level has a column too.
    return Contrast(name, columns[-(len(levels) - 1) :], levels[1:], levels[0])


def _of_number(name: str, values: np.ndarray) -> Contrast:
    low, high = values.min(), values.max()
    if np.all((values == low) | (values == high)):
        return Contrast(name, 1.0 * (values == high)[None], [f"{high:g}"], f"{low:g}")
    return Contrast(name, values[None], [])


def _as_one_trial(contrasts: list[Contrast]) -> list[Contrast]:
    """Indicators that exclude each other are one trial's arms, coded by hand; if not, nothing."""
    if len(contrasts) == 1 or any(len(contrast.arms) != 1 for contrast in contrasts):
        return []
    columns = np.vstack([contrast.columns for contrast in contrasts])
    marks = columns.sum(axis=0)
    if marks.max() > 1:
        return []
    names = [contrast.name for contrast in contrasts]
    if marks.min() == 1:
        return [Contrast("arm", columns[1:], names[1:], names[0])]
    return [Contrast("arm", columns, names, f"none of {', '.join(names)}")]
