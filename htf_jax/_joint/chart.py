"""The coordinates in which two variables are smoothed. Three maps lead to them.

1. Each variable goes through one of its own two scales, onto about [0, 1].
2. A shear takes from the second its trend and its spread along the first.
3. Beyond each extreme, the rest of the line is squeezed into a thin strip.

So the whole plane becomes a rectangle, and a surface over that has exponential tails.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from htf_jax._arrays import NdArray, Pair, Rows, namespace
from htf_jax._joint.spline import Spline
from htf_jax._rowwise import clip, halves

FAR = 1e6  # on a scale: further than any mass, and so a stand-in for no bound
BEYOND = 20.0  # past a zero that ends the mass, the log density is lower by this, and so finite
BENT = 0.75  # the shear stops changing this far from the middle of the first scale


class Shear(NamedTuple):
    """A polynomial mean and a polynomial log spread, lowest power first."""

    mean: Float[NdArray, "*batch 3"]
    log_spread: Float[NdArray, "*batch 3"]

    def at(self, first: Rows) -> tuple[Rows, Rows]:
        """The second variable's mean and log spread, given the first."""
        t = clip(first - 0.5, -BENT, BENT)
        mean, log_spread = (c[:, :1] + t * (c[:, 1:2] + t * c[:, 2:]) for c in self)
        return mean, log_spread


class Strips(NamedTuple):
    """The two ends of an axis, and the width of the strip that holds each one's tail."""

    ends: Float[NdArray, "*batch 2"]
    widths: Float[NdArray, "*batch 2"]

    def squeeze(self, t: Rows) -> tuple[Rows, Rows]:
        """The place of each t, and the log of the slope."""
        xp, (low, high), (left, right) = namespace(*self, t), *map(halves, self)
        inside = xp.where(t < low, low, xp.where(t > high, high, t))
        width = xp.where(t < low, -left, right)
        depth = (t - inside) / width
        return inside - width * xp.expm1(-depth), -depth

    def release(self, place: Rows) -> Rows:
        """The inverse."""
        xp, (low, high), (left, right) = namespace(*self, place), *map(halves, self)
        inside, width = clip(place, low, high), xp.where(place < low, -left, right)
        share = xp.minimum((place - inside) / width, 1 - np.finfo(place.dtype).eps)
        return inside - width * xp.log1p(-share)


class Axis(NamedTuple):
    """One variable's maps."""

    scale: Spline  # from standard units
    limits: Float[NdArray, "*batch 2"]  # where its mass ends, on that scale: at a bound, or at zero
    strips: Strips

    def place(self, z: Rows) -> tuple[Rows, Rows]:
        """From standard units to the scale; and the log of the slope."""
        (t, log_slope), (low, high) = self.scale(z), halves(self.limits)
        slack = 16 * np.finfo(t.dtype).eps
        return clip(t, -FAR, FAR), log_slope - BEYOND * ((t < low - slack) | (t > high + slack))


def limits_on(scale: Spline, support: Pair) -> Pair:
    """A variable's bounds, on one of its scales."""
    xp = namespace(scale.knots)
    found = scale(xp.where(xp.isfinite(support), support, 0.0))[0]
    return clip(xp.where(xp.isfinite(support), found, support), -FAR, FAR)


class Chart(NamedTuple):
    """Pairs named `first` and `second` are x and y, unless they are swapped."""

    swapped: Bool[NdArray, "*batch 1"]
    first: Axis
    second: Axis
    shear: Shear

    def in_order(self, x: Rows, y: Rows) -> tuple[Rows, Rows]:
        """`(first, second)` from `(x, y)`, or the reverse."""
        xp = namespace(self.swapped, x, y)
        return xp.where(self.swapped, y, x), xp.where(self.swapped, x, y)

    def place(self, first: Rows, second: Rows) -> tuple[Rows, Rows, Rows]:
        """From the scales to the rectangle; and the log of the Jacobian."""
        xp, (mean, log_spread) = namespace(first, second), self.shear.at(first)
        row, along = self.first.strips.squeeze(first)
        column, across = self.second.strips.squeeze((second - mean) * xp.exp(-log_spread))
        return row, column, along + across - log_spread

    def from_standard(self, x: Rows, y: Rows) -> tuple[Rows, Rows, Rows]:
        """From standard units to the rectangle; and the log of the Jacobian."""
        first, second = self.in_order(x, y)
        (first, along), (second, across) = self.first.place(first), self.second.place(second)
        row, column, log_jacobian = self.place(first, second)
        return row, column, log_jacobian + along + across

    def on_scales(self, row: Rows, column: Rows) -> tuple[Rows, Rows]:
        """From the rectangle back to the scales, within the bounds."""
        first = clip(self.first.strips.release(row), *halves(self.first.limits))
        mean, log_spread = self.shear.at(first)
        second = mean + namespace(row).exp(log_spread) * self.second.strips.release(column)
        return first, clip(second, *halves(self.second.limits))

    def to_standard(self, row: Rows, column: Rows) -> tuple[Rows, Rows]:
        """From the rectangle back to standard units."""
        first, second = self.on_scales(row, column)
        return self.in_order(self.first.scale.inverse(first), self.second.scale.inverse(second))

    def row_limits(self) -> Pair:
        """Where the first variable's bounds cross the rectangle."""
        return self.first.strips.squeeze(self.first.limits)[0]

    def column_limits(self, row: Rows) -> tuple[Rows, Rows]:
        """Where the second's cross each of these rows."""
        first = self.first.strips.release(row)
        low, high = (self.place(first, limit)[1] for limit in halves(self.second.limits))
        return low, high
