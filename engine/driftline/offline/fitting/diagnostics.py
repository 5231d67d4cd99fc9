"""Whether Markov chains have converged, after Vehtari and others (2021). Each takes (chains, draws)."""

import math

import numpy as np
from scipy import special, stats

from driftline.numerics.jit import Array


def split_r_hat(chains: Array) -> float:
    """Rank-normalised split R-hat, the larger of bulk and folded. Near 1 when the chains have mixed."""
    spreads = np.abs(chains - np.median(chains))
    variances = (_variances(_normal_halves(each)) for each in (chains, spreads))
    return max(math.sqrt(total / within) if within > 0 else math.inf for within, total in variances)


def effective_size(chains: Array) -> float:
    """Bulk effective sample size, with autocorrelations cut off by Geyer's initial monotone sequence."""
    halves = _normal_halves(chains)
    (within, total), n = _variances(halves), halves.shape[1]
    if within == 0:
        return 1.0
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * n)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectrum)[:, :n].mean(axis=0) / (n - 1)) / total
    pairs = np.minimum.accumulate(correlations[: n - n % 2].reshape(-1, 2).sum(axis=1)).clip(0)
    return float(halves.size / max(2 * pairs.sum() - 1, 1))


def _normal_halves(chains: Array) -> Array:
    """Twice the chains at half the length, with each draw replaced by the normal score of its rank."""
    half = chains.shape[1] // 2
    halves = np.vstack([chains[:, :half], chains[:, -half:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (halves.size + 1 / 4)))


def _variances(halves: Array) -> tuple[float, float]:
    """The within-chain variance W, and the pooled estimate var⁺."""
    n, within = halves.shape[1], float(halves.var(axis=1, ddof=1).mean())
    return within, within * (n - 1) / n + float(halves.mean(axis=1).var(ddof=1))
