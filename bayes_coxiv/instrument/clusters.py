"""Bias-reduced (CR2) errors of the instrument's slope, for few or uneven clusters.

The slope is Σ ℓ y, with ℓ = z̃ / Σ z̃². Let H be the hat matrix of the instrument, the covariates
and the strata, and e the residuals. Bell and McCaffrey's variance is Σ (aᵀ e)² over the clusters,
where a = (I − H)^(−1/2) ℓ within each. Its degrees of freedom are Satterthwaite's, under errors
that share a random effect within a cluster, as Imbens and Kolesár propose. Every vector here is
multiplied by the root of the weights.
"""

import numpy as np
from scipy import sparse

from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import Adjustment

_MOST_EXACT = 300
"""Clusters beyond this many, in order of influence, have too little to need correcting."""
_MOST_STRATA = 300


class BiasReduced:
    """The correction for one design, which serves every outcome."""

    def __init__(self, design: Design, adjustment: Adjustment, instrument: np.ndarray) -> None:
        people = design.people
        self._cluster = people.cluster
        self._root_weight = np.sqrt(people.weight)
        self._sizes = np.bincount(people.cluster, people.weight)
        length = np.sqrt(people.weight @ instrument**2)
        self._lever = self._root_weight * instrument / length**2

        influence = np.bincount(people.cluster, self._lever**2)
        exact = np.argsort(-influence, kind="stable")[:_MOST_EXACT]
        shares = people.weight / np.bincount(people.stratum, people.weight)[people.stratum]
        crossing = _in_crossing_strata(design)
        if len(np.unique(people.stratum[crossing])) > _MOST_STRATA:
            # So many, as with matched sets, are corrected for by each person's own leverage.
            self._lever[crossing] /= np.sqrt(1 - shares[crossing])
            crossing[:] = False
        terms = np.vstack([adjustment.basis(), instrument / length]) * self._root_weight
        basis = _basis(people.stratum, np.sqrt(shares), crossing, terms)
        order = np.argsort(people.cluster, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(people.cluster)))
        for cluster in exact:
            rows = order[starts[cluster] : starts[cluster + 1]]
            self._lever[rows] = _corrected(basis[rows], self._lever[rows])

        # With A holding each cluster's a in a column, Z its indicator, and B = (I − H) A, the
        # covariance of the clusters' terms is σ² BᵀB + τ² (ZᵀB)ᵀ(ZᵀB).
        levers = self._by_cluster(self._lever)[:, exact]
        indicators = self._by_cluster(self._root_weight)
        fitted = (basis.T @ levers).toarray()
        overlap = indicators.T @ basis
        sums = indicators.T @ levers
        cross = (sums.T @ overlap) @ fitted
        self._of_people = (levers.T @ levers).toarray() - fitted.T @ fitted
        self._of_clusters = (sums.T @ sums).toarray() - cross - cross.T
        self._of_clusters += fitted.T @ ((overlap.T @ overlap) @ fitted)
        self._rest_of_people = np.delete(np.bincount(people.cluster, self._lever**2), exact)
        self._rest_of_clusters = np.delete(self._totals(self._lever), exact) ** 2

    def _by_cluster(self, values: np.ndarray) -> sparse.csc_array:
        """(people, clusters): each person's value in their own cluster's column."""
        return sparse.csc_array((values, (np.arange(len(values)), self._cluster)))

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._cluster, self._root_weight * values)

    def covariance(self, residuals: np.ndarray) -> np.ndarray:
        """The covariance of several outcomes' slopes, from their residuals, one to a row."""
        totals = np.array([self._totals(self._lever * residual) for residual in residuals])
        return totals @ totals.T

    def freedom(self, residual: np.ndarray) -> float:
        """The degrees of freedom of one outcome's variance."""
        weighted = self._root_weight * residual
        squares = weighted @ weighted
        pairs = self._sizes @ self._sizes - self._sizes.sum()
        correlation = 0.0
        if squares > 0 and pairs > 0:
            shared = (np.sum(self._totals(weighted) ** 2) - squares) / pairs
            correlation = float(np.clip(shared * self._sizes.sum() / squares, 0, 1))
        exact = (1 - correlation) * self._of_people + correlation * self._of_clusters
        rest = (1 - correlation) * self._rest_of_people + correlation * self._rest_of_clusters
        mean = np.trace(exact) + rest.sum()
        return max(float(mean**2 / max(np.sum(exact**2) + rest @ rest, 1e-300)), 1.0)


def _in_crossing_strata(design: Design) -> np.ndarray:
    """Whose stratum spans several clusters. One that lies within a cluster needs no correction."""
    people = design.people
    one_cluster = np.zeros(people.stratum.max() + 1, dtype=np.int64)
    one_cluster[people.stratum] = people.cluster
    elsewhere = np.bincount(people.stratum, people.cluster != one_cluster[people.stratum])
    return elsewhere[people.stratum] > 0


def _basis(
    stratum: np.ndarray, root_shares: np.ndarray, crossing: np.ndarray, terms: np.ndarray
) -> sparse.csr_array:
    """(people, columns): Q, with H = Q Qᵀ, from the crossing strata and some orthonormal terms."""
    rows = np.flatnonzero(crossing)
    strata, column = np.unique(stratum[rows], return_inverse=True)
    shape = (len(stratum), len(strata) + 1)
    dummies = sparse.csr_array((root_shares[rows], (rows, column)), shape=shape)
    return sparse.hstack([dummies, sparse.csr_array(terms.T)], format="csr")


def _corrected(basis: sparse.csr_array, lever: np.ndarray) -> np.ndarray:
    """(I − Q Qᵀ)^(−1/2) ℓ in one cluster, by the eigenvalues of the small matrix QᵀQ.

    A direction that the cluster alone determines has no residual, and is left as it is.
    """
    own = basis[:, np.unique(basis.indices)].toarray()
    values, vectors = np.linalg.eigh(own.T @ own)
    kept = (values > 1e-12) & (values < 1 - 1e-9)
    values, vectors = values[kept], vectors[:, kept]
    stretch = ((1 - values) ** -0.5 - 1) / values
    return lever + own @ (vectors @ (stretch * (lever @ own @ vectors)))
