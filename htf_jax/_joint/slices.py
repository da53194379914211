"""Marginals and conditionals of joint densities, as records of densities of one variable."""

import numpy as np

from htf_jax._arrays import Codes, Column, Rows, namespace
from htf_jax._binning.adaptive import distinct_edges
from htf_jax._binning.binned import open_ends, plain_histogram
from htf_jax._density.outline import Outline
from htf_jax._density.record import Candidates, Choice, Record
from htf_jax._joint.cells import middles
from htf_jax._joint.chart import Axis
from htf_jax._joint.distribution import Masses, first_cdf, log_density, second_cdf
from htf_jax._joint.record import JointRecord
from htf_jax._rowwise import clip, halves, interpolate, preceded, search, steps, take

INNER, OUTER = 384, 40  # edges among a scale's knots, and beyond each of its ends
REACH = (1e-5, 2.0)  # of those beyond, on the scale
REFINEMENTS, ADDED = 3, 128  # a conditional adds edges where it finds mass, so many at a time
TAIL = 0.05  # of one observation: the mass that is left to each tail beyond the bins


def scale_edges(axis: Axis) -> Rows:
    """Edges on a variable's scale that cut each of its pieces evenly, and go on beyond them."""
    xp, (knots, values) = namespace(axis.limits), axis.scale
    pieces = (knots < knots[:, -1:]).sum(1, keepdims=True)
    place = xp.minimum(np.arange(INNER + 1) / (INNER // pieces), pieces)
    inner = interpolate(place, np.arange(knots.shape[1]) + 0 * knots, values)
    outer = np.geomspace(*REACH, OUTER)
    edges = xp.hstack([inner[:, :1] - outer[::-1], inner, inner[:, -1:] + outer])
    return clip(edges, *halves(axis.limits))


def _standard_edges(record: JointRecord, which: int) -> Rows:
    chart = record.chart
    first, second = (axis.scale.inverse(scale_edges(axis)) for axis in (chart.first, chart.second))
    return clip(chart.in_order(first, second)[which], *halves(record.domains[which].support))


def _as_density(record: JointRecord, which: int, edges: Rows, mass: Rows, status: Codes) -> Record:
    """The density of these masses. Bins that hold next to nothing at each end become its tails."""
    xp, domain, slots = namespace(mass), record.domains[which], mass.shape[1]
    mass = xp.where((status[:, None] == 0) & (mass > 0), mass, 0.0) + 1e-30 * (steps(edges) > 0)
    mass /= mass.sum(1, keepdims=True)
    below, above = xp.cumsum(preceded(0, mass), 1), xp.cumsum(preceded(0, mass[:, ::-1]), 1)
    least = xp.maximum(TAIL / xp.maximum(record.effective_size[:, None], 100), 1e-7)
    first, last = search(below, least) - 1, slots + 1 - search(above, least)
    cuts, bins = distinct_edges(edges, take(edges, xp.hstack([first, last])), slots)
    mass = take(mass, search(edges, middles(cuts)) - 1) * (xp.arange(slots) < bins[:, None])
    tails = xp.hstack([take(below, first), take(above, slots - last)])
    tails = xp.maximum(tails, 1e-12) * open_ends(cuts, domain.support)
    counts = mass * xp.maximum(record.effective_size[:, None], 1.0)
    binned = plain_histogram(cuts, counts, bins, domain.support)._replace(tails=tails)
    curve = Outline(binned, domain.support, False).curve(xp.log(mass + 1e-35), status)
    choice = Choice(2 + 0 * status, np.nan * record.df, binned.unsmoothed, record.df)
    nothing = Candidates(*(0 * x[:, None] for x in (status, status, record.df, record.df)))
    sizes = record.size, record.effective_size, record.missing
    return Record(domain, *sizes, status, binned, curve, choice, nothing)


def marginal(record: JointRecord, which: int) -> Record:
    """That of x if `which` is 0, or else of y."""
    chart, masses, edges = record.chart, Masses.of(record), _standard_edges(record, which)
    along = first_cdf(record, masses, chart.first.scale(edges)[0])
    across = second_cdf(record, masses, chart.second.scale(edges)[0])
    mass = steps(chart.in_order(along, across)[which])
    return _as_density(record, which, edges, mass, record.status)


def conditional(record: JointRecord, which: int, given: Column, status: Codes) -> Record:
    """That of x if `which` is 0, given y in standard units; or the reverse."""
    xp, edges = namespace(given), _standard_edges(record, which)

    def heights(z: Rows) -> Rows:
        logs = log_density(record, *((z, given + 0 * z)[:: 1 - 2 * which]))
        return xp.exp(logs - logs.max(1, keepdims=True))

    for _ in range(REFINEMENTS):
        at_edges = heights(edges)
        need = xp.cbrt(xp.maximum(at_edges[:, 1:], at_edges[:, :-1]) * steps(edges) ** 2)
        need = xp.cumsum(preceded(0, need), 1)
        added = interpolate((np.arange(ADDED) + 0.5) / ADDED * need[:, -1:], need, edges)
        edges = xp.sort(xp.hstack([edges, added]))
    return _as_density(record, which, edges, heights(middles(edges)) * steps(edges), status)
