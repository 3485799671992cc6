"""The parameter vector, on the standardised scale of the fits and in the data's own units."""

from functools import cached_property

import numpy as np

from bayes_coxiv.data.design import Layout
from bayes_coxiv.data.intervals import Grid


class Parameters:
    """Positions in θ = (β, α, atanh ρ, log σ, log τ, log baseline), and its change of units.

    β runs over the treatment's periods, the covariates and the interactions. Everything before
    the baseline is the *core*. A *natural* vector has the same order, with ρ, σ and τ themselves,
    in the data's units, and with the baseline of an untreated person whose covariates are all 0.
    """

    def __init__(self, layout: Layout, grid: Grid | None = None) -> None:
        self.layout, self.grid = layout, grid or layout.grid
        self.effect = slice(0, len(layout.effect_terms))
        self.covariates = slice(self.effect.stop, self.effect.stop + len(layout.covariates.names))
        self.modifiers = slice(self.covariates.stop, len(layout.hazard_terms))
        self.beta = slice(0, self.modifiers.stop)
        stage = 0 if layout.treatment_model == "none" else len(layout.first_stage.names)
        self.alpha = slice(self.beta.stop, self.beta.stop + stage)
        self.rho, self.sigma, self.tau = range(self.alpha.stop, self.alpha.stop + 3)
        self.core = slice(0, self.tau + 1)
        self.size = self.core.stop + self.grid.size
        self.baseline = slice(self.core.stop, self.size)
        self.dose_scale = float(layout.treatment.scale[0])
        self.untreated = -float(layout.treatment.centre[0]) / self.dose_scale
        """Dose 0, standardised."""

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """(part, term) of each core parameter that the model has."""
        labels = [("hazard", term) for term in self.layout.hazard_terms]
        if self.layout.treatment_model == "none":
            return labels
        confounding = ["rho", "sigma", *["tau"] * (not self.layout.binary)]
        labels += [("treatment", term) for term in self.layout.first_stage.names]
        return labels + [("confounding", term) for term in confounding]

    @cached_property
    def centring(self) -> np.ndarray:
        """Maps the core to the same with the treatment's effect at the modifiers' means."""
        matrix, modifiers = np.eye(self.core.stop), self.layout.modifiers
        matrix[self.effect, self.modifiers] = modifiers.centre / modifiers.scale
        return matrix

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and offset that take the core to the data's units, before tanh and exp."""
        layout, stage = self.layout, self.layout.first_stage
        scale, offset = np.ones(self.core.stop), np.zeros(self.core.stop)
        scale[self.effect] = 1 / self.dose_scale
        scale[self.covariates] = 1 / layout.covariates.scale
        scale[self.modifiers] = 1 / (self.dose_scale * layout.modifiers.scale)
        if layout.treatment_model == "none":
            return np.diag(scale), offset
        scale[self.alpha] = (1 if layout.binary else self.dose_scale) / stage.scale
        matrix = np.diag(scale)
        if layout.intercept:
            matrix[self.alpha.start, self.alpha] -= stage.centre * scale[self.alpha]
            offset[self.alpha.start] = 0 if layout.binary else layout.treatment.centre[0]
        offset[self.tau] = np.log(self.dose_scale)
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
        core[..., self.rho] = np.tanh(core[..., self.rho])
        core[..., self.sigma :] = np.exp(core[..., self.sigma :])
        shift = theta[..., self.core] @ self.reference_hazard.T
        return np.concatenate([core, theta[..., self.baseline] - shift[..., self.period]], axis=-1)

    def from_natural(self, natural: np.ndarray) -> np.ndarray:
        """The inverse of `to_natural`."""
        matrix, offset = self.units
        core = natural[..., self.core].copy()
        core[..., self.rho] = np.arctanh(core[..., self.rho])
        core[..., self.sigma :] = np.log(core[..., self.sigma :])
        scale = np.diag(matrix)
        core = ((core - offset) / scale) @ np.linalg.inv(matrix / scale[:, None]).T
        shift = (core @ self.reference_hazard.T)[..., self.period]
        return np.concatenate([core, natural[..., self.baseline] + shift], axis=-1)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of the natural core in the standardised one."""
        natural, slope = self.to_natural(theta), np.ones(self.core.stop)
        slope[self.rho] = 1 - natural[self.rho] ** 2
        slope[self.sigma :] = natural[self.sigma : self.core.stop]
        return slope[:, None] * self.units[0]
