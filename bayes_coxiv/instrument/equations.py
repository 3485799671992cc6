"""The instrument's equations, one for each effect, and their joint test.

For each column z̃_j of the instrument and each outcome Y_o, the equation is

    Σ z̃_j (Ỹ_o − Σ_l κ_ol D̃_l) = 0,

where the D_l are the treatment's columns, and κ_ol is the effect of one of them on one outcome.
The test of a given κ is that of Anderson and Rubin (1949), with a sandwich variance.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from bayes_coxiv.instrument.skew import padded_variance, signed_root


class Equations(NamedTuple):
    """The totals that make up the equations. `ratios` is always κ, as (outcomes, doses)."""

    outcomes: np.ndarray
    """(instruments, outcomes): Σ z̃ Ỹ."""
    uptake: np.ndarray
    """(instruments, doses): Σ z̃ D̃."""
    covariance: np.ndarray
    """Of those totals side by side, with two axes for each of the pair."""
    skew: np.ndarray
    """(instruments, outcomes): see `skew.py`."""

    @property
    def no_effect(self) -> np.ndarray:
        """The κ of a treatment that does nothing."""
        return np.zeros((self.outcomes.shape[1], self.uptake.shape[1]))

    @property
    def freedom(self) -> int:
        """The number of equations, leaving out those of outcomes with no events."""
        return int(np.count_nonzero(np.diag(self._covariance_of_gaps(self.no_effect))))

    @property
    def p_value(self) -> float:
        """Of no effect at all."""
        gaps = self.standardised(self.no_effect)
        return float(chdtrc(max(self.freedom, 1), gaps @ gaps))

    def is_weak(self, critical: float) -> bool:
        """Whether the instrument fails to move some mixture of the treatment's columns.

        The test then accepts effects of any size in that direction.
        """
        instruments, doses = self.uptake.shape
        if instruments < doses:
            return True
        covariance = self.covariance[:, -doses:, :, -doses:]
        errors = np.sqrt(np.einsum("jljl->l", covariance)) + 1e-150
        mixture = np.linalg.svd(self.uptake / errors)[2][-1] / errors
        moved = self.uptake @ mixture
        variance = np.einsum("l,jlkm,m->jk", mixture, covariance, mixture)
        return bool(moved @ np.linalg.pinv(variance, hermitian=True) @ moved < critical**2)

    def one_by_one(self, ratios: np.ndarray) -> np.ndarray:
        """Each equation's own statistic, which is standard normal at the true κ."""
        gaps = (self.outcomes - self.uptake @ ratios.T).ravel()
        return signed_root(gaps, np.diag(self._covariance_of_gaps(ratios)), self.skew.ravel())

    def along(self, ratios: np.ndarray | float) -> np.ndarray:
        """Where there is only one equation, its statistic at each of many κ, rising with κ."""
        (outcome, both), (_, dose) = self.covariance[0, :, 0]
        uptake = self.uptake.item()
        variance = outcome - 2 * ratios * both + ratios**2 * dose
        statistic = signed_root(self.outcomes.item() - ratios * uptake, variance, self.skew.item())
        return -statistic if uptake > 0 else statistic

    def standardised(self, ratios: np.ndarray) -> np.ndarray:
        """Those statistics, made independent. The sum of their squares is the joint test's."""
        _, correlation_root = self._spread(ratios)
        return np.linalg.solve(correlation_root, self.one_by_one(ratios))

    def pull(self, ratios: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """(equations, directions): how fast `standardised` falls, if κ has these slopes.

        `slopes` is (outcomes, doses, directions). The result's cross-product is the instrument's
        information about those directions.
        """
        return self.standardise(ratios, np.einsum("jl,olk->jok", self.uptake, slopes))

    def standardise(self, ratios: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """(equations, directions): moves of `outcomes`, on the scale of `standardised`."""
        errors, correlation_root = self._spread(ratios)
        return np.linalg.solve(correlation_root, moves.reshape(len(errors), -1) / errors[:, None])

    def summed(self, count: int, skew: np.ndarray) -> "Equations":
        """The equations of the sums of each `count` outcomes in a row, which have this skew."""
        outcomes, doses = self.outcomes.shape[1], self.uptake.shape[1]
        sums = np.kron(np.eye(outcomes // count), np.ones(count))
        kept = block_diag(sums, np.eye(doses))
        covariance = np.einsum("oa,jakb->jokb", kept, self.covariance) @ kept.T
        return Equations(self.outcomes @ sums.T, self.uptake, covariance, skew)

    def less(self, totals: np.ndarray) -> "Equations":
        """The same with some known totals taken from `outcomes`."""
        return self._replace(outcomes=self.outcomes - totals)

    def _covariance_of_gaps(self, ratios: np.ndarray) -> np.ndarray:
        contrast = np.hstack([np.eye(len(ratios)), -ratios])
        half = np.einsum("oa,jakb->jokb", contrast, self.covariance)
        return (half @ contrast.T).reshape(self.outcomes.size, -1)

    def _spread(self, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gaps' standard errors, and the Cholesky root of their correlations."""
        covariance = self._covariance_of_gaps(ratios)
        errors = np.sqrt(padded_variance(np.diag(covariance), self.skew.ravel()))
        correlation = covariance / np.outer(errors, errors)
        np.fill_diagonal(correlation, 1 + 1e-10)
        return errors, np.linalg.cholesky(correlation)
