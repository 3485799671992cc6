"""The prior of a whole model, as independent *coordinates* and a linear map from them to θ.

The PyMC model, the compiled density and prior simulation are all built from this one table.
"""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.design import Layout
from bayes_coxiv.inference.priors.reading import Prior, make_prior, read_prior
from bayes_coxiv.inference.priors.tilt import NO_TILT, Tilt
from bayes_coxiv.model.parameters import (
    IDENTITY,
    WIDE,
    Block,
    Cause,
    Link,
    Parameters,
    numbered,
)
from bayes_coxiv.model.specification import Specification

_OWN_OPTIONS = ("rho", "sigma")
"""The priors that are options of `CoxIV` themselves, and not keys of `priors`."""
_BASELINE_DRIFT = 1.5
"""The scale of the log baseline's change over the whole follow-up, however many intervals."""


@dataclass(frozen=True)
class Variable:
    """Coordinates that share one prior, and are one free variable of the PyMC model."""

    name: str
    prior: Prior
    span: slice
    dimension: str | None
    labels: tuple[str, ...]
    link: Link


def read_priors(given: Any, layout: Layout) -> dict[tuple[str, ...], str]:
    """The `priors` option, keyed by (part,) or (part, term), with each prior as checked text."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError('priors must be a dict, such as {("hazard", "w"): "Normal(0, 0.5)"}.')
    blocks = {}
    for block, _ in Parameters(layout).blocks:
        if block.used:
            blocks.update({(block.part, term): block for term in block.terms})
    own = {label for label, block in blocks.items() if block.name in _OWN_OPTIONS}
    parts = ["hazard", *(f"hazard{suffix}" for suffix in layout.suffixes), "treatment"]
    terms = [*(("hazard", term) for term in layout.hazard_terms), *blocks]
    known: list[tuple[str, ...]] = [(part,) for part in dict.fromkeys(parts)]
    known += [term for term in dict.fromkeys(terms) if term not in own]
    known += [("baseline", "level"), ("baseline", "change")]
    priors = {}
    for key, prior in given.items():
        label = key if isinstance(key, tuple) else (key,)
        if label in own or label in [(name,) for name in _OWN_OPTIONS]:
            name = label[-1].partition(":")[0]
            raise InputError(f"Give the prior on {name} as {name}=..., not in priors.")
        if label not in known:
            texts = [repr(name if len(name) > 1 else name[0]) for name in known]
            near = difflib.get_close_matches(repr(key), texts, n=1)
            hint = f"Did you mean {near[0]}? " if near else ""
            raise InputError(
                f"priors has the key {key!r}, which names no part or term. {hint}The keys are: "
                f"{', '.join(texts[:15])}."
            )
        name = blocks[label].name if label in blocks and blocks[label].link.code else repr(key)
        priors[label] = str(read_prior(prior, name))
    return priors


class JointPrior:
    """θ = offset + matrix @ link(y), where each coordinate of y has its own prior.

    By default a coordinate is a standardised coefficient, so that units change nothing. With a
    user's prior it is the coefficient in the data's units. The baseline's coordinates are its
    mean and its changes from one interval to the next: a random walk, which smooths it.
    An anchored posterior's prior is also multiplied by exp(`tilt`).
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
            else:
                self._add_coefficients(block, span)
        fixed = {
            k: parameters.scalars[k].link(value) for k, value in spec.fixed(parameters).items()
        }
        for k, cause in enumerate(parameters.causes):
            self._add_baseline(cause, k if cause.suffix else None)
        free = np.setdiff1d(np.arange(parameters.size), list(fixed))
        forms = np.array(self._forms)[:, free]
        size = np.abs(forms).max(axis=1)  # rows in the data's units can differ by many powers of 10
        self.matrix = np.zeros((parameters.size, len(free)))
        self.matrix[free] = np.linalg.inv(forms / size[:, None]) / size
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

    def to_theta(self, y: np.ndarray) -> np.ndarray:
        """θ from coordinates, one draw to a row."""
        linked = y.copy()
        for variable in self.variables:
            linked[..., variable.span] = variable.link(y[..., variable.span])
        return linked @ self.matrix.T + self.offset

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        """The coordinates y that give θ."""
        y = theta @ np.array(self._forms).T + np.array(self._shifts)
        for variable in self.variables:
            y[..., variable.span] = variable.link.inverse(y[..., variable.span])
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
    ) -> None:
        """Add coordinates with link(y) = form @ θ + shift."""
        if len(forms):
            span = slice(self.size, self.size + len(forms))
            self.variables.append(Variable(name, prior, span, dimension, tuple(labels), link))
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
        default = []
        for position in range(span.start, span.stop):
            label = parameters.labels[position]
            keys = (label, (part, label[1]), label[:1], (part,))  # the most particular first
            text = next((priors[key] for key in keys if key in priors), None)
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
        self._add(
            numbered("baseline_step", number),
            priors["change"],
            each[later] - each[later - 1],
            dimension=numbered("baseline_change", number),
            labels=np.array(interval_labels(layout))[later].tolist(),
        )
        part = "baseline" + cause.suffix
        level = f"{priors['level'].short()} for the mean log hazard of the average person"
        self.described.append((part, "level", level))
        if len(later):
            meaning = "for each change in log hazard between neighbouring intervals"
            self.described.append((part, "change", f"{priors['change'].short()} {meaning}"))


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
