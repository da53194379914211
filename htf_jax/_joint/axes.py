"""Reads each of two variables as `fit` would, and puts the pairs on that variable's two scales."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import Codes, Flags, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import FEWEST_SLOTS, Binned, Domain, ends_of
from htf_jax._binning.checking import Samples
from htf_jax._binning.counting import Binning, Counting, count_samples
from htf_jax._binning.sorting import effective_weights
from htf_jax._binning.tails import with_tails
from htf_jax._rowwise import (
    Indices,
    add_up,
    clip,
    first_least,
    halves,
    interpolate,
    only_where,
    preceded,
    resized,
    search,
    steps,
    take,
)
from htf_jax._status import Faults, Status, first_fault

FEWEST_POINTS = 5  # which determine a normal law
ATOM_ROOM = 0.5  # on a scale, an atom takes this times its mass, so that the lattice can see it
ROUNDING_ERRORS = 8  # points this near a line, in units of their own rounding, are on it
# Multiples of these spread evenly over the unit square, however many are taken.
PLASTIC = (0.7548776662466927, 0.5698402909980532)


class Variable(NamedTuple):
    """One variable's observations on its plain scale and on its warped one."""

    domain: Domain
    knots: Rows  # the edges of its own bins, in standard units
    scales: Float[NdArray, "rows 2 knots"]  # their places, from 0 to 1
    values: Float[NdArray, "rows 2 n"]
    log_slopes: Float[NdArray, "rows 2 n"]
    reach: Pair  # its bounds, or zero where a tail should not cross it


class Pairs(NamedTuple):
    """Observations in an order that does not depend on the input's. The absent weigh nothing."""

    x: Variable
    y: Variable
    weights: Rows  # they add up to the effective size
    size: Float[NdArray, " rows"]
    missing: Codes
    status: Codes


def scales_of(binned: Binned) -> Float[NdArray, "rows 2 knots"]:
    """The places of a histogram's edges on its two scales."""
    xp, mass = namespace(binned.counts), binned.counts / binned.counts.sum(1, keepdims=True)
    room = ATOM_ROOM * mass * binned.unsmoothed * binned.bins[:, None]
    places = xp.cumsum(preceded(0, binned.widths + room[:, None]), 2)
    return places / places[..., -1:]


def _spread_ties(salt: float, z: Rows, weights: Rows, binned: Binned) -> Rows:
    """Values at the histogram's own quantiles, which spreads each tie over its cell or its heap."""
    xp, turn = namespace(z), np.arange(z.shape[1]) * salt % 1
    shuffled = xp.asarray(np.argsort(turn)) + 0 * binned.bins[:, None]
    order: Indices = take(shuffled, xp.argsort(take(z, shuffled), stable=True))
    own, below = take(weights, order), xp.cumsum(preceded(0, binned.counts), 1)
    level = (xp.cumsum(own, 1) - own / 2) * (below[:, -1:] / own.sum(1, keepdims=True))
    return add_up(order, interpolate(level, below, binned.edges), z.shape[1])


def _variable(z: Rows, weights: Rows, own: Counting, salt: float) -> Variable:
    xp, binned, ties = namespace(z), own.binned, own.ties
    assert ties is not None
    tied = ((ties.step > 0) | (ties.repeats > 1.05))[:, 0] | binned.unsmoothed.any(1)
    z = only_where(tied, lambda *rows: _spread_ties(salt, *rows), (z, weights, binned), z)
    scales, widths = scales_of(binned), xp.maximum(steps(binned.edges), np.finfo(z.dtype).tiny)
    index = clip(search(binned.edges, z) - 1, 0, binned.bins[:, None] - 1)
    share = ((z - take(binned.edges, index)) / take(widths, index))[:, None]
    values = take(scales, index[:, None]) + share * take(steps(scales), index[:, None])
    slopes = xp.log(xp.maximum(steps(scales), 1e-30)) - xp.log(widths)[:, None]
    log_slopes = take(slopes, index[:, None])
    domain = own.reading.domain
    reach = with_tails(binned, binned.counts * ~binned.unsmoothed, domain.zero).tail_end
    return Variable(domain, binned.edges, scales, values, log_slopes, reach)


def _on_a_line(z: list[Rows], errors: list[Rows], present: NdArray) -> Flags:
    """Whether all points lie on the line through a middle one and the furthest from it."""
    xp, middle = namespace(*z), present.sum(1, keepdims=True) // 2
    dx, dy = (xp.where(present, t - take(t, middle), 0.0) for t in z)
    ex, ey = (e + take(e, middle) for e in errors)
    far = first_least(-abs(dx) - abs(dy))
    slack = ex * xp.abs(take(dy, far)) + ey * xp.abs(take(dx, far))
    slack += abs(dx) * take(ey, far) + abs(dy) * take(ex, far)
    return (abs(dx * take(dy, far) - dy * take(dx, far)) <= ROUNDING_ERRORS * slack).all(1)


def read_pairs(x: Samples, y: Samples, strict: bool, correlated: bool) -> Pairs:
    """A pair is left out if either value is missing. A bad row gets a stand-in."""
    xp, length = namespace(x.values, y.values), max(x.values.shape[1], FEWEST_POINTS)
    absent = xp.isnan(x.values) | xp.isnan(y.values)
    given = [s._replace(values=xp.where(absent, np.nan, s.values)) for s in (x, y)]
    binning = Binning("auto", FEWEST_SLOTS, True, False, False, strict, correlated, True)
    own = [count_samples(samples, binning) for samples in given]
    readings, weights = [o.reading for o in own], 1.0 if x.weights is None else x.weights
    faults: Faults = [(r.status != 0, r.status) for r in readings]
    faults.append((readings[0].size < FEWEST_POINTS, Status.TOO_FEW))
    good = (first_fault(faults) == 0)[:, None]

    weights = xp.where(good, resized(xp.where(absent, 0.0, weights), length, 0), 1.0)
    z, errors = [], []
    for samples, o, salt in zip(given, own, PLASTIC, strict=True):
        (low, high), (_, origin, scale, _) = halves(ends_of(o.binned.edges)), o.reading.domain
        values = (resized(samples.values.astype(float), length, 0) - origin[:, None]) / scale[
            :, None
        ]
        values = xp.where(good, values, low + (high - low) * (np.arange(length) * salt % 1))
        z.append(xp.where(weights > 0, clip(values, low, high), high))
    order = xp.argsort(xp.where(weights > 0, z[0] + PLASTIC[0] * z[1], np.inf))
    z, weights = [take(t, order) for t in z], effective_weights(take(weights, order))
    for t, samples, (domain, *_) in zip(z, given, readings, strict=True):
        rounding = xp.maximum(samples.rounding, np.finfo(t.dtype).eps)[:, None]
        errors.append(rounding * (abs(t) + xp.abs(domain.origin / domain.scale)[:, None]))

    status: Codes = first_fault([*faults, (_on_a_line(z, errors, weights > 0), Status.COLLINEAR)])
    # Repeated records and a slow chain show in both variables, and cells suffer less than bins.
    weights /= xp.minimum(own[0].binned.dispersion, own[1].binned.dispersion)[:, None]
    first, second = map(_variable, z, [weights] * 2, own, PLASTIC)
    return Pairs(first, second, weights, readings[0].size, readings[0].missing, status)
