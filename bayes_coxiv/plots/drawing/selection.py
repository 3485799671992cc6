"""What a plot takes, which parameters it shows, and what it calls them."""

import textwrap
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.model.parameters import full_name, is_hazard

_GREEK = {"rho": "ρ", "sigma": "σ", "tau": "τ"}
_MOST_NAMED = 4
"""The note names at most this many of the terms that are left out."""
Label = tuple[str, str]
"""A parameter's (part, term), as in the index of a fit's summary."""


def select(labels: list[Label], terms: Any, most: int) -> tuple[list[Label], str]:
    """Choose the parameters that a plot shows, and give a note on those that it leaves out.

    They are the `terms` that the user asked for, with no note. By default they are the first
    `most` hazard terms and the parameters of the confounding.
    """
    if terms is None:
        hazard = [(part, term) for part, term in labels if is_hazard(part)]
        confounding = [(part, term) for part, term in labels if part == "confounding"]
        # With several causes, bring each term's coefficients together.
        order = [term for _, term in labels]
        hazard.sort(key=lambda label: order.index(label[1]))
        return hazard[:most] + confounding, left_out(hazard, hazard[:most])
    is_one_label = isinstance(terms, tuple) and terms in labels
    if isinstance(terms, str) or is_one_label or not hasattr(terms, "__iter__"):
        terms = [terms]
    chosen = []
    for term in terms:
        chosen += _matching(labels, term)
    if not chosen:
        raise InputError("terms is empty. Name some, or leave it out.")
    return list(dict.fromkeys(chosen)), ""


def _matching(labels: list[Label], term: Any) -> list[Label]:
    """The parameters that a user means by a name, or by a (part, term) pair."""
    # The hazard part comes first, so a bare name means its term there.
    for label in labels:
        if term in (label, full_name(label)):
            return [label]
    in_every_cause = [(part, name) for part, name in labels if name == term]
    if not in_every_cause:
        names = list(dict.fromkeys(name for _, name in labels))
        raise InputError(f"{term!r} is not a term that this plot can show; {names[:20]} are.")
    return in_every_cause


def left_out(labels: list[Label], chosen: list[Label]) -> str:
    """A sentence on the hazard terms that a plot does not show, if there are any."""
    names = [full_name(label) for label in labels if label not in chosen]
    if not names:
        return ""
    separator = "; " if any(":" in name for name in names) else ", "
    listed = separator.join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED} more"
    return f"Showing {len(chosen)} of {len(labels)} hazard terms. Left out: {listed}."


def describe(label: Label) -> str:
    """A parameter's name for a title or an axis, such as "Log hazard ratio of age"."""
    part, term = label
    if part == "confounding":
        name, colon, cause = term.partition(":")
        return _GREEK[name] + colon + cause
    if is_hazard(part):
        return f"Log hazard ratio of {full_name(label)}"
    if part == "treatment":
        return f"Treatment equation: {term}"
    return f"{term} ({part})"


def expect(result: Any, kind: type, function: str) -> None:
    """Refuse what is not the result of the analysis that a plot draws."""
    if not isinstance(result, kind):
        raise InputError(f"Expected the result of {function}(), not a {type(result).__name__}.")


def wrap(label: str, width: int) -> str:
    """Break a row's long label into lines, so that it cannot squeeze the axes."""
    return textwrap.fill(label, width, break_on_hyphens=False, max_lines=6, placeholder=" …")
