"""The prior of a whole model, as independent *coordinates* and a map from them to θ.

The PyMC model, the compiled density and prior simulation are all built from this one table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.design.design import Layout
from bayes_coxiv.inference.priors.direct import free_priors
from bayes_coxiv.inference.priors.keys import CHANGE_SD, keys_for, site_part, whole_terms
from bayes_coxiv.inference.priors.reading import Prior, make_prior, read_prior
from bayes_coxiv.inference.priors.tilt import NO_TILT, Tilt
from bayes_coxiv.model.parameters import (
    DEFAULT_RHO,
    IDENTITY,
    WIDE,
    Block,
    Cause,
    Link,
    Parameters,
    numbered,
)
from bayes_coxiv.model.specification import Specification

DIRECT_PART = "direct"
"""The part of a summary that lists the instruments' direct effects."""
_BASELINE_DRIFT = 1.5
"""The scale of the log baseline's change over the whole follow-up, however many intervals."""
_SITE_SD = 1.0
"""The scale of the half-normal prior on the SD of sites' standardised effects."""


class Hierarchy(NamedTuple):
    """How a standard normal variable e gives its coefficients. The fields name other variables.

    The coefficients are sd × e, or with a partner e′ they are sd × (r e′ + √(1 − r²) e), where r is
    the correlation.
    """

    sd: str
    partner: str | None = None
    correlation: str | None = None


@dataclass(frozen=True)
class Variable:
    """Coordinates that share one prior, and are one free variable of the PyMC model."""

    name: str
    prior: Prior
    span: slice
    dimension: str | None
    labels: tuple[str, ...]
    link: Link
    hierarchy: Hierarchy | None = None
    summarised_as: tuple[str, str] | None = None
    """For a hierarchy's SD or correlation, which is not in θ, its (part, term) in a summary."""


class JointPrior:
    """θ = offset + matrix @ link(y), where each coordinate of y has its own prior.

    By default a coordinate is a standardised coefficient, so that units change nothing. With a
    user's prior it is the coefficient in the data's units. The baseline's coordinates are its
    mean and its changes from one interval to the next: a random walk, which smooths it.
    Site effects, and changes whose SD is learnt, pass through their `Hierarchy` in place of a link.
    An anchored posterior's prior is also multiplied by exp(`tilt`). A user's offsets have their
    prior in PyMC, and stay at 0 here.
    """

    def __init__(self, spec: Specification, tilt: Tilt = NO_TILT) -> None:
        self.spec = spec
        self.parameters = Parameters(spec.layout)
        self.tilt = tilt
        self.variables: list[Variable] = []
        self.described: list[tuple[str, str, str]] = []
        """(part, term, prior in the data's units), for printing."""
        parameters = self.parameters
        self._forms: list[np.ndarray] = []
        """For each coordinate, the linear form with link(y) = form @ θ + shift."""
        self._shifts: list[float] = []
        for block, span in parameters.blocks:
            if block.link.code:
                self._add_scalar(block, span)
            elif not block.added:
                self._add_coefficients(block, span)
        if spec.layout.sites:
            self._add_sites()
        self._add_direct_effects()
        fixed = {
            k: parameters.scalars[k].link(value) for k, value in spec.fixed(parameters).items()
        }
        for k, cause in enumerate(parameters.causes):
            self._add_baseline(cause, k if cause.suffix else None)
        in_theta = np.flatnonzero(np.any(self._forms, axis=1))
        free = np.flatnonzero(np.any(self._forms, axis=0))
        free = np.setdiff1d(free, list(fixed))
        forms = np.array(self._forms)[np.ix_(in_theta, free)]
        size = np.abs(forms).max(axis=1)  # rows in the data's units can differ by many powers of 10
        self.matrix = np.zeros((parameters.size, self.size))
        self.matrix[np.ix_(free, in_theta)] = np.linalg.inv(forms / size[:, None]) / size
        self.offset = -self.matrix @ np.array(self._shifts)
        self.offset[list(fixed)] = list(fixed.values())

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self._forms)

    @cached_property
    def coordinates(self) -> list[Variable]:
        """Each coordinate's variable."""
        return [v for v in self.variables for _ in range(v.span.start, v.span.stop)]

    def variable(self, name: str) -> Variable | None:
        """The variable of this name, if the model has it."""
        return next((variable for variable in self.variables if variable.name == name), None)

    @cached_property
    def rhos(self) -> dict[int, Variable]:
        """Each free ρ's variable, by its position in θ."""
        parameters = self.parameters
        variables = {k: self.variable(parameters.scalars[k].key) for k in parameters.rhos}
        return {k: variable for k, variable in variables.items() if variable is not None}

    @cached_property
    def confounding_by_cause(self) -> list[list[int]]:
        """For each cause, the coordinates of σ and of ρ, where those are free."""
        scalars = self.parameters.scalars
        coordinates = []
        for cause in self.parameters.causes:
            variables = [self.variable(scalars[k].key) for k in (cause.sigma, cause.rho)]
            coordinates.append([v.span.start for v in variables if v is not None])
        return coordinates

    @property
    def confounding(self) -> list[int]:
        """The coordinates of every free σ and ρ."""
        return [coordinate for own in self.confounding_by_cause for coordinate in own]

    @property
    def hyperparameters(self) -> list[Variable]:
        """The hierarchies' SDs and correlations."""
        return [variable for variable in self.variables if variable.summarised_as]

    def theta_of(self, values: Sequence[Any], library: Any = np) -> Any:
        """θ from each variable's value, which has a last axis. `library` may be PyTensor's."""
        by_name = {v.name: value for v, value in zip(self.variables, values, strict=True)}
        linked = []
        for variable, value in zip(self.variables, values, strict=True):
            if variable.hierarchy is None:
                linked.append(variable.link(value, library))
            else:
                mean, sd = _given_the_others(variable.hierarchy, by_name)
                linked.append(mean + sd * value)
        return library.concatenate(linked, axis=-1) @ self.matrix.T + self.offset

    def to_theta(self, y: np.ndarray) -> np.ndarray:
        """θ from coordinates, one draw to a row."""
        return self.theta_of([y[..., variable.span] for variable in self.variables])

    def from_theta(self, theta: np.ndarray, known: Any = None) -> np.ndarray:
        """The coordinates y that give θ.

        θ does not hold the hyperparameters. They are read from `known`, which has their draws by
        name; or without it, for a start, they are put where their priors expect them.
        """
        y = theta @ np.array(self._forms).T + np.array(self._shifts)
        by_name = {variable.name: y[..., variable.span] for variable in self.variables}
        for variable in self.variables:
            own = by_name[variable.name]
            if variable.summarised_as and known is not None:
                own[...] = np.reshape(np.asarray(known[variable.name]), own.shape)
            elif variable.summarised_as:
                own[...] = _typical(variable.prior)
            elif variable.hierarchy is not None:
                mean, sd = _given_the_others(variable.hierarchy, by_name)
                own[...] = (own - mean) / sd
            else:
                own[...] = variable.link.inverse(own)
        return y

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Coordinates from the prior, one draw to a row."""
        y = rng.uniform(1e-12, 1 - 1e-12, (count, self.size))
        for variable in self.variables:
            y[:, variable.span] = variable.prior.quantile(y[:, variable.span])
        return y

    def _add(
        self,
        name: str,
        prior: Prior,
        forms: Any,
        *,
        shift: float = 0.0,
        dimension: str | None = None,
        labels: Any = (),
        link: Link = IDENTITY,
        **more: Any,
    ) -> None:
        """Add coordinates with link(y) = form @ θ + shift."""
        if len(forms):
            span = slice(self.size, self.size + len(forms))
            variable = Variable(name, prior, span, dimension, tuple(labels), link, **more)
            self.variables.append(variable)
            self._forms += [np.pad(form, (0, self.parameters.size - len(form))) for form in forms]
            self._shifts += [shift] * len(forms)

    def _add_coefficients(self, block: Block, span: slice) -> None:
        """Add a variable for each coefficient with a user's prior, and one for all the rest."""
        part = block.part.partition(":")[0]
        name = block.key
        spread = block.prior
        parameters = self.parameters
        priors = self.spec.priors
        units, offset = parameters.units
        wholes = whole_terms(self.spec.layout) if priors else {}
        default = []
        for position in range(span.start, span.stop):
            label = parameters.labels[position]
            text = next((priors[key] for key in keys_for(label, wholes) if key in priors), None)
            if text is None:
                default.append(position)
                text = self._default_text(position, spread)
            else:
                own = f"{name}_{position - span.start}"
                self._add(own, read_prior(text, own), [units[position]], shift=offset[position])
            self.described.append((*label, text))
        self._add(
            f"{name}_scaled",
            make_prior("Normal", 0, spread),
            parameters.centring[default],
            dimension=numbered(f"default_{part}_term", block.cause),
            labels=[parameters.labels[position][1] for position in default],
        )

    def _default_text(self, position: int, spread: float) -> str:
        """A coefficient's default prior in words, in the data's units."""
        units, offset = self.parameters.units
        text = make_prior("Normal", offset[position], spread * units[position, position]).short()
        is_centred_intercept = np.count_nonzero(units[position]) > 1
        has_centred_modifiers = np.count_nonzero(self.parameters.centring[position]) > 1
        if is_centred_intercept or has_centred_modifiers:
            text += " at the other terms' means"
        return text

    def _add_scalar(self, block: Block, span: slice) -> None:
        """Add the variable of a ρ, σ, τ or width, unless it is fixed."""
        units, offset = self.parameters.units
        value = self.spec.assumed(block)
        if isinstance(value, float):
            text = f"fixed at {value:g}"
        else:
            prior = read_prior(value, block.name)
            self._add(block.key, prior, units[span], shift=offset[span.start], link=block.link)
            text = f"{prior.short()} on ({prior.form.lower:g}, {prior.form.upper:g})"
        if block.used:
            self.described.append((block.part, block.terms[0], text))

    def _add_hyperparameter(self, name: str, label: tuple[str, str], text: str, of: str) -> str:
        """Add an SD or a correlation with the prior in `text`, and return its name."""
        part, term = label
        prior = read_prior(text, term.partition(":")[0])
        self._add(name, prior, [np.zeros(1)], summarised_as=label)
        self.described.append((part, term, f"{prior.short()} for {of}"))
        return name

    def _add_sites(self) -> None:
        """Add the sites' effects on uptake, and on each hazard, which is correlated with that."""
        parameters = self.parameters
        layout = self.spec.layout
        part = site_part(layout)
        units = parameters.units.matrix

        def chosen(default: str, *terms: str) -> str:
            keys: list[tuple[str, ...]] = [(part, term) for term in terms]
            if terms[-1] != "correlation":
                keys.append((part,))
            return next((self.spec.priors[key] for key in keys if key in self.spec.priors), default)

        def add_effects(name: str, span: slice, hierarchy: Hierarchy) -> None:
            standard = make_prior("Normal", 0, 1)
            labels = layout.sites
            self._add(
                name, standard, units[span], dimension="site", labels=labels, hierarchy=hierarchy
            )

        first = parameters.treatment_sites.start
        usual = str(make_prior("HalfNormal", _SITE_SD * units[first, first]))
        sd = self._add_hyperparameter(
            "site_treatment_sd",
            (part, "treatment_sd"),
            chosen(usual, "treatment_sd"),
            "the SD of the groups' effects in the treatment's equation",
        )
        add_effects("site_treatment_scaled", parameters.treatment_sites, Hierarchy(sd))
        for k, cause in enumerate(parameters.causes):
            number = k if cause.suffix else None
            usual = str(make_prior("HalfNormal", _SITE_SD))
            sd = self._add_hyperparameter(
                numbered("site_hazard_sd", number),
                (part, f"hazard_sd{cause.suffix}"),
                chosen(usual, f"hazard_sd{cause.suffix}", "hazard_sd"),
                "the SD of their effects on the log hazard",
            )
            correlation = self._add_hyperparameter(
                numbered("site_correlation", number),
                (part, f"correlation{cause.suffix}"),
                chosen(DEFAULT_RHO, f"correlation{cause.suffix}", "correlation"),
                "the correlation of the two, on (-1, 1)",
            )
            hierarchy = Hierarchy(sd, "site_treatment_scaled", correlation)
            add_effects(numbered("site_hazard_scaled", number), cause.sites, hierarchy)

    def _add_direct_effects(self) -> None:
        """Add a variable for each direct effect that has a prior, in the data's units."""
        layout = self.spec.layout
        units = self.parameters.units.matrix
        priors = free_priors(layout)
        for k, cause in enumerate(self.parameters.causes):
            name = numbered("direct", k if cause.suffix else None)
            for number, prior in enumerate(priors):
                self._add(f"{name}_{number}", prior, [units[cause.direct.start + number]])
        free = iter(priors)
        for name, given in layout.direct_effects.items():
            text = f"fixed at {given:g}" if isinstance(given, float) else next(free).short()
            self.described.append((DIRECT_PART, name, text))

    def _add_baseline(self, cause: Cause, number: int | None) -> None:
        """Add one cause's random walks: each stratum's mean, and its changes between intervals."""
        parameters = self.parameters
        layout = self.spec.layout
        grid = parameters.grid
        counts = layout.counts
        each = np.eye(parameters.size)[parameters.baseline]
        follows_another = np.diff(grid.stratum) == 0
        of_this_cause = np.isin(grid.stratum[1:], cause.strata)
        later = np.flatnonzero(follows_another & of_this_cause) + 1
        rate = counts[f"events{cause.suffix}"] / counts[f"follow_up{cause.suffix}"]
        steps = max(len(later) / len(layout.strata), 1)
        priors = {
            "level": make_prior("Normal", math.log(rate), WIDE),
            "change": make_prior("StudentT", 4, 0, _BASELINE_DRIFT / math.sqrt(steps)),
        }
        for term in priors:
            if text := self.spec.priors.get(("baseline", term)):
                priors[term] = read_prior(text, term)
        spans = grid.spans()[cause.strata.start : cause.strata.stop]
        levels = [each[span].mean(axis=0) for span in spans]
        self._add(
            numbered("baseline_level", number),
            priors["level"],
            levels,
            dimension="stratum",
            labels=layout.strata,
        )
        part = "baseline" + cause.suffix
        level = f"{priors['level'].short()} for the mean log hazard of the average person"
        self.described.append((part, "level", level))
        if not len(later):
            return
        meaning = "each change in log hazard between neighbouring intervals"
        hierarchy = None
        if CHANGE_SD in self.spec.priors:
            self.described.append((part, "change", f"Normal(0, change_sd) for {meaning}"))
            sd = self._add_hyperparameter(
                numbered("baseline_change_sd", number),
                (part, "change_sd"),
                self.spec.priors[CHANGE_SD],
                "the SD of those changes",
            )
            hierarchy = Hierarchy(sd)
            priors["change"] = make_prior("Normal", 0, 1)
        else:
            self.described.append((part, "change", f"{priors['change'].short()} for {meaning}"))
        self._add(
            numbered("baseline_step", number),
            priors["change"],
            each[later] - each[later - 1],
            dimension=numbered("baseline_change", number),
            labels=np.array(interval_labels(layout))[later].tolist(),
            hierarchy=hierarchy,
        )


def _given_the_others(hierarchy: Hierarchy, values: dict[str, Any]) -> tuple[Any, Any]:
    """The mean and the SD of a hierarchy's coefficients, given the variables that it names."""
    sd = values[hierarchy.sd]
    if hierarchy.partner is None or hierarchy.correlation is None:
        return 0.0, sd
    correlation = values[hierarchy.correlation]
    return sd * correlation * values[hierarchy.partner], sd * (1 - correlation**2) ** 0.5


def _typical(prior: Prior) -> float:
    """A start for a hyperparameter: the median of a correlation, or a low quantile of an SD."""
    return float(prior.quantile(0.5 if prior.form.lower < 0 else 0.25))


def interval_labels(layout: Layout) -> list[str]:
    """A distinct label for each interval, as in "(30, 60]", or "north (30, 60]" with strata."""
    grid = layout.grid
    several = len(grid.edges) > 1
    prefixes = [f"{name} " if several else "" for name in layout.baselines]
    for digits in range(4, 18):
        ends = zip(grid.stratum, grid.left, grid.right, strict=True)
        labels = [
            f"{prefixes[s]}({left:.{digits}g}, {right:.{digits}g}]" for s, left, right in ends
        ]
        if len(set(labels)) == len(labels):
            break
    return labels
