"""Distances between two curves in the same units.

Between the breaks of both, each log density is a straight line. Those segments are split once
more where the lines cross, and then most distances have a closed form.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import NdArray, namespace
from htf_jax._density import distribution
from htf_jax._density.curve import NO_MASS, Curve, mean_height
from htf_jax._rowwise import clip

NODES = 4  # of the quadrature for "js", in each segment
STRAY_MASS = 1e-9  # less than this outside the other's bounds is the tail's end, and is ignored

Segments = Float[NdArray, "segments *batch"]


class Line(NamedTuple):
    """A log density on each segment."""

    left: Segments
    right: Segments

    def at(self, share: NdArray) -> Segments:
        return self.left + share * (self.right - self.left)

    def mass(self, width: Segments) -> Segments:
        xp, rise = namespace(width), self.right - self.left
        top = xp.where(rise > 0, self.right, self.left)
        return width * xp.exp(top) * mean_height(xp.where(rise > 0, rise, -rise))

    def centre(self) -> Segments:
        """The mean place of the mass, from 0 to 1."""
        xp, rise = namespace(self.left), self.right - self.left
        depth = distribution.depth_moments(xp.where(rise > 0, rise, -rise))[0]
        return xp.where(rise > 0, 1 - depth, depth)


def _line(curve: Curve, support: NdArray, start: Segments, stop: Segments) -> Line:
    xp, middle = namespace(start), start / 2 + stop / 2
    inside = (middle >= support[..., 0]) & (middle <= support[..., 1]) & (stop > start)
    logs = distribution.log_density(
        curve, xp.stack([start, stop]), distribution.piece_at(curve, middle)
    )
    return Line(*xp.where(inside, xp.maximum(logs, NO_MASS / 4), NO_MASS))


def _total_variation(p: Line, q: Line, width: Segments) -> NdArray:
    return namespace(width).abs(p.mass(width) - q.mass(width)).sum(0) / 2


def _hellinger(p: Line, q: Line, width: Segments) -> NdArray:
    xp, shared = namespace(width), Line((p.left + q.left) / 2, (p.right + q.right) / 2).mass(width)
    square = ((p.mass(width) + q.mass(width)) / 2 - shared).sum(0)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)


def _kullback_leibler(p: Line, q: Line, width: Segments) -> NdArray:
    xp, mass, centre, outside = namespace(width), p.mass(width), p.centre(), q.left <= NO_MASS
    terms = mass * xp.where(outside | (mass == 0), 0.0, p.at(centre) - q.at(centre))
    return xp.where((mass * outside).sum(0) > STRAY_MASS, np.inf, terms.sum(0))


def _jensen_shannon(p: Line, q: Line, width: Segments) -> NdArray:
    xp = namespace(width)

    def from_mixture(own: Line, other: Line) -> NdArray:
        rise = own.right - own.left
        depth, weight = distribution.quadrature(xp.where(rise > 0, rise, -rise), NODES)
        share = xp.where(rise > 0, 1 - depth, depth)
        odds = clip(other.at(share) - own.at(share), -60.0, 60.0)
        return (own.mass(width) * (weight * (np.log(2) - xp.log1p(xp.exp(odds)))).sum(0)).sum(0)

    return (from_mixture(p, q) + from_mixture(q, p)) / 2


def _cdf_gaps(p: Line, q: Line, width: Segments) -> tuple[Segments, Segments]:
    """The difference of the cdfs at each segment's start and stop, summed from the nearer end."""
    xp, a, b = namespace(width), p.mass(width), q.mass(width)
    lower, change = xp.cumsum(a + b, 0) < 1, a - b
    up, down = xp.cumsum(change, 0), -xp.cumsum(change[::-1], 0)[::-1]
    return xp.where(lower, up - change, down), xp.where(lower, up, down + change)


def _kolmogorov(p: Line, q: Line, width: Segments) -> NdArray:
    return namespace(width).abs(_cdf_gaps(p, q, width)[1]).max(0)


def _wasserstein(p: Line, q: Line, width: Segments) -> NdArray:
    xp, (start, stop) = namespace(width), _cdf_gaps(p, q, width)
    mean = stop - p.mass(width) * p.centre() + q.mass(width) * q.centre()
    crosses = start * stop < 0
    triangles = (start**2 + stop**2) / xp.where(crosses, 2 * xp.abs(stop - start), 1.0)
    return (width * xp.where(crosses, triangles, abs(mean))).sum(0)


METRICS: dict[str, Callable[[Line, Line, Segments], NdArray]] = {
    "tv": _total_variation,
    "hellinger": _hellinger,
    "kl": _kullback_leibler,
    "js": _jensen_shannon,
    "wasserstein": _wasserstein,
    "ks": _kolmogorov,
}


def compare(metric: str, curves: tuple[Curve, Curve], supports: tuple[NdArray, NdArray]) -> NdArray:
    """The distance, for curves with the same batch axes."""
    xp = namespace(*curves[0], *curves[1])
    breaks = xp.moveaxis(xp.sort(xp.concatenate([curve.breaks for curve in curves], -1)), -1, 0)
    start, stop = breaks[:-1], breaks[1:]
    p, q = (_line(*own, start, stop) for own in zip(curves, supports, strict=True))
    before, after = p.left - q.left, p.right - q.right
    crosses = ((before > 0) != (after > 0)) & (abs(before - after) > 1e-6)
    cut = xp.where(crosses, before / xp.where(crosses, before - after, 1.0), 0.5)

    def in_turn(first: Segments, second: Segments) -> Segments:
        return xp.stack([first, second], 1).reshape(-1, *first.shape[1:])

    p, q = (Line(in_turn(x.left, x.at(cut)), in_turn(x.at(cut), x.right)) for x in (p, q))
    found = METRICS[metric](p, q, in_turn(cut * (stop - start), (1 - cut) * (stop - start)))
    return xp.maximum(found, 0.0) if metric in ("kl", "wasserstein") else clip(found, 0.0, 1.0)
