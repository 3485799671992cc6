"""Read the groups of `(1 | site)`, and find whether the instrument works within or between them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import remark
from bayes_coxiv.columns.labels import fold
from bayes_coxiv.columns.values import find_levels, level_codes
from bayes_coxiv.design.checks.strength import linear_first_stage
from bayes_coxiv.design.design import Design
from bayes_coxiv.formula.parts import Formula, label_of
from bayes_coxiv.formula.syntax import columns_of

_FEWEST_SITES = 3


def read_sites(
    parsed: Formula, frame: pd.DataFrame, people: float | None
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Each row's site and the sites' labels. `people` is their number, with frequency weights."""
    if parsed.site is None:
        return None, ()
    name = label_of(parsed.site)
    alone = [term for term in (*parsed.covariates, *parsed.instruments) if len(term) == 1]
    if fold(name) in map(fold, columns_of([*alone, parsed.strata])):
        raise InputError(
            f"{name!r} is in (1 | {parsed.site}) and in another term, which leaves its random "
            f"effects nothing to explain. Name it once. If it is the instrument, pass "
            f"cluster={name!r}."
        )
    labels = find_levels(frame[name], name, people=people)
    if len(labels) < _FEWEST_SITES:
        raise InputError(
            f"(1 | {parsed.site}) needs at least {_FEWEST_SITES} groups to learn how they vary, "
            f"and {name!r} has {len(labels)}. Write C({parsed.site}) instead."
        )
    return level_codes(frame[name], labels, name), tuple(labels)


def with_comparison(design: Design) -> Design:
    """The design, with `within_sites` decided and a remark on what that means."""
    layout = design.layout
    if not layout.sites:
        return design
    if layout.sandwich:
        option = "cluster=" if layout.cluster is not None else 'weight_type="sampling"'
        raise InputError(
            f"(1 | {layout.parsed.site}) cannot be combined with {option}. Site effects need the "
            f"likelihood of independent people. Leave one out, or write "
            f"strata({layout.parsed.site})."
        )
    if not layout.instruments.names:
        return design
    name = layout.site_name
    within = _share_within_sites(design) >= 0.5
    if within:
        text = (
            f"The instrument's own test compares people of the same {name}, so it holds however "
            "the groups differ."
        )
    else:
        text = (
            f"The instrument differs mainly between the {len(layout.sites):,} groups of {name}, so "
            "it compares whole groups, and its test takes them as clusters. It is valid only if "
            "the groups' own effects on the hazard are unrelated to it. Random effects assume "
            "that, and do not adjust for it."
        )
    notes = (*layout.notes, *remark("sites", text))
    return replace(design, layout=replace(layout, within_sites=within, notes=notes))


def _share_within_sites(design: Design) -> float:
    """How much of the instruments' covariance with the treatment arises within sites.

    The instruments are joined into their part of the linear first stage. No outcome is read.
    """
    people = design.people
    assert people.site is not None
    stage = linear_first_stage(design)
    columns = stage.columns(people)
    pull = stage.coefficients[stage.instruments] @ columns[stage.instruments]
    others = np.delete(columns, stage.instruments, axis=0)
    root_weight = np.sqrt(people.weight)
    both = np.array([pull, people.treatment])
    both -= np.linalg.lstsq((others * root_weight).T, (both * root_weight).T)[0].T @ others
    sizes = np.bincount(people.site, people.weight)
    pull_totals, dose_totals = (np.bincount(people.site, row * people.weight) for row in both)
    between = np.sum(pull_totals * dose_totals / sizes)
    total = people.weight @ (both[0] * both[1])
    if not total > 0:
        return 1.0
    return float(1 - between / total)
