"""Draws curves through fitted counts: a slope for each bin, and a tail at each open end.

What depends on the bins alone is worked out first, so that it can be done while the solver runs.
"""

import math

import numpy as np

from htf_jax._arrays import Codes, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import SIDES, Binned, ends_of
from htf_jax._density.curve import NO_MASS, Curve, log_sum, mean_height
from htf_jax._rowwise import clip, halves, possibly, steps, take

# A tail's pieces start where these logs of its mass have gone. The last one is exponential.
DEPTHS = np.array([0, 0.5, 1, 1.6, 2.3, 3.1, 4, 5, 6.2, 7.6, 9.3, 11.3, 13.7, 16.5, 20], np.float32)
TAIL_LENGTH = 750.0  # of that one, in decay lengths: the mass beyond is below the least float64
TAIL_LIFT = (1 / 30, 3.0)  # how far a power tail's first height may move to meet the curve
MOST_UNEVEN = 1e6  # neighbouring widths count as at most this unequal


def _lesser(a: Rows, b: Rows) -> Rows:
    """Whichever is nearer zero, or zero if their signs differ."""
    xp = namespace(a, b)
    return xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), 0.0))


class _Slopes:
    """Harten and Osher's non-oscillatory slopes: exact on a parabola, one-sided at a jump.

    Distances are in units of each bin's own width, which keeps them within range. So the slope
    across an edge is one number to the bin before it, and `ratio` times that to the bin after.
    """

    def __init__(self, width: Rows, binned: Binned, periodic: bool) -> None:
        index, bins = namespace(width).arange(-2, binned.slots + 2), binned.bins[:, None]
        self.source = index % bins  # two more bins at each end, which only a circle has
        smooth = take(~binned.unsmoothed, self.source) & (periodic | (self.source == index))
        self.joined = smooth[:, :-1] & smooth[:, 1:]
        self.between = self.joined[:, :-1] & self.joined[:, 1:]
        widths = take(width, self.source)
        self.ratio = clip(widths[:, 1:] / widths[:, :-1], 1 / MOST_UNEVEN, MOST_UNEVEN)
        self.ahead = (1 + self.ratio) / 2
        self.behind, self.square = self.ahead / self.ratio, self.ratio**2
        self.per_bend = self.between / (self.behind[:, :-1] + self.ahead[:, 1:])

    def tilts(self, height: Rows) -> Rows:
        """The change in log density across each bin."""
        xp, ratio, square = namespace(height), self.ratio, self.square
        right = xp.where(self.joined, steps(take(height, self.source)), 0.0) / self.ahead
        left = right * ratio
        bend = (right[:, 1:] - left[:, :-1]) * self.per_bend
        # Each bin's own edges, and the next ones out.
        before, start, stop, after = (np.s_[:, i : i + height.shape[1]] for i in range(4))
        both = _lesser(
            left[start] + self.behind[start] * _lesser(bend[start], bend[before] * square[start]),
            right[stop] - self.ahead[stop] * _lesser(bend[start], bend[stop] / square[stop]),
        )
        outer = xp.where(
            self.joined[start], left[before] * ratio[start], right[after] / ratio[stop]
        )
        return xp.where(self.between[start], both, _lesser(left[start] + right[stop], outer))


class _Tails:
    """Generalised Pareto distributions, which are exponential at power 0.

    Past a zero that ends one, only its last piece goes on, so that the log density stays finite.
    """

    def __init__(self, binned: Binned, support: Pair) -> None:
        xp, limits, ends = namespace(support), np.finfo(binned.edges.dtype), ends_of(binned.edges)
        present, power = binned.tails > 0, binned.tail_power
        self.mass, self.longest = (
            xp.log(xp.where(present, binned.tails, 1.0)),
            xp.log(binned.tail_decay),
        )
        self.heavy, self.trade = power > 0, power / (1 + power)
        self.shortest = 64 * limits.eps * xp.abs(ends) + limits.tiny**0.9
        self.power, self.start = xp.maximum(power, 1e-12)[..., None], ends[..., None]
        self.stop = xp.where(present, binned.tail_end, ends)[..., None]
        self.room, self.most = (
            abs(self.stop - self.start),
            (xp.abs(support - ends) * present)[..., None],
        )
        self.depth = DEPTHS + 0 * self.power
        self.reach = xp.expm1(self.power * self.depth) / self.power  # in decay lengths

    def _mass_and_decay(self, height: Pair) -> tuple[Pair, Pair]:
        """A tail starts at the curve's log height, and decays at the rate that gives its mass."""
        xp = namespace(height)
        log_decay = xp.minimum(self.mass - height, self.longest)
        if possibly(self.heavy):
            # The extremes know a power tail's far end better than the curve does. So it keeps the
            # curve's height, and trades mass against scale to reach the same far end.
            own = self.mass - self.longest
            lift = clip(height - own, *map(math.log, TAIL_LIFT))
            height = xp.where(self.heavy, own + lift, height)
            log_decay = xp.where(self.heavy, self.longest - lift * self.trade, log_decay)
        return height + log_decay, xp.maximum(xp.exp(log_decay), self.shortest)

    def pieces(self, height: Pair) -> tuple[NdArray, NdArray, NdArray]:
        """The outer breaks, log masses and tilts of each tail's pieces, from the bins outwards."""
        xp, power, room, sides = namespace(height), self.power, self.room, SIDES[:, None]
        log_mass, decay = (x[..., None] for x in self._mass_and_decay(height))
        near, depth = self.reach * decay, self.depth
        if possibly(cut := near >= room):
            near = xp.where(cut, room, near)
            depth = xp.where(cut, xp.log1p(power * near / decay) / power, depth)
        last_decay = decay * xp.exp(power * depth[..., -1:])
        length = xp.minimum(TAIL_LENGTH * last_decay, self.most - near[..., -1:])
        real = (fall := steps(depth)) > np.finfo(depth.dtype).eps
        shares = xp.log(-xp.expm1(-xp.where(real, fall, 1.0))) - depth[..., :-1]
        shares = xp.concatenate(
            [xp.where(real, shares, NO_MASS), xp.where(length > 0, -DEPTHS[-1], NO_MASS)], 2
        )
        outer = xp.concatenate([near[..., 1:], near[..., -1:] + length], 2)
        fall = xp.concatenate([fall * (1 + power), length / last_decay], 2)
        outer = xp.where(outer == room, self.stop, self.start + sides * outer)
        return outer, xp.maximum(log_mass + shares, NO_MASS), -sides * fall


class Outline:
    """Histograms' bins and tails, ready for the counts that are fitted to them."""

    def __init__(self, binned: Binned, support: Pair, periodic: bool) -> None:
        xp = namespace(*binned, support)
        self.edges, self.support, self.in_use = binned.edges, support, binned.in_use
        width = xp.maximum(steps(self.edges), np.finfo(self.edges.dtype).tiny)
        self.log_width = xp.log(width := xp.where(self.in_use, width, 1.0))
        self.slopes, self.tails = _Slopes(width, binned, periodic), _Tails(binned, support)
        self.log_body = xp.log1p(-binned.tails.sum(1, keepdims=True))
        self.bounded = possibly(xp.isfinite(support))
        self.end_bins = (binned.bins[:, None] - 1) * np.array([0, 1])
        self.power = binned.tail_power * xp.isinf(binned.tail_end)

    def curve(self, log_counts: Rows, status: Codes) -> Curve:
        """A failed row gets a flat one, which keeps NaN out."""
        xp = namespace(self.edges, log_counts)
        if possibly(status):
            log_counts = xp.where(status[:, None] == 0, log_counts, 0.0)
        log_counts = xp.where(self.in_use, log_counts, NO_MASS)
        inner = log_counts - log_sum(log_counts, 1) + self.log_body
        height = inner - self.log_width
        tilt = xp.where(self.in_use, self.slopes.tilts(height), 0.0)
        slope = take(tilt, self.end_bins)
        rise = xp.minimum(SIDES * slope, 0) - xp.log(mean_height(xp.abs(slope)))
        tails = self.tails.pieces(take(height, self.end_bins) + rise)
        breaks, log_mass, tilt = (
            xp.concatenate([tail[:, 0, ::-1], body, tail[:, 1]], 1)
            for tail, body in zip(tails, (self.edges, inner, tilt), strict=True)
        )
        breaks = clip(breaks, *halves(self.support)) if self.bounded else breaks
        return Curve(breaks, log_mass - log_sum(log_mass, 1), tilt, self.power)
