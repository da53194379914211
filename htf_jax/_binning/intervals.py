"""Bins for observations that are known only to lie in intervals. One concrete sample at a time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import NdArray
from htf_jax._rowwise import resized

# Where observations are open-ended, this many bins grow outwards by this ratio to hold their mass.
OUTER_BINS, GROWTH = 32, 1.2
RESOLUTION = 16  # limits are rounded to this part of a bin, so that cost hardly grows with n


class Censored(NamedTuple):
    """The counts of exact values by bin, and of the distinct intervals."""

    exact: Float[NdArray, "*batch slots"]
    intervals: Float[NdArray, "*batch intervals"]
    limits: Float[NdArray, "*batch 2 intervals"]  # as fractional bin numbers
    noise: Float[NdArray, "*batch slots+intervals"]  # each count's variance over its mean

    def padded(self, intervals: int) -> "Censored":
        """With more intervals, which hold nothing."""
        limits = np.stack([resized(self.limits[i], intervals, i) for i in range(2)])
        noise = resized(self.noise, len(self.exact) + intervals, 1)
        return Censored(self.exact, resized(self.intervals, intervals, 0), limits, noise)


def place_edges(low: np.ndarray, high: np.ndarray, support: np.ndarray, bins: int) -> np.ndarray:
    """Even bins near the finite limits, widening with the data's tails and beyond open ends."""
    limits = np.r_[low[np.isfinite(low)], high[np.isfinite(high)]]
    start, stop = limits.min(), limits.max()
    centre = np.median(limits)
    width = 4 * np.median(abs(limits - centre)) or stop - start
    first, last = np.arcsinh((np.array([start, stop]) - centre) / width)
    edges = centre + width * np.sinh(np.linspace(first, last, bins + 1))
    edges[[0, -1]] = start, stop
    outwards = np.cumsum(GROWTH ** np.arange(OUTER_BINS))
    below = start - (edges[1] - start) * outwards[::-1]
    above = stop + (stop - edges[-2]) * outwards
    extend = np.isinf([low, high]).any(1) | (
        np.isfinite(support) & (support >= below[0]) & (support <= above[-1])
    )
    return np.unique(
        np.clip(
            np.r_[below[: OUTER_BINS * extend[0]], edges, above[: OUTER_BINS * extend[1]]], *support
        )
    )


def observe(limits: np.ndarray, weights: np.ndarray, edges: np.ndarray, slots: int) -> Censored:
    """Counts the pairs of limits. One far narrower than its bin is as good as exact."""
    bins = len(edges) - 1
    limits = np.interp(limits, edges, np.arange(bins + 1))
    narrow = limits[1] - limits[0] < 2 / RESOLUTION
    index = np.minimum(limits.mean(0).astype(int), bins - 1)
    low, high = np.round(limits[:, ~narrow] * RESOLUTION).astype(int)
    base = bins * RESOLUTION + 1
    distinct, which = np.unique(low * base + high, return_inverse=True)
    index[~narrow] = slots + which
    counts, squares = (np.bincount(index, w, slots + len(distinct)) for w in (weights, weights**2))
    noise = np.where(squares > 0, squares, 1.0) / np.where(squares > 0, counts, 1.0)
    return Censored(
        counts[:slots], counts[slots:], np.array(np.divmod(distinct, base)) / RESOLUTION, noise
    )
