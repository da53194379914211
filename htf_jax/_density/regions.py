"""The smallest set of a given mass: where the density is above a height, found by bisection."""

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import NdArray, namespace
from htf_jax._density.curve import NO_MASS, Curve, mean_height
from htf_jax._rowwise import clip, preceded, repeated, resized, running_maximum

BISECTIONS = 22
DEEPEST = 60.0  # the search starts this far below the lowest piece that matters, in logs
# The height is lowered by this much over the cdf's range, away from the median. Of the many sets
# that are equally small on a plateau, that picks the central one.
TIE_BREAK = 1e-2

Pieces = Float[NdArray, "*batch pieces"]


def _end_heights(curve: Curve, live: NdArray) -> tuple[Pieces, Pieces]:
    """The log density at both ends of each piece.

    Neighbours need not quite meet. Where the step between them runs against the slope it is
    closed, or a level through it would cut off a sliver.
    """
    xp = namespace(*curve)
    mass = xp.exp(curve.log_mass)
    mean = curve.log_mass - xp.log(xp.where(live, xp.diff(curve.breaks), 1.0))
    top, after = mean - xp.log(mean_height(xp.abs(curve.tilt))), xp.cumsum(mass, -1)
    left = top - xp.maximum(curve.tilt, 0) - TIE_BREAK * abs(after - mass - 0.5)
    right = top + xp.minimum(curve.tilt, 0) - TIE_BREAK * abs(after - 0.5)
    step, slope = left[..., 1:] - right[..., :-1], right - left
    before, beyond = slope[..., :-1], slope[..., 1:]
    against = (step * before < 0) & (step * beyond < 0) & (abs(step) < abs(before + beyond))
    closed = step * (against & live[..., 1:] & live[..., :-1])
    share = before / xp.where(closed != 0, before + beyond, 1.0)
    left = left - preceded(0, closed * (1 - share))
    right = right + resized(closed * share, live.shape[-1], 0)
    return xp.where(live, left, NO_MASS), xp.where(live, right, NO_MASS)


def highest_density(curve: Curve, level: NdArray) -> tuple[Pieces, Pieces]:
    """The starts and stops of the set's intervals, in order, and then infinity."""
    xp = namespace(*curve, level)
    mass = xp.exp(curve.log_mass)
    live, level = (xp.diff(curve.breaks) > 0) & (mass > 0), level[..., None]
    left, right = _end_heights(curve, live)
    top, drop = xp.maximum(left, right), xp.maximum(abs(right - left), 1e-12)
    # Shares are measured from each piece's higher end, where the mass goes as exp(−fall·share).
    fall = xp.where(right < left, -curve.tilt, curve.tilt)
    fall = xp.where(abs(fall) < 1e-6, 1e-6, fall)
    scale = mass * live / xp.expm1(-fall)

    def above(height: NdArray) -> tuple[Pieces, NdArray]:
        share = clip((top - height) / drop, 0.0, 1.0)
        return share, (scale * xp.expm1(-fall * share)).sum(-1, keepdims=True)

    def halve(limits: tuple[NdArray, NdArray]) -> tuple[NdArray, NdArray]:
        enough = above(middle := (limits[0] + limits[1]) / 2)[1] >= level
        return xp.where(enough, middle, limits[0]), xp.where(enough, limits[1], middle)

    matters = live & (mass > (1 - level) / mass.shape[-1] / 2)
    lowest = xp.where(matters, top, np.inf).min(-1, keepdims=True) - DEEPEST
    limits = repeated(halve, (lowest, top.max(-1, keepdims=True) + 0 * lowest), BISECTIONS)
    (more, most), (less, least) = map(above, limits)
    share = less + (more - less) * clip((level - least) / xp.maximum(most - least, 1e-30), 0.0, 1.0)

    start, stop = curve.breaks[..., :-1], curve.breaks[..., 1:]
    held, length = live & (share > 0), share * (stop - start)
    low = xp.where(held, xp.where((right < left) | (share == 1), start, stop - length), np.inf)
    high = xp.where(held, xp.where((right < left) & (share < 1), start + length, stop), -np.inf)
    opens = held & (low > preceded(-np.inf, running_maximum(high)[..., :-1]))
    closes = held & (
        -high > preceded(-np.inf, running_maximum(-low[..., ::-1])[..., :-1])[..., ::-1]
    )
    return xp.sort(xp.where(opens, low, np.inf)), xp.sort(xp.where(closes, high, np.inf))
