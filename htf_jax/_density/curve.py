"""The fitted curve: log-linear pieces that keep each bin's mass, and two exponential tails."""

from typing import Any, NamedTuple

import numpy as np

from htf_jax._binning.binned import Binned

NO_MASS = -1e30  # a log mass of nothing: finite, so that derivatives stay so
TAIL_LENGTH = 750.0  # in decay lengths: beyond it the mass is below the least float64
LONGEST_DECAY = 2.0  # in ranges of the bins; a tail that would need more holds less mass
MOST_UNEVEN = 1e6  # neighbouring widths count as at most this unequal


class Curve(NamedTuple):
    """Pieces in standard units: the lower tail, the slots of the bins, the upper tail."""

    breaks: Any
    log_mass: Any
    tilt: Any  # the change in log density across the piece


def mean_height(xp: Any, fall: Any) -> Any:
    """The mean of exp(−t) for t from 0 to `fall`."""
    small = fall < 1e-3
    safe, t = xp.where(small, 1.0, fall), xp.where(small, fall, 0.0)
    return xp.where(small, 1 - t / 2 + t**2 / 6 - t**3 / 24, -xp.expm1(-safe) / safe)


def normalised(xp: Any, log_mass: Any) -> Any:
    """Log masses that add to 1 along the last axis."""
    log_mass = log_mass - log_mass.max(-1, keepdims=True)
    return log_mass - xp.log(xp.exp(log_mass).sum(-1, keepdims=True))


def flat_where_failed(xp: Any, log_counts: Any, bins: Any, status: Any) -> Any:
    """A failed fit gets a stand-in, which keeps NaN out of the curve and its derivatives."""
    flat = xp.where(xp.arange(log_counts.shape[-1]) < bins, 0.0, NO_MASS)
    return xp.where(status[..., None] == 0, log_counts, flat)


def _lesser(xp: Any, a: Any, b: Any) -> Any:
    """Whichever is nearer zero, or zero if their signs differ."""
    return xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), 0.0))


def _tilts(xp: Any, height: Any, width: Any, binned: Binned, periodic: bool) -> Any:
    """Harten and Osher's non-oscillatory slopes: exact on a parabola, one-sided at a jump."""
    index = xp.arange(len(width))
    smooth = ~binned.exact & (index < binned.bins)
    sides = []
    for side in (-1, 1):
        # Distances are in units of each bin's own width, which keeps them within range.
        known, heights, size, slopes, steps = smooth, height, 1.0, [], []
        for reach in (1, 2):
            other = index + side * reach
            known = known & (periodic | ((other >= 0) & (other < binned.bins)))
            other = other % binned.bins
            known = known & smooth[other]
            beyond = xp.clip(width[other] / width, 1 / MOST_UNEVEN, MOST_UNEVEN)
            steps.append((size + beyond) / 2)
            rise = xp.where(known, height[..., other] - heights, 0.0)
            slopes.append((side * rise / steps[-1], known))
            heights, size = height[..., other], beyond
        (slope, near), (outer, far) = slopes
        bend = xp.where(far, side * (outer - slope) / (steps[0] + steps[1]), 0.0)
        sides.append((slope, near, bend, steps[0], _lesser(xp, slope, outer)))
    (
        (left, has_left, left_bend, behind, left_only),
        (right, has_right, right_bend, ahead, right_only),
    ) = sides
    bend = (right - left) / (behind + ahead)
    left += behind * _lesser(xp, bend, left_bend)
    right -= ahead * _lesser(xp, bend, right_bend)
    return xp.where(has_left & has_right, _lesser(xp, left, right), left_only + right_only)


def build_curve(xp: Any, log_counts: Any, binned: Binned, support: Any, periodic: bool) -> Curve:
    """The curve through fitted log counts, which may have batch axes over one set of bins."""
    edges, last = binned.edges, binned.bins - 1
    real = xp.arange(len(edges) - 1) <= last
    width = xp.where(real, xp.maximum(xp.diff(edges), np.finfo(edges.dtype).tiny), 1.0)
    inner = normalised(xp, log_counts) + xp.log1p(-binned.tails.sum(-1, keepdims=True))
    height = inner - xp.log(width)
    tilt = _tilts(xp, height, width, binned, periodic)

    tails = []
    for i, (side, end) in enumerate(((-1, 0), (1, last))):
        # The tail starts at the curve's own height, and decays at the rate that gives its mass.
        slope, present = tilt[..., end], binned.tails[..., i] > 0
        start = height[..., end] - xp.log(mean_height(xp, abs(slope))) + xp.minimum(side * slope, 0)
        wanted = xp.log(xp.where(present, binned.tails[..., i], 1.0)) - start
        log_decay = xp.minimum(wanted, xp.log(LONGEST_DECAY * (edges[-1] - edges[0])))
        decay = xp.maximum(xp.exp(log_decay), 8 * np.finfo(edges.dtype).eps * abs(edges[-i]))
        length = xp.minimum(TAIL_LENGTH * decay, abs(support[i] - edges[-i])) * present
        log_mass = xp.where(present, start + log_decay, NO_MASS)
        tails.append((edges[-i] + side * length, log_mass, -side * length / decay))

    middle = xp.broadcast_to(edges, (*tilt.shape[:-1], len(edges))), inner, tilt
    breaks, log_mass, tilt = (
        xp.concatenate([low[..., None], body, high[..., None]], -1)
        for low, body, high in zip(tails[0], middle, tails[1], strict=True)
    )
    return Curve(xp.clip(breaks, support[0], support[1]), normalised(xp, log_mass), tilt)
