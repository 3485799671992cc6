"""Checks of a whole design: what cannot be fitted is refused, and what is doubtful is said."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._threads import sum_by_chunk
from bayes_coxiv.columns.groups import Groups
from bayes_coxiv.columns.products import cross_products
from bayes_coxiv.design.checks.times import check_times
from bayes_coxiv.design.design import Design, Layout, Scaling
from bayes_coxiv.design.memo import Once
from bayes_coxiv.design.people import People, at_risk
from bayes_coxiv.formula.encoding import columns_of_factor
from bayes_coxiv.formula.parts import Formula, label_of

_FEW_CLUSTERS = 40
_FEWEST_EVENTS = 5
_FEW_EVENTS = 25
_ZERO_EIGENVALUE = 1e-10
_WIDEST_SCALE = 1e100  # a variance in such units would overflow
_FARTHEST_MODIFIER = 400.0  # in SDs; the baseline must offset that many times the interaction


def check_design(design: Design, strays: Collection[str], once: Once) -> list[str]:
    """Raise `InputError` if the design cannot be fitted; return warnings otherwise.

    The labels in `strays` have had their warning, and get no other for having no events.
    """
    layout, people = design.layout, design.people
    parsed = layout.parsed
    prefixes = [f"For {label!r}: " for label in layout.causes] or [""]
    risk_sets = [part.rows for part in at_risk(people, len(prefixes))]
    warnings = _rare_causes(layout)
    for prefix, rows in zip(prefixes, risk_sets, strict=True):
        try:
            _check_events(layout, rows)
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None
    _check_names_and_scales(layout)
    _check_modifiers_are_near_zero(layout)
    once(_check_full_rank, layout, people, parsed)
    warnings += check_times(layout, people)
    for prefix, rows in zip(prefixes, risk_sets, strict=True):
        found = _separated_columns(layout, rows, parsed, strays)
        found += _strata_without_events(layout, rows, strays)
        warnings += [prefix + text for text in found]
    clusters = layout.counts["clusters"]
    if layout.cluster is not None and clusters < 2:
        raise InputError(f"{layout.cluster!r} has one cluster; sandwich SEs need several.")
    if layout.cluster is not None and clusters < _FEW_CLUSTERS:
        warnings.append(
            f"There are only {clusters:.0f} clusters. With few clusters (under {_FEW_CLUSTERS}) "
            "sandwich standard errors are too small, so the model's own intervals are too narrow. "
            "The anchored test and instrument_effects() allow for few clusters, so take the "
            "treatment's effect from those."
        )
    return warnings


def _rare_causes(layout: Layout) -> list[str]:
    """Refuse a cause with too few events to fit, and warn of one with few."""
    way_out = "Merge it with another cause, or count it as censored."
    if layout.has_illness:
        way_out = "Use Competing() for the first event, or Surv() for death."
    warnings = []
    for label in layout.causes:
        events = layout.counts[f"events: {label}"]
        said = f"The event {label!r} was seen only {events:.0f} times"
        if events < _FEWEST_EVENTS:
            raise InputError(f"{said}, too few for a hazard ratio of its own. {way_out}")
        if events < _FEW_EVENTS:
            warnings.append(f"{said}, so its own estimates and intervals are rough. {way_out}")
    return warnings


def _strata_without_events(layout: Layout, people: People, strays: Collection[str]) -> list[str]:
    events = np.bincount(people.stratum[people.failed], minlength=len(layout.strata))
    empty = [layout.strata[s] for s in np.flatnonzero(events == 0)]
    empty = [label for label in empty if label not in strays]
    if not empty:
        return []
    return [
        f"Strata with no events ({', '.join(map(repr, empty[:5]))}) say nothing of the hazard "
        "ratio, and a point fit gives them a hazard of 0. Consider merging strata."
    ]


def _check_events(layout: Layout, people: People) -> None:
    """Refuse data in which some period, or some arm or level within it, has no events."""
    failed = people.failed
    if not failed.any():
        raise InputError("There are no events: every row is censored. Check the event's coding.")
    if not np.any(people.time > people.entry):
        raise InputError(
            f"{layout.time_name!r} shows no follow-up: nobody is known to be event-free past the "
            "start. Check the column."
        )
    bounds = [-np.inf, *layout.effect_breaks, np.inf]
    for period in range(len(bounds) - 1):
        opens, closes = bounds[period : period + 2]
        # An interval (time, upper] leaves out its lower end.
        begun = (people.time < closes) | (people.upper <= closes)
        inside = failed & begun & (people.upper > opens)
        term = layout.treatment.names[0] + layout.periods[period]
        where = f" in the period {term!r}" if layout.effect_breaks else ""
        way_out = "Move or remove an effect break." if where else "Check the coding."
        if not inside.any():
            raise InputError(f"There are no events{where}. {way_out}")
        for arm in layout.family.arms:
            if not np.any(people.treatment[inside] == arm):
                raise InputError(
                    f"There are no events among the {'treated' if arm else 'untreated'} "
                    f"({layout.treatment.names[0]!r} = {arm:g}){where}, so the log hazard ratio is "
                    f"infinite. {way_out}"
                )
        for level, label in enumerate(layout.dose_labels):
            if not np.any(people.treatment[inside] == level):
                raise InputError(
                    f"There are no events at the level {label!r}{where}, so its log hazard ratio "
                    "is infinite. Merge it with a neighbour, or give the levels numbers."
                )


def _blocks(layout: Layout) -> tuple[Scaling, ...]:
    """The design's blocks of columns, in the order that `_products_within_strata` gives them."""
    return layout.covariates, layout.instruments, layout.treatment, layout.modifiers


def _check_names_and_scales(layout: Layout) -> None:
    """Refuse two columns with one name, a constant column, and one in extreme units."""
    names = [name for block in _blocks(layout) for name in block.names]
    if layout.intercept:
        names.append("Intercept")
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"Two terms are both called {name!r}. Rename a column.")
    for block in _blocks(layout):
        for name, centre, scale in zip(block.names, block.centre, block.scale, strict=True):
            if not scale > 1e-12 * abs(centre):
                raise InputError(f"{name!r} is constant. Remove it from the formula.")
            if not 1 / _WIDEST_SCALE < scale < _WIDEST_SCALE:
                raise InputError(f"{name!r} varies by about {scale:.0e}. Use other units.")


def _check_modifiers_are_near_zero(layout: Layout) -> None:
    """Refuse an interaction with a covariate, such as a calendar year, that is far from 0."""
    modifiers, dose = layout.modifiers, layout.treatment
    dose_in_sds = max(abs(dose.centre[0]) / dose.scale[0], 1.0)
    for name, centre, scale in zip(modifiers.names, modifiers.centre, modifiers.scale, strict=True):
        if abs(centre) * dose_in_sds > _FARTHEST_MODIFIER * scale:
            raise InputError(
                f"In {name!r} the covariate stays near {centre:g}, and the treatment's own term is "
                "its effect where that is 0. Subtract a typical value first, or use center()."
            )


def _check_full_rank(layout: Layout, people: People, parsed: Formula) -> None:
    """Refuse collinear columns, first in the hazard and then in the treatment equation."""
    names = [name for block in _blocks(layout) for name in block.names]
    covariates = range(len(layout.covariates.names))
    instruments = range(covariates.stop, covariates.stop + len(layout.instruments.names))
    treatment = instruments.stop
    modifiers = range(treatment + 1, len(names))

    rows = people.by_spell()
    products = _products_within_strata(layout, rows, rows.stratum)
    stratified = len(layout.strata) > 1
    _refuse_collinear(products, [*covariates, treatment, *modifiers], names, stratified)

    # The treatment equation has one row for each person, and may ignore the strata.
    if stratified and not layout.first_stage_strata.names:
        products = _products_within_strata(layout, people, np.zeros_like(people.stratum))
        stratified = False
    elif people.spells is not None:
        products = _products_within_strata(layout, people, people.stratum)
    if people.spells is None:
        first_stage = [*covariates, *instruments]
    else:
        first_stage = [*layout.first_stage_covariates, *instruments]
    # A 0/1 treatment may equal its instrument (full compliance), but a dose needs a residual.
    if layout.family.has_tau:
        first_stage.append(treatment)
    # With no intercept, the columns of a category or a basis may sum to one.
    term_names = {label_of(":".join(term)) for term in parsed.instruments}
    may_sum_to_one = not layout.intercept and not term_names.issuperset(layout.instruments.names)
    _refuse_collinear(products, first_stage, names, stratified, allowed=int(may_sum_to_one))


def _products_within_strata(layout: Layout, people: People, stratum: np.ndarray) -> np.ndarray:
    """The cross-products of the standardised columns X about their strata's means.

    They are X′X − Σₛ tₛtₛ′ / nₛ, where tₛ holds the columns' totals over the nₛ rows of stratum s.
    Each is divided by the lengths of its two columns, so that one tolerance suits them all.
    """
    strata = int(stratum.max()) + 1
    count = sum(len(block.names) for block in _blocks(layout))

    def of_some(rows: slice) -> np.ndarray:
        dose = people.treatment[None, rows]
        columns = np.concatenate(
            [
                layout.covariates.standardise(people.covariates[:, rows]),
                layout.instruments.standardise(people.instruments[:, rows]),
                layout.treatment.standardise(dose),
                layout.modifiers.standardise(people.modifiers[:, rows])
                * (dose / layout.treatment.scale),
            ]
        )
        return np.hstack([cross_products(columns), Groups(stratum[rows], strata).sums(columns)])

    products, sums = np.hsplit(sum_by_chunk(of_some, len(people), columns=count), [count])
    between_strata = (sums / np.bincount(stratum, minlength=strata)) @ sums.T
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-300))
    return (products - between_strata) / np.outer(lengths, lengths)


def _refuse_collinear(
    products: np.ndarray, used: list[int], names: Sequence[str], stratified: bool, allowed: int = 0
) -> None:
    """Name the `used` columns that are collinear, if they lack more than `allowed` of full rank."""
    if not used:
        return
    values, vectors = np.linalg.eigh(products[np.ix_(used, used)])
    null_space = vectors[:, values < _ZERO_EIGENVALUE]
    if null_space.shape[1] <= allowed:
        return
    involved = np.abs(null_space).max(axis=1) > 1e-4
    listed = ", ".join(repr(names[used[i]]) for i in np.flatnonzero(involved)[:12])
    within = " within strata" if stratified else ""
    if involved.sum() == 1:
        raise InputError(f"{listed} is constant{within}. Remove it from the formula.")
    raise InputError(
        f"These terms are collinear{within}: {listed}. One is a combination of the others, so "
        "their effects cannot be told apart. Remove one from the formula."
    )


def _separated_columns(
    layout: Layout, people: People, parsed: Formula, strays: Collection[str]
) -> list[str]:
    """Warn of covariates whose every event is at one extreme, and of reference levels with none."""
    failed = people.failed
    names = layout.covariates.names
    separated = []
    events = np.flatnonzero(failed)
    for name, column in zip(names, people.covariates, strict=True):
        if np.ptp(column[events[:1000]]) > 0:  # the first events clear most columns
            continue
        at_events = column[events]
        if at_events.min() == column.max() or at_events.max() == column.min():
            separated.append(name)
    for source, *other_factors in parsed.covariates:
        levels = layout.encoding.get(source)
        if other_factors or not levels:
            continue
        reference, *other_levels = levels
        dummies = columns_of_factor(source, names, layout.encoding)
        already_warned = [
            names[dummy]
            for dummy, level in zip(dummies, other_levels, strict=False)
            if level in strays
        ]
        separated = [name for name in separated if name not in already_warned]
        if len(dummies) > 1 and reference not in strays:
            outside_reference = people.covariates[dummies][:, failed].any(axis=0)
            if outside_reference.all():
                separated.append(label_of(source))
    return [
        f"{name!r} separates the events: one of its groups has none, so its maximum-likelihood "
        "estimate is infinite and only a prior can hold it. Merge that group, or leave it out."
        for name in separated
    ]
