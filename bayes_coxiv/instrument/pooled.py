"""The instrument's test over several imputed data sets.

At any fixed κ, each gap Σ z̃ (Ỹ − κ D̃) is linear in the totals of `Equations`. So Rubin's rules for
the totals are Rubin's rules for the gaps at every κ, and the pooled test needs no estimate of κ. It
holds however weak the instrument is.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, fdtrc

from bayes_coxiv._rubin import added_covariance, as_normal, degrees_of_freedom, missing_information
from bayes_coxiv.instrument.equations import Equations


class PooledEquations(Equations):
    """The mean totals, with Rubin's covariance.

    Each statistic follows Student's distribution, with degrees of freedom that depend on κ. It is
    given as the normal deviate with the same p-value, so that it is used as any other is.
    """

    _added: np.ndarray
    _count: int

    @classmethod
    def of(cls, each: Sequence[Equations]) -> "PooledEquations":
        """Pool the imputations' equations, whose columns must mean the same in all."""
        outcomes, uptake, within, skew = (np.mean(part, axis=0) for part in zip(*each, strict=True))
        totals = np.array([np.hstack([own.outcomes, own.uptake]).ravel() for own in each])
        added = added_covariance(totals).reshape(within.shape)
        pooled = cls(outcomes, uptake, within + added, skew)
        pooled._added = added
        pooled._count = len(each)
        return pooled

    def missing_information(self, ratios: np.ndarray) -> np.ndarray:
        """Each equation's fraction of missing information. `ratios` may stack several κ."""
        outcomes = ratios.shape[-2]
        identity = np.broadcast_to(np.eye(outcomes), (*ratios.shape[:-1], outcomes))
        contrast = np.concatenate([identity, -ratios], axis=-1)
        added, total = (
            np.einsum("...oa,jajb,...ob->...jo", contrast, covariance, contrast)
            for covariance in (self._added, self.covariance)
        )
        return missing_information(added, total)

    def one_by_one(self, ratios: np.ndarray) -> np.ndarray:
        freedom = degrees_of_freedom(self.missing_information(ratios).ravel(), self._count)
        return as_normal(super().one_by_one(ratios), freedom)

    def along(self, ratios: np.ndarray | float) -> np.ndarray:
        missing = self.missing_information(np.asarray(ratios)[..., None, None])[..., 0, 0]
        return as_normal(super().along(ratios), degrees_of_freedom(missing, self._count))


def combined_p_value(each: Sequence[Equations]) -> float:
    """The test of no effect from the imputations' χ² alone, whatever their columns mean.

    This is D₂ of Li, Meng, Raghunathan and Rubin (1991). With k equations, and r = (1 + 1/m) times
    the variance of the roots of the χ², it is (mean χ² / k − r (m + 1) / (m − 1)) / (1 + r), and
    follows F on k and k^(−3/m) (m − 1) (1 + 1/r)² degrees of freedom.
    """
    count = len(each)
    size = max(*(own.freedom for own in each), 1)
    roots = np.array([np.linalg.norm(own.standardised(own.no_effect)) for own in each])
    increase = (1 + 1 / count) * roots.var(ddof=1)
    mean = np.mean(roots**2)
    if increase < 1e-9:
        return float(chdtrc(size, mean))
    statistic = (mean / size - increase * (count + 1) / (count - 1)) / (1 + increase)
    freedom = size ** (-3 / count) * (count - 1) * (1 + 1 / increase) ** 2
    return float(fdtrc(size, freedom, max(statistic, 0)))
