"""The fitted curve: log-linear pieces that keep each bin's mass, and two tails of such pieces."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import Codes, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import SIDES, Binned, ends_of
from htf_jax._rowwise import clip, halves, steps, take

NO_MASS = -1e30  # a log mass of nothing: finite, so that derivatives stay so
# A tail's pieces start where these logs of its mass have gone. The last one is exponential.
DEPTHS = np.array([0, 0.5, 1, 1.6, 2.3, 3.1, 4, 5, 6.2, 7.6, 9.3, 11.3, 13.7, 16.5, 20], np.float32)
TAIL_LENGTH = 750.0  # of that one, in decay lengths: the mass beyond is below the least float64
TAIL_LIFT = (1 / 30, 3.0)  # how far a power tail's first height may move to meet the curve
MOST_UNEVEN = 1e6  # neighbouring widths count as at most this unequal


class Curve(NamedTuple):
    """Pieces in standard units: the lower tail's, the slots of the bins, the upper tail's."""

    breaks: Float[NdArray, "*batch pieces+1"]
    log_mass: Float[NdArray, "*batch pieces"]
    tilt: Float[NdArray, "*batch pieces"]  # the change in log density across the piece
    power: Float[NdArray, "*batch 2"]  # ξ, of a power tail that nothing ends; else 0

    def body(self, slots: int) -> slice:
        """Which pieces are the slots."""
        first = (self.tilt.shape[-1] - slots) // 2
        return slice(first, first + slots)


def mean_height(fall: NdArray) -> NdArray:
    """The mean of exp(−t) for t from 0 to `fall`."""
    xp, small = namespace(fall), fall < 1e-3
    safe, t = xp.where(small, 1.0, fall), xp.where(small, fall, 0.0)
    return xp.where(small, 1 - t * (1 / 2 - t * (1 / 6 - t / 24)), -xp.expm1(-safe) / safe)


def log_sum(logs: NdArray, axis: int) -> NdArray:
    """log Σ exp, for finite logs. The axis is kept."""
    xp, top = namespace(logs), logs.max(axis, keepdims=True)
    return top + xp.log(xp.exp(logs - top).sum(axis, keepdims=True))


def _lesser(a: Rows, b: Rows) -> Rows:
    """Whichever is nearer zero, or zero if their signs differ."""
    xp = namespace(a, b)
    return xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), 0.0))


def _tilts(height: Rows, width: Rows, binned: Binned, periodic: bool) -> Rows:
    """Harten and Osher's non-oscillatory slopes: exact on a parabola, one-sided at a jump."""
    xp, slots, bins = namespace(height), binned.slots, binned.bins[:, None]
    index = xp.arange(-2, slots + 2)  # two more bins at each end, which only a circle has
    source, present = index % bins, periodic | ((index >= 0) & (index < bins))
    smooth, widths = take(~binned.unsmoothed, source) & present, take(width, source)
    # Distances are in units of each bin's own width, which keeps them within range. So the slope
    # across an edge is one number to the bin before it, and `ratio` times that to the bin after.
    joined = smooth[:, :-1] & smooth[:, 1:]
    ratio = clip(widths[:, 1:] / widths[:, :-1], 1 / MOST_UNEVEN, MOST_UNEVEN)
    ahead = (1 + ratio) / 2
    right = xp.where(joined, steps(take(height, source)), 0.0) / ahead
    left, behind = right * ratio, ahead / ratio
    between = joined[:, :-1] & joined[:, 1:]
    bend = xp.where(between, (right[:, 1:] - left[:, :-1]) / (behind[:, :-1] + ahead[:, 1:]), 0.0)

    # The edges of each bin, and the next ones out.
    far_left, start, stop, far_right = (np.s_[:, i : i + slots] for i in range(4))
    both = _lesser(
        left[start] + behind[start] * _lesser(bend[start], bend[far_left] * ratio[start] ** 2),
        right[stop] - ahead[stop] * _lesser(bend[start], bend[stop] / ratio[stop] ** 2),
    )
    outer = xp.where(joined[start], left[far_left] * ratio[start], right[far_right] / ratio[stop])
    tilt = xp.where(between[start], both, _lesser(left[start] + right[stop], outer))
    return xp.where(binned.in_use, tilt, 0.0)


def _tails(log_mass: Pair, decay: Pair, binned: Binned, support: Pair) -> tuple[NdArray, ...]:
    """The outer breaks, log masses and tilts of each tail's pieces, from the bins outwards.

    A tail is a generalised Pareto distribution, which is exponential at power 0. Past a zero that
    ends it, only the last piece goes on, so that the log density stays finite.
    """
    xp, limits, ends = namespace(decay), np.finfo(decay.dtype), ends_of(binned.edges)
    decay, present = decay[..., None], binned.tails[..., None] > 0
    power = xp.maximum(binned.tail_power, 1e-12)[..., None]
    room, most = (xp.abs(end - ends)[..., None] * present for end in (binned.tail_end, support))
    free = xp.expm1(power * DEPTHS) / power * decay
    near = xp.where(within := free < room, free, room)
    depth = xp.where(within, DEPTHS, xp.log1p(power * near / decay) / power)
    last_decay = decay * xp.exp(power * depth[..., -1:])
    length = xp.minimum(TAIL_LENGTH * last_decay, most - near[..., -1:])
    real = (fall := steps(depth)) > limits.eps
    shares = xp.log(-xp.expm1(-xp.where(real, fall, 1.0))) - depth[..., :-1]
    shares = xp.concatenate(
        [xp.where(real, shares, NO_MASS), xp.where(length > 0, -DEPTHS[-1], NO_MASS)], 2
    )
    outer = xp.concatenate([near[..., 1:], near[..., -1:] + length], 2)
    fall = xp.concatenate([fall * (1 + power), length / last_decay], 2)
    sides = SIDES[:, None]
    outer = xp.where(outer == room, binned.tail_end[..., None], ends[..., None] + sides * outer)
    outer = xp.where(present, outer, ends[..., None])
    return outer, xp.maximum(log_mass[..., None] + shares, NO_MASS), -sides * fall


def build_curve(
    log_counts: Rows, binned: Binned, support: Pair, status: Codes, periodic: bool
) -> Curve:
    """The curves through fitted log counts. A failed row gets a flat one, which keeps NaN out."""
    xp, edges, limits = namespace(log_counts), binned.edges, np.finfo(binned.edges.dtype)
    in_use = binned.in_use
    log_counts = xp.where(in_use, xp.where(status[:, None] == 0, log_counts, 0.0), NO_MASS)
    width = xp.where(in_use, xp.maximum(steps(edges), limits.tiny), 1.0)
    inner = log_counts - log_sum(log_counts, 1) + xp.log1p(-binned.tails.sum(1, keepdims=True))
    height = inner - xp.log(width)
    tilt = _tilts(height, width, binned, periodic)

    # A tail starts at the curve's own height, and decays at the rate that gives its mass.
    ends, present = ends_of(edges), binned.tails > 0
    end_bins = (binned.bins[:, None] - 1) * np.array([0, 1])
    slope = take(tilt, end_bins)
    start = (
        take(height, end_bins) - xp.log(mean_height(xp.abs(slope))) + xp.minimum(SIDES * slope, 0)
    )
    mass, longest = xp.log(xp.where(present, binned.tails, 1.0)), xp.log(binned.tail_decay)
    # The extremes know a power tail's far end better than the curve does. So it keeps the curve's
    # height, and trades mass against scale to reach the same far end.
    power, lift = binned.tail_power, clip(start - mass + longest, *map(math.log, TAIL_LIFT))
    start = xp.where(heavy := power > 0, mass - longest + lift, start)
    log_decay = xp.where(
        heavy, longest - lift * power / (1 + power), xp.minimum(mass - start, longest)
    )
    decay = xp.maximum(xp.exp(log_decay), 64 * limits.eps * abs(ends) + limits.tiny**0.9)
    tails = _tails(start + log_decay, decay, binned, support)
    breaks, log_mass, tilt = (
        xp.concatenate([tail[:, 0, ::-1], body, tail[:, 1]], 1)
        for tail, body in zip(tails, (edges, inner, tilt), strict=True)
    )
    breaks, power = clip(breaks, *halves(support)), binned.tail_power * xp.isinf(binned.tail_end)
    return Curve(breaks, log_mass - log_sum(log_mass, 1), tilt, power)
