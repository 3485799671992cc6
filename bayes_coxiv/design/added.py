"""Add terms to a design, and restate site effects and offsets for analyses that have no priors."""

from dataclasses import replace

import numpy as np

from bayes_coxiv.design.design import Design, Scaling
from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.design.spells import shares

_SPANNED = 1e-8
"""A column with less than this share of its variation left is a combination of the others."""


def with_covariates(design: Design, names: list[str], values: np.ndarray) -> Design:
    """The design with more columns in the hazard, with a value for each person or each spell."""
    people = design.people
    old = design.layout.covariates
    by_person = values.shape[1] == len(people)
    new = Scaling.of(names, values, people.weight if by_person else shares(people))
    people = people.with_columns(
        "covariates",
        lambda columns, whose: np.vstack([columns, values[:, whose] if by_person else values]),
    )
    return replace(design.with_layout(covariates=old.followed_by(new)), rows=people)


def with_offset_columns(design: Design, hazard: np.ndarray, treatment: np.ndarray) -> Design:
    """The design with columns, stored one to a row, that span a user's own terms.

    Either may have no rows. The hazard's have a value for each person or for each spell.
    """
    people = design.people
    if len(treatment):
        people = replace(people, treatment_offsets=treatment)
    if len(hazard) and people.spells is not None and hazard.shape[1] != len(people):
        spells = replace(people.spells, hazard_offsets=hazard)
        people = replace(people, hazard_offsets=hazard[:, spells.first], spells=spells)
    elif len(hazard):
        people = replace(people, hazard_offsets=hazard)
    design = design.with_layout(hazard_offsets=len(hazard), treatment_offsets=len(treatment))
    return replace(design, rows=people)


def without_added_terms(design: Design) -> Design:
    """The design as the instrument's own analyses and ordinary Cox models take it.

    The columns of any offsets become covariates. Sites become strata if the instrument compares
    people within them, and otherwise clusters. Direct effects are left out. The people keep their
    order.
    """
    if design.layout.direct_effects:
        design = design.with_layout(direct_effects={})
    if design.layout.sites and design.layout.within_sites:
        design = _sites_as_strata(design)
    elif design.layout.sites:
        design = _sites_as_clusters(design)
    if design.layout.has_offsets:
        design = _offsets_as_covariates(design)
    return design


def _sites_as_clusters(design: Design) -> Design:
    layout = design.layout
    counts = layout.counts | {"clusters": float(len(layout.sites))}
    design = design.with_people(cluster=design.people.site, site=None)
    return design.with_layout(sites=(), cluster=layout.site_name, counts=counts)


def _sites_as_strata(design: Design) -> Design:
    """Each site within each stratum is a stratum, with a dummy in the treatment's equation."""
    layout, people = design.layout, design.people
    assert people.site is not None
    pairs, stratum = np.unique([people.stratum, people.site], axis=1, return_inverse=True)
    stratum = stratum.ravel()
    labels = [layout.sites[site] for site in pairs[1]]
    if len(layout.strata) > 1:
        labels = [f"{layout.strata[old]}, {layout.sites[site]}" for old, site in pairs.T]
    with_dummy = range(1, len(labels))
    dummies = Scaling.of(
        [f"{layout.site_name}[{labels[s]}]" for s in with_dummy],
        ((stratum == s).astype(float) for s in with_dummy),
        people.weight,
    )
    firsts = range(0, len(layout.grid.edges), len(layout.strata))
    edges = tuple(layout.grid.edges[first + old] for first in firsts for old in pairs[0])
    design = design.with_people(stratum=stratum, site=None)
    return design.with_layout(
        sites=(), strata=tuple(labels), grid=Grid(edges), first_stage_strata=dummies
    )


def _offsets_as_covariates(design: Design) -> Design:
    """Both equations get what the offsets' columns hold beyond the covariates and the strata."""
    people = design.people
    rows = people.by_spell()
    offsets = [part for part in (rows.hazard_offsets, rows.treatment_offsets) if part is not None]
    columns = _beyond(np.vstack(offsets), rows.covariates, rows.stratum)
    spells = None if people.spells is None else replace(people.spells, hazard_offsets=None)
    design = design.with_people(hazard_offsets=None, treatment_offsets=None, spells=spells)
    design = design.with_layout(hazard_offsets=0, treatment_offsets=0)
    first = len(design.layout.covariates.names)
    names = [f"added term {k + 1}" for k in range(len(columns))]
    design = with_covariates(design, names, columns)
    varying = np.flatnonzero(np.ptp(design.people.covariates[first:], axis=1) > _SPANNED)
    in_first_stage = (*design.layout.first_stage_covariates, *(first + varying).tolist())
    return design.with_layout(first_stage_covariates=in_first_stage)


def _beyond(columns: np.ndarray, covariates: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Uncorrelated columns of SD 1 that span what is left of `columns` after least squares."""

    def within_strata(matrix: np.ndarray) -> np.ndarray:
        """Each column, scaled to a length of 1 and then centred within strata."""
        centred = matrix - matrix.mean(axis=1, keepdims=True)
        centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300
        sizes = np.maximum(np.bincount(stratum), 1)
        for row in centred:
            row -= (np.bincount(stratum, row) / sizes)[stratum]
        return centred

    varies = np.ptp(columns, axis=1) > _SPANNED * np.abs(columns).max(axis=1)
    left = within_strata(columns[varies])
    known = within_strata(covariates)
    if len(known) and len(left):
        left -= np.linalg.lstsq(known.T, left.T)[0].T @ known
    sizes, axes = np.linalg.eigh(left @ left.T)
    kept = sizes > _SPANNED
    return (axes[:, kept] * np.sqrt(len(stratum) / sizes[kept])).T @ left
