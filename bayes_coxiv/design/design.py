"""The immutable description of a data set under a formula, which every fit starts from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, Noted
from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.design.people import People
from bayes_coxiv.design.source import Source
from bayes_coxiv.families.treatments import FAMILIES, UNMODELLED, Family
from bayes_coxiv.formula.parts import Formula, label_of, parse_formula

CENSORING = ("by treatment", "independent")
TREATMENT_STARTS = ("before entry", "entry")


@dataclass(frozen=True, eq=False)
class Scaling:
    """Names of columns, with the centre and scale that standardise each.

    The scale is the range of a two-valued column, and the standard deviation of any other.
    """

    names: tuple[str, ...]
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def empty(cls) -> "Scaling":
        """The scaling of a block that has no columns."""
        return cls((), np.empty(0), np.empty(0))

    @classmethod
    def of(cls, names: Any, values: Any, weight: np.ndarray) -> "Scaling":
        """Find the weighted mean and the scale of columns that are stored one to a row."""
        centres = []
        scales = []
        share = weight / weight.sum()
        for column in values:
            low, high = column.min(), column.max()
            span = high - low
            centre = share @ column
            centres.append(centre)
            if low == high or np.all((column == low) | (column == high)):
                scales.append(span)
            else:
                # Dividing by the span first keeps the squares from overflowing.
                scales.append(span * np.sqrt(share @ ((column - centre) / span) ** 2))
        return cls(tuple(names), np.array(centres, dtype=float), np.array(scales, dtype=float))

    def followed_by(self, other: "Scaling") -> "Scaling":
        """The scaling of these columns and then the other's."""
        centre = np.append(self.centre, other.centre)
        return Scaling((*self.names, *other.names), centre, np.append(self.scale, other.scale))

    def take(self, positions: list[int]) -> "Scaling":
        """The scaling of some of the columns."""
        names = tuple(self.names[k] for k in positions)
        return Scaling(names, self.centre[positions], self.scale[positions])

    def standardise(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Centre and scale columns that are stored one to a row."""
        result = np.subtract(values, self.centre[:, None], out=out)
        result /= self.scale[:, None]
        return result


@dataclass(frozen=True, eq=False)
class Layout(Noted):
    """All that is known of the data apart from its rows."""

    formula: str
    treatment_model: str
    """The name of its `family`."""
    treatment: Scaling
    covariates: Scaling
    modifiers: Scaling
    """The columns that multiply the treatment in its interactions."""
    instruments: Scaling
    first_stage_covariates: tuple[int, ...]
    first_stage_strata: Scaling
    """Dummies for the last strata, as many as there are names."""
    intercept: bool
    strata: tuple[str, ...]
    grid: Grid
    effect_breaks: tuple[float, ...]
    delayed_entry: bool
    interval_censored: bool
    time_name: str
    weights: str | None
    weight_type: str | None
    cluster: str | None
    missing: str
    counts: dict[str, float]
    """people, rows, dropped, events, follow_up, clusters; and some that only one design has."""
    encoding: dict[str, Any]
    """The levels, means and knots that code new data as the original was coded."""
    notes: tuple[Note, ...] = ()
    causes: tuple[str, ...] = ()
    """The labels of several causes or transitions. `grid` then has each one's strata in turn."""
    id: str | None = None
    copula: str = "gaussian"
    doses: tuple[float, ...] = ()
    """An ordinal treatment's levels; for labels, their numbers from 0."""
    dose_labels: tuple[str, ...] = ()
    per_level: bool = False
    """Whether each of those levels has a hazard ratio of its own."""
    censoring: str = CENSORING[0]
    """Whether the instrument's own test lets censoring depend on the treatment."""
    treatment_starts: str = TREATMENT_STARTS[0]
    sites: tuple[str, ...] = ()
    """The labels of the groups of `(1 | site)`."""
    within_sites: bool = True
    """Whether the instrument compares people within those groups, or the groups themselves."""
    hazard_offsets: int = 0
    treatment_offsets: int = 0
    """Like `hazard_offsets`, how many columns span a user's own terms in that equation."""
    variants: Scaling = field(default_factory=Scaling.empty)
    """With `instrument_weights`, the formula's instruments. `instruments` is then their score."""
    instrument_weights: tuple[float, ...] = ()
    direct_effects: dict[str, float | str] = field(default_factory=dict)
    """For some of the `candidates`, the direct effect or the text of its prior."""

    @cached_property
    def candidates(self) -> Scaling:
        """The columns that could act on the hazard directly: the instruments, and any variants."""
        return self.instruments.followed_by(self.variants)

    @cached_property
    def known_direct_effects(self) -> np.ndarray:
        """For each candidate, the direct effect that was given as a number, or else 0."""
        given = (self.direct_effects.get(name) for name in self.candidates.names)
        return np.array([value if isinstance(value, float) else 0.0 for value in given])

    @cached_property
    def free_direct_effects(self) -> list[int]:
        """The positions of the candidates whose direct effects have a prior."""
        given = (self.direct_effects.get(name) for name in self.candidates.names)
        return [k for k, value in enumerate(given) if isinstance(value, str)]

    @property
    def has_offsets(self) -> bool:
        """Whether a user added terms of their own, in PyMC."""
        return bool(self.hazard_offsets or self.treatment_offsets)

    @property
    def has_added_terms(self) -> bool:
        """Whether it has terms whose coefficients only a posterior gives."""
        return bool(self.sites or self.has_offsets or self.free_direct_effects)

    @property
    def site_name(self) -> str:
        """The name of the column in `(1 | site)`, or nothing."""
        return label_of(self.parsed.site or "")

    @property
    def selected_by_entry(self) -> bool:
        """Whether the treatment and U acted before entry, and so chose who lived to enter.

        That is so for a gene. For a drug that starts at entry, (U, V) is normal among the entrants.
        """
        return self.delayed_entry and self.treatment_starts == "before entry"

    @cached_property
    def family(self) -> Family:
        """The kind of treatment, with its doses if it is ordinal."""
        if self.treatment_model == UNMODELLED.name:
            return UNMODELLED
        family = FAMILIES[self.treatment_model]
        return replace(family, levels=self.doses) if self.doses else family

    @property
    def suffixes(self) -> tuple[str, ...]:
        """What follows a name to say which cause it is for: nothing, if there is only one."""
        return tuple(f": {label}" for label in self.causes) or ("",)

    @property
    def baselines(self) -> tuple[str, ...]:
        """The labels of the strata of `grid`."""
        if len(self.strata) == 1:
            return self.causes or self.strata
        return tuple(stratum + suffix for suffix in self.suffixes for stratum in self.strata)

    @property
    def has_illness(self) -> bool:
        """Whether the causes are the transitions of illness and death."""
        return self.parsed.illness is not None

    @property
    def has_spells(self) -> bool:
        """Whether some people have several rows, between which something changes."""
        return "spells" in self.counts

    @property
    def level_names(self) -> tuple[str, ...]:
        """The labels of an ordinal treatment's levels, or else its doses as text."""
        return self.dose_labels or tuple(f"{dose:g}" for dose in self.doses)

    @cached_property
    def as_written(self) -> Formula:
        """The formula's parts."""
        return parse_formula(self.formula)

    @cached_property
    def parsed(self) -> Formula:
        """Those parts, with the score in place of any variants."""
        if not self.variants.names:
            return self.as_written
        return replace(self.as_written, instruments=(self.instruments.names,))

    @property
    def effect_varies(self) -> bool:
        """Whether the treatment's hazard ratio differs by period, by level or by covariates."""
        return bool(self.effect_breaks or self.modifiers.names or self.per_level)

    @property
    def sandwich(self) -> bool:
        """Whether the design needs sandwich standard errors."""
        return self.cluster is not None or self.weight_type == "sampling"

    @property
    def effect_terms(self) -> tuple[str, ...]:
        """The treatment's term; or its term in each period, and within that for each level."""
        (name,) = self.treatment.names
        names = [name]
        if self.per_level and len(self.dose_labels) > 1:
            names = [f"{name}[T.{level}]" for level in self.dose_labels[1:]]
        return tuple(f"{name}{period}" for period in self.periods for name in names)

    @property
    def periods(self) -> tuple[str, ...]:
        """What follows a name for each period, such as " (t <= 30)"; nothing, if there is one."""
        if not self.effect_breaks:
            return ("",)
        marks = [f"{time:g}" for time in self.effect_breaks]
        if len(set(marks)) < len(marks):  # six digits do not tell the breaks apart
            marks = [np.format_float_positional(time, trim="-") for time in self.effect_breaks]
        middle = [f" ({start} < t <= {stop})" for start, stop in pairwise(marks)]
        return (f" (t <= {marks[0]})", *middle, f" (t > {marks[-1]})")

    def dose_columns(self, dose: Any) -> np.ndarray:
        """The treatment's columns in one period, in its own units, along a new last axis."""
        dose = np.asarray(dose, dtype=float)[..., None]
        if self.per_level:
            return (dose == np.array(self.doses[1:])).astype(float)
        return dose

    @property
    def hazard_terms(self) -> tuple[str, ...]:
        """The names of the hazard's coefficients β, in their order."""
        return (*self.effect_terms, *self.covariates.names, *self.modifiers.names)

    @cached_property
    def first_stage(self) -> Scaling:
        """The treatment equation's columns: intercept, instruments, covariates, strata."""
        covariates = self.covariates.take(list(self.first_stage_covariates))
        parts = [self.instruments, covariates, self.first_stage_strata]
        if self.intercept:
            parts.insert(0, Scaling(("Intercept",), np.zeros(1), np.ones(1)))
        names = tuple(name for part in parts for name in part.names)
        scale = np.concatenate([part.scale for part in parts])
        if not self.intercept:
            # Without an intercept to absorb it, centring would change the model.
            return Scaling(names, np.zeros(len(names)), scale)
        return Scaling(names, np.concatenate([part.centre for part in parts]), scale)


@dataclass(frozen=True, eq=False)
class Design:
    """A layout with its rows. A fit saved without rows has none."""

    layout: Layout
    rows: People | None
    groups: dict[str, list[str]]
    source: Source = field(default_factory=Source)

    @property
    def people(self) -> People:
        """The rows, or an error that says they were not saved."""
        if self.rows is None:
            raise InputError(
                "This needs the per-person rows, and the fit was saved without them. Fit the "
                "model again, or load a copy that was saved with its rows."
            )
        return self.rows

    def with_layout(self, **changes: Any) -> "Design":
        """The same rows under a changed layout."""
        return replace(self, layout=replace(self.layout, **changes))

    def with_people(self, **changes: Any) -> "Design":
        """The same layout, scaling and cuts with changed columns."""
        return replace(self, rows=replace(self.people, **changes))


def first_stage_columns(layout: Layout, people: People) -> np.ndarray:
    """The treatment equation's columns in their own units, one to a row."""
    first_with_dummy = len(layout.strata) - len(layout.first_stage_strata.names)
    strata = np.arange(first_with_dummy, len(layout.strata))
    return np.concatenate(
        [
            np.ones((int(layout.intercept), len(people))),
            people.instruments,
            *(people.covariates[i : i + 1] for i in layout.first_stage_covariates),
            people.stratum == strata[:, None],
        ]
    )
