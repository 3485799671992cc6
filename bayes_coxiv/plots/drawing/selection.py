"""What a plot takes, which parameters it shows, and what it calls them."""

import textwrap
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.model.parameters import full_name, is_hazard

_GREEK = {"rho": "ρ", "sigma": "σ", "tau": "τ"}
Label = tuple[str, str]


def select(labels: list[Label], terms: Any, most: int) -> tuple[list[Label], str]:
    """Those asked for, or the first `most` hazard terms and the confounding; and a note."""
    if terms is None:
        hazard = [label for label in labels if is_hazard(label[0])]
        hazard.sort(key=lambda label: [term for _, term in labels].index(label[1]))
        confounding = [label for label in labels if label[0] == "confounding"]
        return hazard[:most] + confounding, left_out(hazard, hazard[:most])
    single = isinstance(terms, str) or (isinstance(terms, tuple) and terms in labels)
    chosen = []
    for term in [terms] if single or not hasattr(terms, "__iter__") else terms:
        # The hazard part comes first, so a bare name means its term there.
        found = [label for label in labels if term in (label, full_name(label))][:1]
        found = found or [label for label in labels if term == label[1]]  # in every cause
        if not found:
            names = list(dict.fromkeys(name for _, name in labels))
            raise InputError(f"{term!r} is not a term that this plot can show; {names[:20]} are.")
        chosen += found
    if not chosen:
        raise InputError("terms is empty. Name some, or leave it out.")
    return list(dict.fromkeys(chosen)), ""


def left_out(labels: list[Label], chosen: list[Label]) -> str:
    """A sentence on the hazard terms that a plot does not show, if there are any."""
    names = [full_name(label) for label in labels if label not in chosen]
    if not names:
        return ""
    separator = "; " if ":" in "".join(names) else ", "
    listed = separator.join(names[:4])
    if len(names) > 4:
        listed += f" and {len(names) - 4} more"
    return f"Showing {len(chosen)} of {len(labels)} hazard terms. Left out: {listed}."


def describe(label: Label) -> str:
    """As in "Log hazard ratio of age"."""
    part, term = label
    if part == "confounding":
        name, colon, cause = term.partition(":")
        return _GREEK[name] + colon + cause
    return (
        f"Log hazard ratio of {full_name(label)}"
        if is_hazard(part)
        else f"Treatment equation: {term}"
    )


def expect(result: Any, kind: type, function: str) -> None:
    """Refuse what is not the result of the analysis that a plot draws."""
    if not isinstance(result, kind):
        raise InputError(f"Expected the result of {function}(), not a {type(result).__name__}.")


def wrap(label: str, width: int) -> str:
    """Break a row's long label into lines, so that it cannot squeeze the axes."""
    return textwrap.fill(label, width, break_on_hyphens=False, max_lines=6, placeholder=" …")
