"""The keys of the `priors` option, and which of them applies to a coefficient."""

import difflib
import re
from collections.abc import Mapping
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.design import Layout
from bayes_coxiv.formula.encoding import columns_of_term
from bayes_coxiv.formula.parts import label_of
from bayes_coxiv.inference.priors.reading import read_prior
from bayes_coxiv.model.parameters import Parameters

Key = tuple[str, ...]
"""(part,) or (part, term)."""

CHANGE_SD = ("baseline", "change_sd")
_OWN_OPTIONS = ("rho", "sigma")
"""The priors that are options of `CoxIV` themselves, and not keys of `priors`."""


def site_part(layout: Layout) -> str:
    """The part of a summary that says how the groups of `(1 | site)` vary."""
    return f"1 | {layout.site_name}"


def whole_terms(layout: Layout) -> dict[str, str]:
    """For each column of a factor or a spline, such as "C(site)[T.b]", its term: "C(site)"."""
    names = list(dict.fromkeys([*layout.hazard_terms, *layout.first_stage.names]))
    found = dict.fromkeys(layout.effect_terms, layout.treatment.names[0])
    if layout.parsed.strata:
        strata = f"strata({label_of(', '.join(layout.parsed.strata))})"
        found |= dict.fromkeys(layout.first_stage_strata.names, strata)
    for term in layout.parsed.terms:
        whole = label_of(":".join(term))
        if whole not in names:
            found |= dict.fromkeys(columns_of_term(term, names, layout.encoding), whole)
    return found


def keys_for(label: tuple[str, str], wholes: dict[str, str]) -> list[Key]:
    """The keys that could give a coefficient its prior, the most particular first."""
    own_part, column = label
    parts = [own_part, own_part.partition(":")[0]]
    keys: list[Key] = [
        (part, term) for term in (column, wholes.get(column)) if term for part in parts
    ]
    return keys + [(part,) for part in parts]


def hierarchical(priors: dict[Key, str], layout: Layout) -> dict[Key, str]:
    """Those of some priors that say how much the sites, or the baseline's intervals, vary."""
    return {k: text for k, text in priors.items() if k == CHANGE_SD or k[0] == site_part(layout)}


def read_priors(given: Any, layout: Layout) -> dict[Key, str]:
    """The `priors` option, with each prior as checked text."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError('priors must be a dict, such as {("hazard", "w"): "Normal(0, 0.5)"}.')
    known = _known_keys(layout)
    priors = {}
    for key, prior in given.items():
        label = _respelt(key if isinstance(key, tuple) else (key,), layout)
        name = known.get(label)
        if name in _OWN_OPTIONS:
            raise InputError(f"Give the prior on {name} as {name}=..., not in priors.")
        if name is None:
            raise _unknown(key, [own for own, name in known.items() if name not in _OWN_OPTIONS])
        read = read_prior(prior, name or repr(key))
        if name.endswith("_sd") and not read.proper:
            raise InputError(
                f"The prior for {key!r} must be a proper one, such as HalfNormal(1). With a flat "
                "one there may be no posterior."
            )
        priors[label] = str(read)
    if CHANGE_SD in priors and ("baseline", "change") in priors:
        raise InputError(
            'Give one of ("baseline", "change") and ("baseline", "change_sd"). The first is each '
            "change's own prior. With the second, the changes are normal, and their SD is learnt."
        )
    return priors


def _known_keys(layout: Layout) -> dict[Key, str]:
    """Each key, with the kind of its parameter if that has a bounded range."""
    parts = ["hazard", *(f"hazard{suffix}" for suffix in layout.suffixes), "treatment"]
    known: dict[Key, str] = {(part,): "" for part in parts}
    if layout.sites:
        part = site_part(layout)
        known[(part,)] = "hazard_sd"
        known[(part, "treatment_sd")] = "treatment_sd"
        for name in ("hazard_sd", "correlation"):
            known |= {(part, name + suffix): name for suffix in ("", *layout.suffixes)}
    wholes = whole_terms(layout)
    for block, _ in Parameters(layout).blocks:
        if block.added or not block.used:
            continue
        for term in block.terms:
            if block.link.code:
                known[(block.part, term)] = block.name
            else:
                known |= dict.fromkeys(reversed(keys_for((block.part, term), wholes)), "")
    known |= {("baseline", "level"): "", ("baseline", "change"): "", CHANGE_SD: "change_sd"}
    return known | {(name,): name for name in _OWN_OPTIONS}


def _respelt(key: tuple[Any, ...], layout: Layout) -> Key:
    """A key in which "1|site" or "(1 | site)" is written as the summary writes it."""
    if not (layout.sites and key and isinstance(key[0], str)):
        return key
    found = re.fullmatch(r"\(? ?1 ?\| ?(.+?) ?\)?", key[0])
    if found and label_of(found[1]) == layout.site_name:
        return (site_part(layout), *key[1:])
    return key


def _unknown(key: Any, known: list[Key]) -> InputError:
    texts = [repr(name if len(name) > 1 else name[0]) for name in known]
    near = difflib.get_close_matches(repr(key), texts, n=1)
    hint = f"Did you mean {near[0]}? " if near else ""
    return InputError(
        f"priors has the key {key!r}, which names no part or term. {hint}The keys are: "
        f"{', '.join(texts[:15])}."
    )
