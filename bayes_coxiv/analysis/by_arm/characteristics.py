"""A design's columns as people know them, for a table that describes who was studied."""

from collections.abc import Iterator

import numpy as np

from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.formula.encoding import columns_of_factor
from bayes_coxiv.formula.originals import learns_from_data, original_column
from bayes_coxiv.formula.parts import label_of

MOST_STRATA = 12


def treatment_of(design: Design) -> Iterator[tuple[str, np.ndarray]]:
    """The treatment, and any levels of it, each with its label."""
    layout = design.layout
    people = design.people
    (treatment,) = layout.treatment.names
    for label, dose in zip(layout.level_names, layout.doses, strict=True):
        yield f"Treatment: {treatment} = {label}", 1.0 * (people.treatment == dose)
    if not layout.dose_labels:
        recorded = _as_recorded({treatment: people.treatment}, [layout.parsed.treatment], layout)
        for name, values in recorded.items():
            yield f"Treatment: {name}", values


def covariates_of(design: Design) -> Iterator[tuple[str, np.ndarray]]:
    """The covariates with every level of each category, and a few strata, each with its label."""
    layout = design.layout
    people = design.people
    (treatment,) = layout.treatment.names
    columns = dict(zip(layout.covariates.names, people.covariates, strict=True))
    for name, values in zip(layout.modifiers.names, people.modifiers, strict=False):
        columns.setdefault(name.removeprefix(f"{treatment}:").removesuffix(f":{treatment}"), values)
    terms = [*layout.parsed.covariates, *layout.parsed.modifiers]
    columns = _as_recorded(columns, [source for term in terms for source in term], layout)
    names = list(columns)
    levels = dict[int, dict[str, np.ndarray]]()
    for source in {source for term in layout.parsed.terms for source in term}:
        known = layout.encoding.get(source)
        own = columns_of_factor(source, names, layout.encoding)
        if isinstance(known, list) and own:
            dummies = [columns[names[k]] for k in own]
            if len(own) < len(known):
                dummies.insert(0, np.asarray(1 - sum(dummies)))
            labels = [f"{label_of(source)} = {level}" for level in known]
            # All the levels are listed in the place of the factor's first column.
            levels |= {k: {} for k in own}
            levels[own[0]] = dict(zip(labels, dummies, strict=True))
    for k, name in enumerate(names):
        yield from levels.get(k, {name: columns[name]}).items()
    if 1 < len(layout.strata) <= MOST_STRATA:
        for k, label in enumerate(layout.strata):
            yield f"Stratum {label}", 1.0 * (people.stratum == k)


def _as_recorded(
    columns: dict[str, np.ndarray], sources: list[str], layout: Layout
) -> dict[str, np.ndarray]:
    """The model's columns, with `age` in place of `center(age)` or a spline, or by `log(age)`."""
    names = list(columns)
    originals: dict[str, tuple[str, np.ndarray]] = {}
    replaced: list[str] = []
    for source in dict.fromkeys(sources):
        own = [names[k] for k in columns_of_factor(source, names, layout.encoding)]
        if not own or layout.encoding.get(source):
            continue
        found = original_column(source, np.array([columns[name] for name in own]), layout.encoding)
        if found is None:
            continue
        if learns_from_data(source):
            replaced += own
            originals[own[0]] = found
        elif not np.array_equal(found[1], columns[own[0]]):
            originals[own[0]] = found
    shown = {}
    for name, values in columns.items():
        if name in originals:
            column, recorded = originals[name]
            shown[column] = columns.get(column, recorded)
        if not any(f":{part}:" in f":{name}:" for part in replaced):  # nor its interactions
            shown[name] = values
    return shown
