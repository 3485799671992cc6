"""Bring the record of an older file up to the current format, one version at a time."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_coxiv.results.container import Record

_OPENINGS = {
    "With delayed entry": "delayed_entry",
    "There is no instrument": "no_instrument",
    "The instrument is weak": "weak_instrument",
}
"""Format 1 kept only the text of a note. These are the ones that analyses treat specially."""


def _code_of(text: str) -> str:
    """The code of a note of format 1, from its opening words."""
    for opening, code in _OPENINGS.items():
        if text.startswith(opening):
            return code
    return "uncoded"


def _coded(warnings: Sequence[str], notes: Sequence[str]) -> list[tuple[str, int, str]]:
    """Format 1's warnings and notes, each as (code, severity, text)."""
    return [
        (_code_of(text), severity, text)
        for severity, texts in ((1, warnings), (0, notes))
        for text in texts
    ]


def _from_1(old: Record) -> Record:
    """Format 1 mirrored the classes of its release, and every model had a place for τ."""
    design = old["spec"]["design"]
    layout = design["layout"]
    intervals = sum(len(edges) - 1 for edges in old["grid"]["edges"])
    beta = 1 + len(layout["effect_breaks"])
    beta += sum(len(layout[name]["names"]) for name in ("covariates", "modifiers"))
    alpha = old["natural"].shape[-1] - beta - 3 - intervals
    return Record(
        old,
        notes=_coded(old["warnings"], old["notes"]),
        assumptions=old["spec"],
        layout=layout,
        scalings=layout,
        data_notes=_coded(layout["warnings"], layout["notes"]),
        cuts=layout["grid"]["edges"],
        people=design["rows"],
        groups=design["groups"],
        baseline=old["grid"],
        blocks=dict(beta=beta, alpha=alpha, rho=1, sigma=1, tau=1, log_baseline=intervals),  # noqa: C408
        estimates=old["natural"],
    )


def _from_2(old: Record) -> Record:
    """Format 2 had one cause, one row to a person, no ordinal treatment and the Gaussian copula."""
    plain = dict(causes=(), id=None, copula="gaussian", doses=(), dose_labels=(), per_level=False)  # noqa: C408
    people = None
    if old["people"]:
        people = Record(old["people"], cause=None, illness=None)
    return Record(old, layout=Record(old["layout"], **plain), people=people, spells=None)


def _from_3(old: Record) -> Record:
    """Format 3 had no choice of `censoring` or of `treatment_starts`."""
    layout = Record(old["layout"], censoring="by treatment", treatment_starts="before entry")
    return Record(old, layout=layout)


def _from_4(old: Record) -> Record:
    """Format 4 had no site effects, and no terms that were added in PyMC."""
    layout = Record(
        old["layout"], sites=(), within_sites=True, hazard_offsets=0, treatment_offsets=0
    )
    people = spells = None
    if old["people"]:
        people = Record(old["people"], site=None, hazard_offsets=None, treatment_offsets=None)
    if old["spells"]:
        spells = Record(old["spells"], hazard_offsets=None)
    return Record(old, layout=layout, people=people, spells=spells)


def _from_5(old: Record) -> Record:
    """Format 5 had no pooled fits. The record of any other is the same."""
    return old


def _from_6(old: Record) -> Record:
    """Format 6 had no direct effects, and no score made from `instrument_weights`."""
    layout = Record(old["layout"], instrument_weights=(), direct_effects={})
    no_columns = {"names": (), "centre": np.empty(0), "scale": np.empty(0)}
    scalings = Record(old["scalings"], variants=no_columns)
    people = Record(old["people"], variants=None) if old["people"] else None
    return Record(old, layout=layout, scalings=scalings, people=people)


def _from_7(old: Record) -> Record:
    """Format 7 had no standalone fits. The record of any other is the same."""
    return old


MIGRATIONS: dict[int, Callable[[Record], Record]] = {
    1: _from_1,
    2: _from_2,
    3: _from_3,
    4: _from_4,
    5: _from_5,
    6: _from_6,
    7: _from_7,
}
"""Each takes a record of that version to the next."""
