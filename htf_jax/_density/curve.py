"""The fitted curve: log-linear pieces that keep each bin's mass, and two tails of such pieces."""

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
    index = xp.arange(-2, slots + 2)
    source, present = index % bins, periodic | ((index >= 0) & (index < bins))
    smooth = take(~binned.unsmoothed, source) & present
    heights, widths = take(height, source), take(width, source)

    def towards(side: int) -> tuple[Rows, ...]:
        """Whether there is a neighbour; the slope and step to it; the bend; a one-sided slope."""
        # Distances are in units of each bin's own width, which keeps them within range.
        known, last, size, found = ~binned.unsmoothed & binned.in_use, height, 1 + 0 * width, []
        for other in (slice(2 + side * n, 2 + side * n + slots) for n in (1, 2)):
            known = known & smooth[:, other]
            beyond = clip(widths[:, other] / width, 1 / MOST_UNEVEN, MOST_UNEVEN)
            step = (size + beyond) / 2
            found.append(
                (known, side * xp.where(known, heights[:, other] - last, 0.0) / step, step)
            )
            last, size = heights[:, other], beyond
        (near, slope, step), (far, outer, outer_step) = found
        bend = xp.where(far, side * (outer - slope) / (step + outer_step), 0.0)
        return near, slope, step, bend, _lesser(slope, outer)

    has_left, left, behind, left_bend, left_only = towards(-1)
    has_right, right, ahead, right_bend, right_only = towards(1)
    bend = (right - left) / (behind + ahead)
    both = _lesser(
        left + behind * _lesser(bend, left_bend), right - ahead * _lesser(bend, right_bend)
    )
    return xp.where(has_left & has_right, both, left_only + right_only)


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
    near = xp.where(free < room, free, room)
    depth = xp.where(free < room, DEPTHS, xp.log1p(power * near / decay) / power)
    last_decay = decay * xp.exp(power * depth[..., -1:])
    length = xp.minimum(TAIL_LENGTH * last_decay, most - near[..., -1:])
    fall, real = steps(depth), steps(depth) > limits.eps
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
    log_counts = xp.where(binned.in_use, xp.where(status[:, None] == 0, log_counts, 0.0), NO_MASS)
    width = xp.where(binned.in_use, xp.maximum(steps(edges), limits.tiny), 1.0)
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
    power, lift = binned.tail_power, clip(start - mass + longest, *np.log(TAIL_LIFT))
    start = xp.where(power > 0, mass - longest + lift, start)
    log_decay = xp.where(
        power > 0, longest - lift * power / (1 + power), xp.minimum(mass - start, longest)
    )
    decay = xp.maximum(xp.exp(log_decay), 64 * limits.eps * abs(ends) + limits.tiny**0.9)
    tails = _tails(start + log_decay, decay, binned, support)
    breaks, log_mass, tilt = (
        xp.hstack([tail[:, 0, ::-1], body, tail[:, 1]])
        for tail, body in zip(tails, (edges, inner, tilt), strict=True)
    )
    breaks, power = clip(breaks, *halves(support)), binned.tail_power * xp.isinf(binned.tail_end)
    return Curve(breaks, log_mass - log_sum(log_mass, 1), tilt, power)
