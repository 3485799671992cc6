"""The distribution of x'β + U in a population, as masses on an even grid.

Every population curve is an average of a smooth function of that one number. Lagrange
interpolation moves each person's mass onto six grid points with an error under 1e-6, so a curve
costs the same however many people there are.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_coxiv.design.design import Layout
from bayes_coxiv.families.array_ops import NUMPY
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.model.integrand import log_place, log_treatment_factor

STEP = 0.125
_POINTS = range(-2, 4)
_REACH = 6.0


class Masses(NamedTuple):
    """A distribution on an even grid of log frailties, which are `low` + STEP × (0, 1, ...).

    `mass` is (draws, points).
    """

    low: np.ndarray
    mass: np.ndarray
    places: np.ndarray | None = None
    """To keep people apart, (draws, shifts, people): `mass` is then U's, which each one shifts."""

    @property
    def frailty(self) -> np.ndarray:
        """e^{x'β + U} at each point."""
        count = self.mass.shape[1]
        if self.places is not None:
            count += self.places.shape[1] - 1
        return np.exp(np.minimum(self.low[:, None] + STEP * np.arange(count), 300))

    def average(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values`, which are (draws, times, points), as (draws, times).

        If people are kept apart, each time holds one mean for each person.
        """
        if self.places is None:
            return (values @ self.mass[..., None])[..., 0]
        windows = np.lib.stride_tricks.sliding_window_view(values, self.mass.shape[1], axis=-1)
        shifted = np.einsum("dtsu,du->dts", windows, self.mass)
        return (shifted @ self.places).reshape(len(values), -1)


def _bin(values: np.ndarray, weight: np.ndarray, *, apart: bool = False) -> Masses:
    # The grid stays put when the parameters are nudged, so that differences are smooth. Beyond
    # e^±40 of the middle, survival is 0 or 1 anyway.
    """Spread weighted values, which are (draws, people), over the grid.

    A value at the fraction f of its cell gives the point j, among the six around it,
    Lagrange's share Π (f − m) / (j − m), where m runs over the other five. With `apart`, the
    mass has a last axis of people.
    """
    middle = np.round(np.mean(values, axis=1, keepdims=True))
    scaled = (np.clip(values - middle, -40, 40) + middle) / STEP
    below = np.floor(scaled)
    fraction = scaled - below
    low = below.min(axis=1) + _POINTS[0]
    width = int((below.max(axis=1) - low).max()) + _POINTS[-1] + 1
    start_of_draw = width * np.arange(len(values))[:, None]
    cell = (below - low[:, None] + start_of_draw).astype(np.int64).ravel()
    gaps = [fraction - point for point in _POINTS]
    kept = values.shape[1] if apart else 1
    if apart:
        cell = cell * kept + np.arange(len(cell)) % kept
    mass = np.zeros(len(values) * width * kept)
    for k, point in enumerate(_POINTS):
        share = weight / math.prod(point - other for other in _POINTS if other != point)
        for gap in gaps[:k] + gaps[k + 1 :]:
            share = share * gap
        mass += np.bincount(cell + point * kept, share.ravel(), len(mass))
    if apart:
        return Masses(low * STEP, mass.reshape(len(values), width, kept))
    return Masses(low * STEP, mass.reshape(len(values), width))


def _nodes(sigma: np.ndarray, sharpness: float = 1.0, shift: float = 0.0) -> np.ndarray:
    """Evenly spaced values of U / σ for the trapezoid rule, which are closer for a larger σ."""
    step = 1 / math.sqrt(sharpness**2 + 4.5 * sigma.max() ** 2)
    # The hazard weights U by e^U, which moves its mass up by σ.
    return np.arange(-_REACH - shift, _REACH + shift + sigma.max() + step, step)


def everyone(risk: np.ndarray, weight: np.ndarray, sigma: np.ndarray, *, apart: bool) -> Masses:
    """The distribution of x'β + U in everyone, which is the convolution of those of its parts.

    `risk` is x'β, as (draws, people).
    """
    u = _nodes(sigma)
    normal = np.exp(-(u**2) / 2)
    of_risk = _bin(risk, weight, apart=apart)
    of_u = _bin(sigma[:, None] * u, normal / normal.sum())
    if apart:
        return Masses(of_risk.low + of_u.low, of_u.mass, of_risk.mass)
    short, long = sorted((of_risk.mass, of_u.mass), key=lambda mass: mass.shape[1])
    mass = np.zeros((len(risk), short.shape[1] + long.shape[1] - 1))
    for k, column in enumerate(short.T):
        mass[:, k : k + long.shape[1]] += column[:, None] * long
    return Masses(of_risk.low + of_u.low, mass)


def the_treated(
    risk: np.ndarray,
    weight: np.ndarray,
    sigma: np.ndarray,
    rho: np.ndarray,
    index: np.ndarray,
    layout: Layout,
) -> Masses:
    """The distribution of x'β + U among the treated, in whom U is higher when ρ > 0.

    By Bayes's rule the density of u = U / σ is in proportion to φ(u) P(W = 1 | u, index).
    """
    family = layout.family
    copula = COPULAS[layout.copula]
    edge = family.edge(1.0, index, 1.0, NUMPY)
    largest_rho = float(np.abs(rho).max())
    sharpness = 1 / math.sqrt(1 - min(largest_rho, 0.999) ** 2)
    u = _nodes(sigma, sharpness, shift=largest_rho * max(edge.max(), 0))
    index = index[..., None]
    rho = rho[:, None, None]
    if copula.normal:
        log_density = log_treatment_factor(u, 1.0, index, rho, 1.0, family)
    else:
        log_density = log_place([u], [rho], family.place(1.0, index, 1.0, (), NUMPY), copula, NUMPY)
    log_density -= u**2 / 2
    density = np.exp(log_density - log_density.max(axis=-1, keepdims=True))
    density *= weight[:, None] / density.sum(axis=-1, keepdims=True)
    values = risk[..., None] + sigma[:, None, None] * u
    return _bin(values.reshape(len(risk), -1), density.reshape(len(risk), -1))
