"""What the likelihood asks of a design's packed rows. `plain.py` and `general/` each provide it."""

from typing import Any, NamedTuple

import numba
import numpy as np

from bayes_coxiv.data.copulas import COPULAS
from bayes_coxiv.data.design import Layout
from bayes_coxiv.data.treatments import FLOORED, POINT, STEPS
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood.curvature import Jacobian
from bayes_coxiv.likelihood.kernel import BY_QUADRATURE, Nodes

_NOTHING = np.empty(0)


class Swept(NamedTuple):
    """One pass over some rows. The arrays are there if asked for, with rows on the last axis."""

    total: float
    """The weighted log-likelihood, without the events' log hazards."""
    slopes: np.ndarray = _NOTHING
    """In each predictor."""
    values: np.ndarray = _NOTHING
    second: np.ndarray = _NOTHING
    """The second derivatives in the predictors that were varied."""


class Proposal(NamedTuple):
    """Roughly where each row's u lies given the data: `mode` + `root` @ (a standard normal)."""

    mode: np.ndarray
    """(causes, rows)."""
    root: np.ndarray
    """(causes, causes, rows), and lower triangular."""


def is_plain(layout: Layout) -> bool:
    """Whether the design is one for the fastest kernel, which has one integral over one U."""
    family = layout.family
    if layout.causes or layout.has_spells or layout.per_level or not COPULAS[layout.copula].normal:
        return False
    if layout.delayed_entry and not layout.selected_by_entry:
        return False
    curved = family.region == POINT and bool(layout.effect_breaks or not family.linear)
    return family.region not in (STEPS, FLOORED) and not (layout.delayed_entry and curved)


class Engine:
    """A row's likelihood is a function of a few *predictors*: hazards, the index, the scalars."""

    where: Parameters
    rows: Any
    variant: Any
    """With `rows`, what the compiled code reads."""
    event: np.ndarray
    interval: np.ndarray
    """With `event`, (causes, rows): the baseline interval in which it happened."""
    predictors: list[int]
    """Those that this design has."""
    coupled = False
    """Whether a row may touch knots that are far apart, even in Breslow's baseline."""
    _index: int
    """The index's number among the predictors. Those before it are the hazard's."""

    def addresses(self) -> list[int]:
        """Of the compiled sweep, and then of any code whose address it takes."""
        raise NotImplementedError

    def sweep(
        self,
        chunk: slice,
        core: np.ndarray,
        cumulative: np.ndarray,
        nodes: Nodes,
        slopes: np.ndarray,
        varied: np.ndarray | None,
    ) -> Swept:
        """The gradient in the core and the knots is added to `slopes`, unless that is empty."""
        raise NotImplementedError

    def jacobian(self, k: int, chunk: slice, core: np.ndarray, cumulative: np.ndarray) -> Jacobian:
        """The derivatives of one predictor."""
        raise NotImplementedError

    def event_covariates(self, chunk: slice) -> np.ndarray:
        """(β, rows): x_t at each event, and 0 where there is none."""
        raise NotImplementedError

    def exposure(self, stretch: int, weight: np.ndarray) -> np.ndarray:
        """By knot, the weighted shares of the baseline over one of `person`'s stretches."""
        raise NotImplementedError

    def proposal(self, core: np.ndarray, cumulative: np.ndarray) -> Proposal:
        """For the EM's draws."""
        raise NotImplementedError

    def varied(self, free: np.ndarray) -> np.ndarray:
        """The predictors that the free parameters move."""
        where = self.where
        moved = [free[where.beta].any() or free[where.baseline].any()] * self._index
        moved += [free[where.alpha].any(), *free[list(where.scalars)]]
        return np.array([k for k in self.predictors if moved[k]], dtype=np.int64)

    def _sweep_types(self, *last: Any) -> list[Any]:
        """The types of the arguments that every sweep takes, and of these."""
        vector, row = np.empty(0), np.int64(0)
        given = self.rows, self.variant, vector, vector, row, row, BY_QUADRATURE, vector, vector
        return [numba.typeof(argument) for argument in (*given, *last)]

    def _listed(self, of_hazard: Any) -> list[int]:
        where = self.where
        used = [*of_hazard, where.alpha.stop > where.alpha.start]
        return np.flatnonzero(used + [block.used for block in where.scalars.values()]).tolist()

    def _plain_jacobian(self, k: int, chunk: slice) -> Jacobian:
        """Of the index or a scalar."""
        if k == self._index:
            return Jacobian(self.where.alpha, self.rows.first_stage[:, chunk])
        position = self.where.alpha.stop + k - self._index - 1
        return Jacobian(slice(position, position + 1), np.ones((1, chunk.stop - chunk.start)))
