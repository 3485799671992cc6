"""The parameter vector, on the standardised scale of the fits and in the data's own units."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.data.design import Layout, People, first_stage_columns
from bayes_coxiv.data.intervals import Grid

RHO_LIMIT = 0.98
SIGMA_LIMITS = (0.05, 4.0)
DEFAULT_RHO = "Beta(alpha=2, beta=2)"
WIDE = 2.5
"""The SD of a standardised coefficient's default prior."""


class Link(NamedTuple):
    """How a parameter is made unbounded. `slope` is that of `inverse`, at a natural value."""

    code: int
    name: str
    """The function's name, in NumPy and in PyTensor."""
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]

    def __call__(self, value: Any, library: Any = np) -> Any:
        return getattr(library, self.name)(value) if self.code else value


def _tanh_slope(rho: Any) -> Any:
    return 1 - rho**2


IDENTITY = Link(0, "", np.positive, np.ones_like)
ATANH = Link(1, "arctanh", np.tanh, _tanh_slope)
LOG = Link(2, "log", np.exp, np.positive)


class Block(NamedTuple):
    """Parameters of one kind. Fits, priors, labels and saved files all go by these."""

    name: str
    part: str
    terms: tuple[str, ...]
    link: Link = IDENTITY
    scale: Any = 1.0
    offset: float = 0.0
    """With `scale`, takes θ to the link of the value in the data's units."""
    limits: tuple[float, float] | None = None
    """Those of a point fit."""
    prior: Any = WIDE
    """By default: for coefficients the SD on the standardised scale, and otherwise its text."""
    stride: float = 3.0
    """The longest step that is worth trying."""
    in_hazard: bool = False
    """Whether it is in the M-step's first part, or in the treatment's."""
    used: bool = True
    """A block that the model lacks stays at θ = 0, so that the kernel has one layout."""


class Parameters:
    """Positions in θ = (β, α, atanh ρ, log σ, log τ, log baseline), and its change of units.

    β runs over the treatment's periods, the covariates and the interactions. Everything before
    the baseline is the *core*. A *natural* vector has the same order, with ρ, σ and τ themselves,
    in the data's units, and with the baseline of an untreated person whose covariates are all 0.
    """

    def __init__(self, layout: Layout, grid: Grid | None = None) -> None:
        self.layout, self.grid = layout, grid or layout.grid
        self.dose_scale = float(layout.treatment.scale[0])
        self.untreated = -float(layout.treatment.centre[0]) / self.dose_scale
        """Dose 0, standardised."""
        self._centre, self._scale = layout.family.units(layout)
        self.index_offset = 0.0 if layout.intercept else -self._centre / self._scale
        """What stands in for an intercept, since the response is centred all the same."""
        self.blocks, end = list[tuple[Block, slice]](), 0
        for block in self._blocks():
            self.blocks.append((block, slice(end, end := end + len(block.terms))))
        spans = {block.name: span for block, span in self.blocks}
        self.beta, self.alpha = spans["beta"], spans["alpha"]
        self.rho, self.sigma, self.tau = (spans[name].start for name in ("rho", "sigma", "tau"))
        self.scalars = {span.start: b for b, span in self.blocks if b.link.code}
        self.effect = slice(0, len(layout.effect_terms))
        self.covariates = slice(self.effect.stop, self.effect.stop + len(layout.covariates.names))
        self.modifiers = slice(self.covariates.stop, self.beta.stop)
        self.core, self.size = slice(0, end), end + self.grid.size
        self.baseline = slice(end, self.size)

    def _blocks(self) -> list[Block]:
        layout, family, dose = self.layout, self.layout.family, self.dose_scale
        stage, joint = layout.first_stage, bool(family.equation)
        kept, spread = slice(None if joint else 0), WIDE * max(1.0, abs(self.index_offset))
        sizes = [*[dose] * len(layout.effect_terms), *layout.covariates.scale]
        sizes += [*dose * layout.modifiers.scale]

        def scalar(name: str, link: Link, **more: Any) -> Block:
            block = Block(name, "confounding", (name,), link, stride=0.7, used=joint)
            return block._replace(**more)

        tau = f"HalfNormal(sigma={spread * self._scale!r})"
        return [
            Block("beta", "hazard", layout.hazard_terms, scale=1 / np.array(sizes), in_hazard=True),
            Block(
                "alpha",
                "treatment",
                stage.names[kept],
                scale=self._scale / stage.scale[kept],
                prior=spread,
            ),
            scalar("rho", ATANH, limits=(-RHO_LIMIT, RHO_LIMIT), prior=DEFAULT_RHO),
            scalar("sigma", LOG, limits=SIGMA_LIMITS, in_hazard=True),
            scalar("tau", LOG, offset=math.log(self._scale), prior=tau, used=family.has_tau),
        ]

    def each(self, field: str) -> np.ndarray:
        """One field of the blocks, for each parameter of the core."""
        parts = [np.broadcast_to(getattr(b, field), len(b.terms)) for b, _ in self.blocks]
        return np.concatenate(parts)

    @cached_property
    def strides(self) -> np.ndarray:
        """Each parameter's `Block.stride`."""
        return self.each("stride")

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """(part, term) of each core parameter that the model has."""
        return [(b.part, term) for b, _ in self.blocks if b.used for term in b.terms]

    @cached_property
    def centring(self) -> np.ndarray:
        """Maps the core to the same with the treatment's effect at the modifiers' means."""
        matrix, modifiers = np.eye(self.core.stop), self.layout.modifiers
        matrix[self.effect, self.modifiers] = modifiers.centre / modifiers.scale
        return matrix

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and offset that take the core to the data's units, before tanh and exp."""
        scale, offset, first = self.each("scale"), self.each("offset"), self.alpha.start
        matrix = np.diag(scale)
        if self.layout.intercept and self.alpha.stop > first:
            matrix[first, self.alpha] -= self.layout.first_stage.centre * scale[self.alpha]
            offset[first] = self._centre
        return matrix, offset

    @cached_property
    def reference_hazard(self) -> np.ndarray:
        """(periods, core): the log hazard ratio of the average person to the person at 0."""
        covariates, periods = self.layout.covariates, self.effect.stop
        matrix = np.zeros((periods, self.core.stop))
        matrix[:, self.effect] = -self.untreated * np.eye(periods)
        matrix[:, self.covariates] = covariates.centre / covariates.scale
        return matrix

    @cached_property
    def period(self) -> np.ndarray:
        """The period of each baseline interval."""
        return self.grid.period(self.layout.effect_breaks)

    def to_natural(self, theta: np.ndarray) -> np.ndarray:
        """Convert one vector, or one to a row."""
        matrix, offset = self.units
        core = theta[..., self.core] @ matrix.T + offset
        for k, block in self.scalars.items():
            core[..., k] = block.link.inverse(core[..., k])
        shift = theta[..., self.core] @ self.reference_hazard.T
        return np.concatenate([core, theta[..., self.baseline] - shift[..., self.period]], axis=-1)

    def from_natural(self, natural: np.ndarray) -> np.ndarray:
        """The inverse of `to_natural`."""
        (matrix, offset), core = self.units, natural[..., self.core].copy()
        for k, block in self.scalars.items():
            core[..., k] = block.link(core[..., k])
        scale = np.diag(matrix)
        core = ((core - offset) / scale) @ np.linalg.inv(matrix / scale[:, None]).T
        shift = (core @ self.reference_hazard.T)[..., self.period]
        return np.concatenate([core, natural[..., self.baseline] + shift], axis=-1)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of the natural core in the standardised one."""
        natural = self.to_natural(theta)
        slopes = [block.link.slope(natural[span]) for block, span in self.blocks]
        return np.concatenate(slopes)[:, None] * self.units[0]

    def confounding(self, theta: np.ndarray) -> tuple[Any, ...]:
        """ρ, σ and τ, the last in the standardised response's units."""
        return tuple(block.link.inverse(theta[..., k]) for k, block in self.scalars.items())

    def response(self, dose: np.ndarray) -> np.ndarray:
        """What the first stage models, standardised."""
        return self.layout.family.response(dose) / self._scale - self._centre / self._scale

    def dose(self, index: np.ndarray, v: np.ndarray, tau: float) -> np.ndarray:
        """The dose, in its own units, from V and the standardised index and τ."""
        return self.layout.family.draw(self._centre + self._scale * index, v, self._scale * tau)

    def log_jacobian(self, dose: np.ndarray) -> np.ndarray:
        """What a log density gains when the standardised response returns to the dose."""
        return self.layout.family.log_jacobian(dose) - math.log(self._scale)

    def index(self, theta: np.ndarray, people: People) -> np.ndarray:
        """a = x_w'α, standardised."""
        columns = self.layout.first_stage.standardise(first_stage_columns(self.layout, people))
        return theta[..., self.alpha] @ columns + self.index_offset

    def risk(self, theta: np.ndarray, people: People) -> tuple[np.ndarray, np.ndarray]:
        """The covariates' term in x_t'β, and what they add to the effect of one unit of dose."""
        layout = self.layout
        modifiers = people.modifiers / (self.dose_scale * layout.modifiers.scale[:, None])
        covariates = layout.covariates.standardise(people.covariates)
        return theta[..., self.covariates] @ covariates, theta[..., self.modifiers] @ modifiers

    def own_term(self, theta: np.ndarray, dose: Any) -> np.ndarray:
        """The rest of x_t'β: the dose's own term in each period, along the last axis."""
        return (
            theta[..., self.effect]
            * (np.asarray(dose) / self.dose_scale + self.untreated)[..., None]
        )
