"""Smooth increasing maps through given points: Gregory and Delbourgo's rational quadratics."""

from typing import NamedTuple

import numpy as np

from htf_jax._arrays import Rows, namespace
from htf_jax._rowwise import Indices, clip, search, steps, take

STEEPEST = 2.0  # a knot's slope is at most this many times the gentler of its two pieces'


class _Piece(NamedTuple):
    """The slopes at its two ends are in units of its own mean slope."""

    start: Rows
    width: Rows
    value: Rows
    rise: Rows
    first: Rows
    last: Rows


class Spline(NamedTuple):
    """Beyond its ends it goes on in a straight line. Repeats of the last knot are padding."""

    knots: Rows
    values: Rows

    def _piece(self, table: Rows, x: Rows) -> _Piece:
        xp, tiny = namespace(*self, x), np.finfo(self.knots.dtype).tiny ** 0.45
        last = (self.knots < self.knots[:, -1:]).sum(1, keepdims=True) - 1
        index: Indices = clip(search(table, x) - 1, 0, last)
        width, rise = (xp.maximum(steps(t), tiny) for t in self)
        own, ends = xp.arange(width.shape[1]) + 0 * last, []
        for side in (-1, 1):
            other = clip(own + side, 0, last)
            beside, higher = take(width, other), take(rise, other)
            chord, slope = (rise + higher) / (width + beside), higher / beside
            ends.append(xp.minimum(slope / chord, STEEPEST * xp.minimum(slope * width / rise, 1)))
        return _Piece(*(take(t, index) for t in (self.knots, width, self.values, rise, *ends)))

    def __call__(self, x: Rows) -> tuple[Rows, Rows]:
        """The value at each x, and the log of the slope."""
        xp = namespace(*self, x)
        start, width, value, rise, first, last = self._piece(self.knots, x)
        inside = xp.where(x < start, start, xp.where(x > start + width, start + width, x))
        t = clip((inside - start) / width, -1e-9, 1 + 1e-9)
        both = t * (1 - t)
        below = 1 + (first + last - 2) * both
        slope = xp.maximum(last * t * t + 2 * both + first * (1 - t) ** 2, 1e-30) / below**2
        found = value + rise * (t * t + first * both) / below + (x - inside) * (rise / width)
        return found, xp.log(slope) + xp.log(rise) - xp.log(width)

    def inverse(self, y: Rows) -> Rows:
        """The x at which it takes each value."""
        xp = namespace(*self, y)
        start, width, value, rise, first, last = self._piece(self.values, y)
        share = clip((y - value) / rise, 0.0, 1.0)
        b = first - share * (first + last - 2)
        t = (
            2
            * share
            / xp.maximum(b + xp.sqrt(xp.maximum(b * b + 4 * (1 - b) * share, 1e-30)), 1e-30)
        )
        return start + width * t + (y - value - share * rise) * (width / rise)
