"""The values of τ that are tried, from the smallest that leaves no knot downwards."""

import math

import numpy as np

from htf_jax._arrays import Column, NdArray, Rows, namespace
from htf_jax._operators.differences import mean_gaps

MARGIN = 1.001  # above the first knot, so that the solver's tolerance cannot show one
# A path ends where noise makes a knot at most bins, and is never shorter than this ratio.
NOISE_SHARE, SHORTEST_PATH = 0.25, 100.0
NARROWEST_KERNEL = 0.3  # in bins: where a path of the squared penalty ends
# By degree: noise alone makes no knot once τ is about this multiple of √n·binsᵏ.
NOISE_LEVEL = (1.2, 0.15, 0.015, 1e-3)
FINEST_DETAIL = 0.14  # times n^(−1/4): the share of the bins that the default's lowest τ resolves


def first_knot(residual: Rows, gaps: Rows, weights: Rows, k: int) -> Column:
    """The τ at which a knot appears: the largest |v| where Δᵀv is the polynomial fit's residual."""
    xp, dual = namespace(residual), residual
    for stage in range(k + 1):
        dual = xp.cumsum(dual * mean_gaps(gaps, stage) if stage else dual, 1)[:, :-1]
    scaled = xp.where(weights > 0, abs(dual) / xp.where(weights > 0, weights, 1.0), 0.0)
    return scaled.max(1, keepdims=True)


def l1_ladder(top: Column, mean_count: Column, length: int) -> Rows:
    """Evenly spaced in log τ, from the first knot at `top`."""
    xp = namespace(top)
    top = xp.maximum(top * MARGIN, 1e-9 * mean_count)
    bottom = xp.minimum(NOISE_SHARE * xp.sqrt(mean_count), top / SHORTEST_PATH)
    return top * (bottom / top) ** np.linspace(0, 1, length)


def l2_ladder(bins: NdArray | int, mean_count: Column, k: int, length: int) -> Rows:
    """The squared penalty is a kernel (2τ/count)^(1/(2k + 2)) bins wide: from all to under one."""
    width = bins * (NARROWEST_KERNEL / bins) ** np.linspace(0, 1, length)
    return mean_count / 2 * width ** (2 * k + 2)


def noise_ladder(k: np.ndarray, total: NdArray, bins: NdArray, rung: np.ndarray) -> Rows:
    """From the τ at which noise makes no knot (rung 0) to one that resolves detail (rung 1)."""
    xp = namespace(total, bins)
    log_total, log_bins = xp.log(total), xp.log(1.0 * bins)
    finest = math.log(FINEST_DETAIL) - xp.minimum(xp.maximum(log_total, 0.0) / 4, log_bins)
    return np.array(NOISE_LEVEL)[k] * xp.exp(
        log_total / 2 + k * log_bins + rung * (k + 0.5) * finest
    )
