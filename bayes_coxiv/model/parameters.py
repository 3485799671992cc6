"""The parameter vector, on the standardised scale of the fits and in the data's own units."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.design.people import People
from bayes_coxiv.model import columns

RHO_LIMIT = 0.98
_RHO_LIMITS = (-RHO_LIMIT, RHO_LIMIT)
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
    """`scale` × θ + `offset` is the link of the value in the data's units."""
    limits: tuple[float, float] | None = None
    """The range within which a point fit keeps it."""
    prior: Any = WIDE
    """By default: for coefficients the SD on the standardised scale, and otherwise its text."""
    stride: float = 3.0
    """The longest step that is worth trying."""
    in_hazard: bool = False
    """Whether it is in the M-step's first part, or in the treatment's."""
    used: bool = True
    """A block that the model lacks stays at θ = 0, so that the kernel has one layout."""
    cause: int | None = None
    """The cause that it belongs to, if there are several."""
    number: int | None = None
    """Its number among blocks of one name, such as an ordinal treatment's widths."""
    added: bool = False
    """Whether it holds added terms, which only a posterior has."""

    @property
    def key(self) -> str:
        """A name that no other block has."""
        name = numbered(self.name, self.cause)
        return name if self.number is None else f"{name}_{self.number}"


def numbered(name: str, cause: int | None) -> str:
    """The name of one cause's own variable. A user's label might not do for one."""
    return name if cause is None else f"{name}_cause_{cause + 1}"


def is_hazard(part: str) -> bool:
    """Whether a part of the summary holds log hazard ratios."""
    return part.startswith("hazard")


def full_name(label: tuple[str, str]) -> str:
    """A term's name, with that of any cause in its part: "age: relapse"."""
    part, term = label
    return term + part.removeprefix("hazard") if is_hazard(part) else term


class Cause(NamedTuple):
    """Where one cause's parameters lie in θ, and its strata in the grid."""

    suffix: str
    beta: slice
    effect: slice
    covariates: slice
    modifiers: slice
    rho: int
    sigma: int
    strata: range
    offsets: slice
    sites: slice
    direct: slice


class Units(NamedTuple):
    """`matrix` @ core + `offset` is the core in the data's units, before tanh and exp."""

    matrix: np.ndarray
    offset: np.ndarray


class Confounding(NamedTuple):
    """The scalar parameters, in the standardised response's units. All but τ have a last axis."""

    rho: np.ndarray
    sigma: np.ndarray
    tau: np.ndarray
    widths: np.ndarray


class Parameters:
    """Positions in θ = (β, α, log widths, atanh ρ, log σ, log τ, added, log baseline), and units.

    β runs over the treatment's terms, the covariates and the interactions. β, ρ, σ and the baseline
    have a part for each cause. The widths are those of an ordinal treatment's middle levels. The
    *added* terms are the coefficients of a user's offsets and the site effects, in both equations,
    and those of the instruments' direct effects that have a prior.
    Everything before the baseline is the *core*. A *natural* vector has the same order, with ρ, σ
    and τ themselves, in the data's units, and with the baseline of an untreated person whose
    covariates are all 0.
    """

    def __init__(self, layout: Layout, grid: Grid | None = None) -> None:
        self.layout = layout
        self.grid = grid or layout.grid
        self.dose_scale = columns.dose_scale(layout)
        self.untreated = columns.untreated_dose(layout)
        self.index_offset = columns.index_offset(layout)
        self._centre, self._scale = layout.family.units(layout)
        self.blocks: list[tuple[Block, slice]] = []
        end = 0
        for block in self._blocks():
            self.blocks.append((block, slice(end, end + len(block.terms))))
            end += len(block.terms)
        self.scalars = {span.start: block for block, span in self.blocks if block.link.code}
        self.widths = self._scalars_named("width")
        self.rhos = self._scalars_named("rho")
        self.sigmas = self._scalars_named("sigma")
        (self.tau,) = self._scalars_named("tau")
        self.added = slice(self.tau + 1, end)
        self.treatment_offsets = self._span_of("offset_treatment")
        self.treatment_sites = self._span_of("site_treatment")
        self.causes = [self._cause(k, suffix) for k, suffix in enumerate(layout.suffixes)]
        self.beta = slice(0, self.causes[-1].beta.stop)
        self.alpha = next(span for block, span in self.blocks if block.name == "alpha")
        self.effects = [k for c in self.causes for k in range(c.effect.start, c.effect.stop)]
        """The positions of the treatment's own terms, in all causes."""
        self.core = slice(0, end)
        self.size = end + self.grid.size
        self.baseline = slice(end, self.size)

    def _scalars_named(self, name: str) -> list[int]:
        return [position for position, block in self.scalars.items() if block.name == name]

    def _span_of(self, name: str, cause: int | None = None) -> slice:
        """Where an added block lies. It is empty if the model has no such block."""
        spans = (span for block, span in self.blocks if (block.name, block.cause) == (name, cause))
        return next(spans, slice(0, 0))

    def _cause(self, k: int, suffix: str) -> Cause:
        layout = self.layout
        _, beta = self.blocks[k]
        effect = slice(beta.start, beta.start + len(layout.effect_terms))
        covariates = slice(effect.stop, effect.stop + len(layout.covariates.names))
        modifiers = slice(covariates.stop, beta.stop)
        strata = range(k * len(layout.strata), (k + 1) * len(layout.strata))
        number = k if layout.causes else None
        return Cause(
            suffix=suffix,
            beta=beta,
            effect=effect,
            covariates=covariates,
            modifiers=modifiers,
            rho=self.rhos[k],
            sigma=self.sigmas[k],
            strata=strata,
            offsets=self._span_of("offset_hazard", number),
            sites=self._span_of("site_hazard", number),
            direct=self._span_of("direct", number),
        )

    def cause_of(self, position: int) -> Cause:
        """The cause that a coefficient of the hazard, a ρ or a σ belongs to."""
        return next(
            c
            for c in self.causes
            if c.beta.start <= position < c.beta.stop or position in (c.rho, c.sigma)
        )

    def _blocks(self) -> list[Block]:
        """Every block of the core, in the order of θ."""
        layout = self.layout
        joint = bool(layout.family.equation)  # an ordinary Cox model has no treatment equation
        dose = self.dose_scale
        own_sizes = np.full(len(layout.effect_terms), dose)
        sizes = np.concatenate([own_sizes, layout.covariates.scale, dose * layout.modifiers.scale])
        spread = WIDE * max(1.0, abs(self.index_offset))

        def scalar(name: str, link: Link, suffix: str = "", **more: Any) -> Block:
            block = Block(name, "confounding", (name + suffix,), link, stride=0.7, used=joint)
            return block._replace(**more)

        betas, rhos, sigmas = [], [], []
        for k, suffix in enumerate(layout.suffixes):
            cause = k if layout.causes else None
            beta = Block(
                "beta",
                f"hazard{suffix}",
                layout.hazard_terms,
                scale=1 / sizes,
                in_hazard=True,
                cause=cause,
            )
            rho = scalar("rho", ATANH, suffix, limits=_RHO_LIMITS, prior=DEFAULT_RHO, cause=cause)
            sigma = scalar("sigma", LOG, suffix, limits=SIGMA_LIMITS, in_hazard=True, cause=cause)
            betas.append(beta)
            rhos.append(rho)
            sigmas.append(sigma)

        alpha = Block("alpha", "treatment", (), scale=np.empty(0), prior=spread)
        widths = []
        if joint:
            stage = layout.first_stage
            alpha = alpha._replace(terms=stage.names, scale=self._scale / stage.scale)
            prior = f"HalfNormal(sigma={WIDE})"
            for k, level in enumerate(layout.level_names[1:-1], 1):
                width = scalar("width", LOG, f"[{level}]", part="treatment", prior=prior, number=k)
                widths.append(width)

        tau = scalar(
            "tau",
            LOG,
            offset=math.log(self._scale),
            prior=f"HalfNormal(sigma={spread * self._scale!r})",
            used=layout.family.has_tau,
        )
        return [*betas, alpha, *widths, *rhos, *sigmas, tau, *self._added_blocks()]

    def _added_blocks(self) -> list[Block]:
        """The coefficients of any offsets' columns, then any site effects, and any direct ones."""
        layout = self.layout
        causes: list[int | None] = list(range(len(layout.causes))) or [None]
        of_hazard = tuple(map(str, range(layout.hazard_offsets)))
        of_treatment = tuple(map(str, range(layout.treatment_offsets)))
        blocks = [Block("offset_hazard", "", of_hazard, cause=cause) for cause in causes]
        blocks.append(Block("offset_treatment", "", of_treatment, scale=self._scale))
        blocks += [Block("site_hazard", "", layout.sites, cause=cause) for cause in causes]
        blocks.append(Block("site_treatment", "", layout.sites, scale=self._scale))
        free = layout.candidates.take(layout.free_direct_effects)
        blocks += [Block("direct", "", free.names, scale=1 / free.scale, cause=c) for c in causes]
        return [block._replace(added=True) for block in blocks if block.terms]

    def each(self, field: str) -> np.ndarray:
        """One field of the blocks, for each parameter of the core."""
        parts = [np.broadcast_to(getattr(b, field), len(b.terms)) for b, _ in self.blocks]
        return np.concatenate(parts)

    @property
    def treatment_terms(self) -> list[int]:
        """The positions in θ of the treatment's own terms and its interactions, cause by cause."""
        positions: list[int] = []
        for cause in self.causes:
            positions.extend(range(cause.effect.start, cause.effect.stop))
            positions.extend(range(cause.modifiers.start, cause.modifiers.stop))
        return positions

    @cached_property
    def strides(self) -> np.ndarray:
        """Each parameter's `Block.stride`."""
        return self.each("stride")

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """(part, term) of each core parameter that the model has, apart from the added terms."""
        listed = [block for block, _ in self.blocks if block.used and not block.added]
        return [(block.part, term) for block in listed for term in block.terms]

    @cached_property
    def centring(self) -> np.ndarray:
        """Maps the core to the same with the treatment's effect at the modifiers' means."""
        matrix = np.eye(self.core.stop)
        modifiers = self.layout.modifiers
        for cause in self.causes:
            matrix[cause.effect, cause.modifiers] = modifiers.centre / modifiers.scale
        return matrix

    @cached_property
    def mean_effects(self) -> np.ndarray:
        """(causes, core): the mean of the treatment's terms, at the modifiers' means."""
        return np.array([self.centring[cause.effect].mean(axis=0) for cause in self.causes])

    @cached_property
    def units(self) -> Units:
        """The matrix and offset that take the core to the data's units, before tanh and exp."""
        scale = self.each("scale")
        offset = self.each("offset")
        first = self.alpha.start
        matrix = np.diag(scale)
        if self.layout.intercept and self.alpha.stop > first:
            matrix[first, self.alpha] -= self.layout.first_stage.centre * scale[self.alpha]
            offset[first] = self._centre
        return Units(matrix, offset)

    @cached_property
    def reference_hazard(self) -> np.ndarray:
        """(causes × periods, core): the log hazard ratio of the average person to one at 0."""
        covariates = self.layout.covariates
        periods = len(self.layout.periods)
        matrix = np.zeros((len(self.causes), periods, self.core.stop))
        for own, cause in zip(matrix, self.causes, strict=True):
            own[:, cause.effect] = -self.untreated * np.eye(periods, len(self.layout.effect_terms))
            own[:, cause.covariates] = covariates.centre / covariates.scale
        return matrix.reshape(-1, self.core.stop)

    @cached_property
    def period(self) -> np.ndarray:
        """The period of each baseline interval."""
        return self.grid.period(self.layout.effect_breaks)

    @cached_property
    def reference(self) -> np.ndarray:
        """Each baseline interval's row of `reference_hazard`."""
        cause = self.grid.stratum // len(self.layout.strata)
        return cause * len(self.layout.periods) + self.period

    def to_natural(self, theta: np.ndarray) -> np.ndarray:
        """The natural vector for one θ, or for one θ to a row."""
        matrix, offset = self.units
        core = theta[..., self.core] @ matrix.T + offset
        for k, block in self.scalars.items():
            core[..., k] = block.link.inverse(core[..., k])
        shift = theta[..., self.core] @ self.reference_hazard.T
        return np.concatenate(
            [core, theta[..., self.baseline] - shift[..., self.reference]], axis=-1
        )

    def from_natural(self, natural: np.ndarray) -> np.ndarray:
        """θ from a natural vector, or from one to a row."""
        matrix, offset = self.units
        core = natural[..., self.core].copy()
        for k, block in self.scalars.items():
            core[..., k] = block.link(core[..., k])
        scale = np.diag(matrix)
        core = ((core - offset) / scale) @ np.linalg.inv(matrix / scale[:, None]).T
        shift = (core @ self.reference_hazard.T)[..., self.reference]
        return np.concatenate([core, natural[..., self.baseline] + shift], axis=-1)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of the natural core in the standardised one."""
        natural = self.to_natural(theta)
        slopes = [block.link.slope(natural[span]) for block, span in self.blocks]
        return np.concatenate(slopes)[:, None] * self.units.matrix

    def confounding(self, theta: np.ndarray) -> Confounding:
        """The scalars, from one vector or one to a row."""
        return Confounding(
            rho=np.tanh(theta[..., self.rhos]),
            sigma=np.exp(theta[..., self.sigmas]),
            tau=np.exp(theta[..., self.tau]),
            widths=np.exp(theta[..., self.widths]),
        )

    def response(self, dose: np.ndarray) -> np.ndarray:
        """What the first stage models, standardised."""
        return self.layout.family.response(dose) / self._scale - self._centre / self._scale

    def dose(self, index: np.ndarray, v: np.ndarray, given: Confounding) -> np.ndarray:
        """The dose, in its own units, from V and the standardised index."""
        index = self._centre + self._scale * index
        tau = self._scale * float(given.tau)
        if self.widths:
            return self.layout.family.draw(index, v, tau, given.widths)
        return self.layout.family.draw(index, v, tau)

    def dose_columns(self, dose: Any) -> np.ndarray:
        """The treatment's columns in one period, standardised, along a new last axis."""
        return columns.treatment_columns(self.layout, dose)

    def log_jacobian(self, dose: np.ndarray) -> np.ndarray:
        """What a log density gains when the standardised response returns to the dose."""
        family = self.layout.family
        gain = family.log_jacobian(dose) - math.log(self._scale)
        return np.where(family.is_point(dose), gain, 0.0)

    def index(self, theta: np.ndarray, people: People) -> np.ndarray:
        """The treatment's index a = x_w'α + offset, standardised."""
        matrix, offset = columns.index_columns(self.layout, people)
        index = theta[..., self.alpha] @ matrix + offset
        if self.layout.treatment_offsets:
            index += theta[..., self.treatment_offsets] @ people.treatment_offsets
        if self.layout.sites:
            index += theta[..., self.treatment_sites][..., people.site]
        return index

    def risk(self, theta: np.ndarray, people: Any, cause: Cause) -> tuple[np.ndarray, np.ndarray]:
        """The part of the log hazard ratio that no dose changes, and the modifiers' per unit."""
        matrix, offset = columns.covariate_columns(self.layout, people)
        modifiers = columns.modifier_columns(self.layout, people)
        risk = theta[..., cause.covariates] @ matrix + offset
        if self.layout.hazard_offsets:
            risk += theta[..., cause.offsets] @ people.hazard_offsets
        if self.layout.sites:
            risk += theta[..., cause.sites][..., people.site]
        if self.layout.free_direct_effects:
            risk += theta[..., cause.direct] @ columns.direct_columns(self.layout, people)
        return risk, theta[..., cause.modifiers] @ modifiers

    def direct_effects(self, theta: np.ndarray) -> np.ndarray:
        """(causes, candidates): every direct effect at one θ, known or not, in the data's units."""
        layout = self.layout
        free = layout.free_direct_effects
        effects = np.tile(layout.known_direct_effects, (len(self.causes), 1))
        for own, cause in zip(effects, self.causes, strict=True):
            own[free] = theta[cause.direct] / layout.candidates.scale[free]
        return effects

    def own_term(self, theta: np.ndarray, dose: Any, cause: Cause) -> np.ndarray:
        """The dose's own term of the log hazard ratio, with the periods along the last axis."""
        effect = theta[..., cause.effect].reshape(*theta.shape[:-1], len(self.layout.periods), -1)
        return np.sum(effect * self.dose_columns(dose)[..., None, :], axis=-1)
