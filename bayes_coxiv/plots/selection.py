"""What a plot takes, which parameters it shows, and what it calls them."""

from typing import Any

from bayes_coxiv._errors import InputError

_GREEK = {"rho": "ρ", "sigma": "σ", "tau": "τ"}
Label = tuple[str, str]


def select(labels: list[Label], terms: Any, most: int) -> tuple[list[Label], str]:
    """Those asked for, or the first `most` hazard terms and the confounding; and a note."""
    if terms is None:
        hazard = [label for label in labels if label[0] == "hazard"]
        note = f"Showing {most} of {len(hazard)} hazard terms; choose others with terms=."
        confounding = [label for label in labels if label[0] == "confounding"]
        return hazard[:most] + confounding, note * (len(hazard) > most)
    single = isinstance(terms, str) or (isinstance(terms, tuple) and terms in labels)
    chosen = []
    for term in [terms] if single or not hasattr(terms, "__iter__") else terms:
        # The hazard part comes first, so a bare name means its term there.
        found = next((label for label in labels if term in (label, label[1])), None)
        if found is None:
            names = list(dict.fromkeys(name for _, name in labels))
            raise InputError(f"{term!r} is not a term that this plot can show; {names[:20]} are.")
        chosen.append(found)
    if not chosen:
        raise InputError("terms is empty. Name some, or leave it out.")
    return list(dict.fromkeys(chosen)), ""


def describe(label: Label) -> str:
    """As in "Log hazard ratio of age"."""
    part, term = label
    if part == "confounding":
        return _GREEK[term]
    return f"Log hazard ratio of {term}" if part == "hazard" else f"Treatment equation: {term}"


def expect(result: Any, kind: type, function: str) -> None:
    """Refuse what is not the result of the analysis that a plot draws."""
    if not isinstance(result, kind):
        raise InputError(f"Expected the result of {function}(), not a {type(result).__name__}.")
