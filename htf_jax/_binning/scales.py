"""The two scales on which a sample is smoothed, and where its bins go.

One scale is the data's own. The other is the arcsinh, shifted logarithm or logit that makes the
sample most nearly normal: these are Johnson's three transformations. On both, a gap
that dwarfs the rest of the sample is shortened.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from htf_jax._arrays import Column, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import SIDES
from htf_jax._binning.sorting import TIED, Sorted, even_levels
from htf_jax._binning.ties import Ties
from htf_jax._rowwise import clip, first_least, halves, interpolate, possibly, preceded, steps, take

QUANTILES = 256  # that trace the scales
WARP_PROBES = 128
LOG_SHIFTS = 12  # logarithms tried from each end, and logits from both
# A logit is refused if it leaves a mean deviation above this many standard ones; a normal has 0.8.
TWO_HUMPS = 0.82
LEAST_DEVIATION = 1e3  # on a warped scale, in rounding errors
ARCSINH_WIDTHS = (0.06, 0.12, 0.18, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 4, 4096)  # in quartile ranges
# Any of the longest few gaps that is this many times the rest of the range is cut down to the rest.
LONG_GAPS, LONG_GAP_RATIO = 8, 10.0
GRID_CELLS = 32  # equally full cells, whose widths show where bins are needed
FOLLOWING = 0.75  # the share of the bins that is placed by the square root of the density
LEAST_NEED = 0.25  # of the mean cell's bins: so a cluster that both scales crush still gets some


@cache
def _crowded(number: int) -> np.ndarray:
    inner = np.sin(np.pi / 2 * even_levels(number)) ** 2
    far = inner[0] * 0.25 ** np.arange(8, 0, -1)
    return np.concatenate([[0], far, inner, 1 - far[::-1], [1]])


def _levels() -> np.ndarray:
    """Levels from 0 to 1 that crowd towards both ends, to meet the most extreme values."""
    return _crowded(QUANTILES).copy()  # JAX would remember the cached one's type


def _arcsinh(distance: NdArray, width: NdArray) -> NdArray:
    """Of their ratio, which an absurd outlier may take past the largest float."""
    furthest = np.finfo(width.dtype).max / 8
    return namespace(distance, width).arcsinh(clip(distance / width, -furthest, furthest))


class Warp(NamedTuple):
    """A sum of two arcsinhs. Each is a logarithm far from its centre, and 0 at infinite width."""

    centre: Pair
    width: Pair

    def terms(self, x: Rows) -> Float[NdArray, "rows 2 length"]:
        return _arcsinh(x[:, None] - self.centre[..., None], self.width[..., None])


class Scales(NamedTuple):
    """Both scales, from 0 to 1, through their values at many quantiles."""

    warp: Warp
    quantiles: Rows
    terms: Float[NdArray, "rows 2 length"]  # of the warp, at the quantiles
    plain: Rows
    warped: Rows

    def grid(self, share: Rows, total: Column) -> Rows:
        """Points that cut these shares of the bins."""
        xp, even = namespace(share), (self.plain + self.warped) / 2
        cells = clip(xp.floor(total / 16 + 1e-6), 1, GRID_CELLS)
        levels = _levels() + 0 * even
        cuts = interpolate(xp.minimum(np.arange(GRID_CELLS + 1) / cells, 1), levels, even)
        need = xp.sqrt(xp.maximum(steps(preceded(0.0, cuts)), 0.0))
        least = LEAST_NEED * need.sum(1, keepdims=True) / cells
        need = xp.maximum(need, least * (need > 0)).cumsum(1)
        place = FOLLOWING * interpolate(even, cuts, need / need[:, -1:]) + (1 - FOLLOWING) * even
        centre, width = (pair[:, :1] for pair in self.warp)
        return centre + width * xp.sinh(interpolate(share, place, self.terms[:, 0]))

    def widths(self, edges: Rows) -> Float[NdArray, "rows 2 slots"]:
        """The widths of the bins on each scale."""
        xp = namespace(edges)
        warped = interpolate(self.warp.terms(edges).sum(1), self.terms.sum(1), self.warped)
        return steps(xp.asarray([interpolate(edges, self.quantiles, self.plain), warped])).swapaxes(
            0, 1
        )


def best_warp(x: Rows, used: Bool[NdArray, "rows length"], ends: Pair) -> Warp:
    """The warp under which a normal law fits the used x best, Jacobian included."""
    xp, span, number = namespace(x), ends[:, 1:] - ends[:, :1], used.sum(1, keepdims=True)
    kept, quarter = xp.sort(xp.where(used, x, np.inf)), (number - 1) // 4
    low, high = take(kept, quarter), take(kept, number - 1 - quarter)
    limits = np.finfo(x.dtype)
    apart = high - low > TIED * limits.eps * abs(high)
    spread, distance = xp.where(apart, high - low, span), xp.abs(x[:, None] - ends[..., None])
    nearest = xp.where(distance > 0, distance, span[..., None]).min(2, keepdims=True)
    nearest = xp.maximum(nearest, 1e4 * limits.tiny * span[..., None])  # their ratio must be finite
    shifts = (
        nearest / 2 * (20 * span[..., None] / nearest) ** (np.arange(LOG_SHIFTS) / (LOG_SHIFTS - 1))
    )
    middle, widths = (low + high) / 2, spread * np.array(ARCSINH_WIDTHS)
    weight = (used / number)[:, None]

    # Each candidate's values, and the mean log of its slope. A logit is a logarithm from each end.
    arcs = _arcsinh((x - middle)[:, None], widths[..., None])
    logs = xp.log(distance[:, :, None] + shifts[..., None])
    u = xp.concatenate([arcs, logs[:, 0], logs[:, 1], logs[:, 0] - logs[:, 1]], 1)
    means, singles = xp.vecdot(u, weight), len(ARCSINH_WIDTHS) + 2 * LOG_SHIFTS
    lower, upper = halves(means[:, len(ARCSINH_WIDTHS) : singles])
    arc_falls = xp.log(widths) + xp.vecdot(xp.log(xp.cosh(arcs)), weight)
    logit_falls = lower + upper - xp.log(span + shifts[:, 0] + shifts[:, 1])
    falls = xp.concatenate([arc_falls, lower, upper, logit_falls], 1)

    u -= means[..., None]
    deviation = xp.sqrt(xp.vecdot(u * u, weight))
    loss = xp.log(deviation / spread) + falls
    # A logit that leaves two humps would raise false peaks at their outer ends.
    humped = xp.vecdot(abs(u), weight) > TWO_HUMPS * deviation
    # A logarithm from an end that is far from all of x has rounded their differences away.
    allowed = xp.isfinite(loss) & (deviation > LEAST_DEVIATION * limits.eps)
    allowed &= ~(humped & (np.arange(u.shape[1]) >= singles))
    best = first_least(xp.where(allowed, xp.rint(1e9 * loss), np.inf))

    outside = (ends[..., None] + SIDES[:, None] * shifts).reshape(len(x), -1)
    centre = xp.concatenate([middle.repeat(len(ARCSINH_WIDTHS), 1), outside], 1)
    width = xp.concatenate([widths, shifts.reshape(len(x), -1) / 64], 1)
    parts = best - (best >= singles) * np.array([2 * LOG_SHIFTS, LOG_SHIFTS])
    # The narrower term comes first, since bins are placed through its inverse.
    parts = xp.where(steps(take(width, parts)) < 0, parts[:, ::-1], parts)
    unused = (best < singles) & np.array([False, True])
    return Warp(take(centre, parts), xp.where(unused, np.inf, take(width, parts)))


def shortened(points: Float[NdArray, "*rows length"]) -> Float[NdArray, "*rows length"]:
    """Increasing points, from 0 to 1, with the longest gaps cut down."""
    xp = namespace(points)
    gaps = xp.maximum(preceded(0, steps(points)), 0.0)
    # The rest is at least the range less LONG_GAPS of the longest gap.
    shortest = LONG_GAP_RATIO / (1 + LONG_GAPS * LONG_GAP_RATIO)
    if possibly(gaps > shortest * (points[..., -1:] - points[..., :1])):
        number = (gaps > 0).sum(-1, keepdims=True)
        long = xp.arange(gaps.shape[-1], 0, -1) <= xp.minimum(number // 4 + 1, LONG_GAPS)
        rest = xp.where(long, 0, xp.sort(gaps)).sum(-1, keepdims=True)
        cut = (gaps > LONG_GAP_RATIO * rest) & ((number >= LONG_GAPS) & (rest > 0))
        gaps = xp.where(cut, rest, gaps)
    place = gaps.cumsum(-1)
    return place / place[..., -1:]


def find_scales(sample: Sorted, ties: Ties, ends: Pair) -> Scales:
    """The scales between the ends. Atoms have no say in the warp."""
    xp, start, stop = namespace(ends), ends[:, :1], ends[:, 1:]
    inner = clip(sample.quantile(_levels()[1:-1]), start, stop)
    quantiles = xp.concatenate([start, inner, stop], 1)
    stride = (number := ties.probes.shape[1]) // WARP_PROBES
    some = np.arange((stride - 1) // 2, number // 2, stride)
    some = np.concatenate([some, number - 1 - some[::-1]])  # placed symmetrically
    used = ties.ordinary.take(some, 1)
    used |= used.sum(1, keepdims=True) < 8
    warp = best_warp(clip(ties.probes.take(some, 1), start, stop), used, ends)
    terms = warp.terms(quantiles)
    return Scales(warp, quantiles, terms, *shortened(xp.asarray([quantiles, terms.sum(1)])))
