"""A joint density's functions, in standard units. Each works on rows, one for each density.

All but the density itself come from one table: the mass of each part of each cell.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import Column, NdArray, Rows, namespace
from htf_jax._joint.cells import Parts, Tables, middles, subdivided
from htf_jax._joint.chart import FAR
from htf_jax._joint.record import JointRecord
from htf_jax._joint.spline import Spline
from htf_jax._rowwise import clip, halves, interpolate, preceded, search, steps, take

SMEAR = 0.7  # each row of parts is spread over this many times the shear's move across it


def log_density(record: JointRecord, x: Rows, y: Rows) -> Rows:
    """At points within the bounds."""
    row, column, log_jacobian = record.chart.from_standard(x, y)
    return record.surface.at(row, column) + log_jacobian


class Masses(NamedTuple):
    """The parts, and the mass of each."""

    parts: Parts
    mass: Tables

    @classmethod
    def of(cls, record: JointRecord) -> "Masses":
        parts, xp = record.surface.lattice.parts(record.chart), namespace(record.status)
        mass = xp.exp(xp.minimum(record.surface.over_parts(), 60.0)) * parts.areas
        return cls(parts, mass / mass.sum((1, 2), keepdims=True))

    def flat(self) -> tuple[Rows, Rows, Rows]:
        """Each part's middle on the rectangle, and its mass."""
        columns = middles(self.parts.columns)
        rows = middles(self.parts.rows)[..., None] + 0 * columns
        shape = len(rows), -1
        return rows.reshape(shape), columns.reshape(shape), self.mass.reshape(shape)


def draw(record: JointRecord, uniform: Float[NdArray, "rows 3 draws"]) -> tuple[Rows, Rows]:
    """A part by its mass, and a point within it."""
    (parts, mass), chart = Masses.of(record), record.chart
    xp, width = namespace(mass, uniform), mass.shape[2]
    below = xp.cumsum(mass.reshape(len(mass), -1), 1)
    i, j = xp.divmod(
        clip(search(below, uniform[:, 0] * below[:, -1:]), 0, below.shape[1] - 1), width
    )
    row = take(parts.rows, i) + uniform[:, 1] * take(steps(parts.rows), i)
    edges, limits = subdivided(record.surface.lattice.columns), chart.column_limits(row)
    start, stop = (clip(take(edges, j + side), *limits) for side in (0, 1))
    x, y = chart.to_standard(row, start + uniform[:, 2] * (stop - start))
    return clip(x, *halves(record.x.support)), clip(y, *halves(record.y.support))


def level(record: JointRecord, share: Rows) -> Rows:
    """The log of the height above which lies this share of the mass."""
    xp, (row, column, mass) = namespace(share), Masses.of(record).flat()
    logs = log_density(record, *record.chart.to_standard(row, column))
    order = xp.argsort(-logs)
    mass = take(mass, order)
    return interpolate(share, xp.cumsum(mass, 1) - mass / 2, take(logs, order))


def _smooth_sum(edges: Rows, mass: Rows, t: Rows) -> Rows:
    """The mass below t, interpolated smoothly between the edges."""
    below = namespace(mass).cumsum(preceded(0, mass), 1)
    return Spline(edges, below)(clip(t, edges[:, :1], edges[:, -1:]))[0]


def first_cdf(record: JointRecord, masses: Masses, t: Rows) -> Rows:
    """The mass below t on the first scale."""
    place = record.chart.first.strips.squeeze(t)[0]
    return _smooth_sum(masses.parts.rows, masses.mass.sum(2), place)


def second_cdf(record: JointRecord, masses: Masses, t: Rows) -> Rows:
    """The mass below t on the second scale: a sum over the rows of parts, which the shear moves."""
    xp, chart, (parts, mass) = namespace(t), record.chart, masses
    mean, log_spread = chart.shear.at(chart.first.strips.release(middles(parts.rows)))
    moves = steps(chart.shear.at(chart.first.strips.release(parts.rows))[0])
    # A very thin ridge would else show each row as a spike.
    spread = xp.maximum(xp.exp(log_spread), SMEAR * xp.abs(moves))
    residual = (t[:, None] - mean[..., None]) / spread[..., None]
    place = chart.second.strips.squeeze(clip(residual.reshape(len(t), -1), -FAR, FAR))[0]
    own = (x.reshape(-1, x.shape[-1]) for x in (parts.columns, mass, place.reshape(residual.shape)))
    return _smooth_sum(*own).reshape(residual.shape).sum(1)


def correlation(record: JointRecord) -> Column:
    """Pearson's."""
    row, column, mass = Masses.of(record).flat()

    def mean(table: Rows) -> Column:
        return (mass * table).sum(1, keepdims=True)

    x, y = (z - mean(z) for z in record.chart.to_standard(row, column))
    x, y = (z / mean(namespace(z).abs(z)) for z in (x, y))
    return mean(x * y) / namespace(mass).sqrt(mean(x * x) * mean(y * y))


def mutual_information(record: JointRecord, edges: Rows) -> Column:
    """The entropy of the second variable on its scale, less that given the first.

    The first is found on bins with these edges.
    """
    xp, chart, masses = namespace(edges), record.chart, Masses.of(record)
    (row, column, mass), tiny = masses.flat(), np.finfo(edges.dtype).tiny
    given = masses.mass / (masses.mass.sum(2, keepdims=True) * steps(masses.parts.columns) + tiny)
    first, second = chart.on_scales(row, column)
    across = chart.place(first, second)[2] - chart.first.strips.squeeze(first)[1]
    conditional = mass * (xp.log(given.reshape(mass.shape) + tiny) + across)
    shares = xp.maximum(steps(second_cdf(record, masses, edges)), 0.0)
    marginal = shares * xp.log(shares / xp.maximum(steps(edges), tiny) + tiny)
    return xp.maximum(conditional.sum(1) - marginal.sum(1), 0.0)[:, None]
