"""R-hat and effective sample sizes, as Vehtari and others (2021) define them.

They are ArviZ's numbers, and a test holds them to that. Importing ArviZ takes longer than a fit.
"""

import numpy as np
from scipy.special import ndtri


def mixing_statistics(draws: np.ndarray) -> np.ndarray:
    """R-hat, bulk ESS, tail ESS and the mean's MCSE, from (chain, draw, parameter)."""
    whole = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
    half = whole.shape[2] // 2
    split = np.concatenate([whole[..., :half], whole[..., -half:]], axis=1)
    with np.errstate(all="ignore"):  # a stuck chain gives NaN, which is reported
        scores = _normal_scores(split)
        folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        r_hat = np.maximum(_r_hat(scores), _r_hat(folded)) + (np.nan if len(draws) < 2 else 0)
        limits = np.quantile(whole, [0.05, 0.95], axis=(1, 2), keepdims=True)
        tail = np.minimum(*(_ess(1.0 * (split <= limit)) for limit in limits))
        mcse = whole.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(split))
        return np.array([r_hat, _ess(scores), tail, mcse])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Of each parameter's ranks, with ties at their mean."""
    ranks = np.empty((len(chains), chains[0].size))
    for own, values in zip(ranks, chains, strict=True):
        _, which, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
        own[:] = (np.cumsum(counts) - (counts - 1) / 2)[which]
    return ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(chains.shape)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    between, within = (
        chains.mean(axis=2).var(axis=1, ddof=1),
        chains.var(axis=2, ddof=1).mean(axis=1),
    )
    return np.sqrt(between / within + 1 - 1 / chains.shape[2])


def _ess(chains: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    (_, count, length), means = chains.shape, chains.mean(axis=2, keepdims=True)
    power = np.abs(np.fft.rfft(chains - means, 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=1))[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    last, times = max((length - 3) // 2, 0), []
    for own in correlation:
        pairs = own[: 2 * last + 2].reshape(-1, 2).sum(axis=1)
        stop = int(np.argmin(np.append(pairs[:last] > 0, False)))
        extra = own[2 * stop] if pairs[stop] >= 0 else max(own[2 * stop], 0)
        times.append(2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + extra)
    sizes = count * length / np.maximum(times, 1 / np.log10(count * length))
    return np.where(np.ptp(chains, axis=(1, 2)) > 0, sizes, count * length)
