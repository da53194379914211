"""Samples, sorted and standardised. Every later question about one is a binary search."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from htf_jax._arrays import Column, Flags, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import SIDES, Domain, ends_of
from htf_jax._binning.checking import Extent, Reading, Samples, domain_of, range_faults
from htf_jax._rowwise import (
    Indices,
    Points,
    clip,
    halves,
    only_where,
    possibly,
    preceded,
    resized,
    search,
    steps,
    take,
)
from htf_jax._status import Status, first_fault

TIED = 4  # values this many rounding errors apart, or fewer, are tied
NEGLIGIBLE = 1e-3  # of one effective observation: ends that weigh no more do not widen the range
WIDEST_TIE = 1e-6  # as a share of the range, so that a large offset does not merge a sample


class Sorted(NamedTuple):
    """Values in order, the absent ones last. Counts are on the scale of the effective size."""

    values: Rows
    size: Int[NdArray, "rows 1"]
    total: Column  # the effective size
    cumulative: Rows | None  # the count below each rank; None without weights
    ends: Pair  # the least value and the greatest
    resolution: Column  # the least distance between values that are not tied
    coarsest: Column  # and the most between values that are
    order: Indices | None  # where each value stood in the input, if that is needed

    def tolerance(self, x: Points) -> Points:
        """How far from x a value may lie and be tied with it."""
        column = np.s_[(..., *[None] * (x.ndim - 2))]
        rounding = TIED * np.finfo(x.dtype).eps * abs(x)
        return clip(rounding, self.resolution[column], self.coarsest[column])

    def ranks(self, x: Points, radius: Points | None = None) -> tuple[Indices, Indices]:
        """Where the values that are tied with x, or within `radius` of it, start and stop."""
        xp, reach = namespace(x), self.tolerance(x)
        reach = reach if radius is None else xp.maximum(radius, reach)
        sides = SIDES.reshape(2, *[1] * (x.ndim - 1))
        found = search(self.values, x[:, None] + sides * reach[:, None])
        return found[:, 0], found[:, 1]

    def count_between(self, start: Indices | int, stop: Indices) -> Points:
        """The count between two ranks."""
        if self.cumulative is None:
            return (stop - start).astype(self.values.dtype)
        return take(self.cumulative, stop) - take(self.cumulative, start + 0 * stop)

    def weights(self) -> Rows:
        """Each value's own count; 0 for the absent."""
        present = namespace(self.values).arange(self.values.shape[1]) < self.size
        return present * (1.0 if self.cumulative is None else steps(self.cumulative))

    def count_near(self, x: Points, radius: Points | None = None) -> Points:
        """The count of values that are tied with x, or within `radius` of it."""
        return self.count_between(*self.ranks(x, radius))

    def at(self, rank: Indices) -> Rows:
        """The values of these ranks; infinite beyond the sample's ends."""
        xp, values = namespace(rank), take(self.values, rank)
        return xp.where(rank < 0, -np.inf, xp.where(rank < self.size, values, np.inf))

    def quantile(self, levels: NdArray) -> Rows:
        """Values at these levels. A level between two takes the inner one, for symmetry."""
        count = (0.5 + (levels - 0.5) * (1 - 1e-12)) * self.total
        rank = count.astype(int) if self.cumulative is None else search(self.cumulative, count) - 1
        return take(self.values, clip(rank, 0, self.size - 1))


def even_levels(number: int) -> np.ndarray:
    """The middles of equal parts of the unit interval."""
    return (np.arange(number) + 0.5) / number


def effective_weights(weights: Rows) -> Rows:
    """The weights, scaled to add up to Kish's effective size, (Σw)²/Σw²."""
    xp, heaviest = namespace(weights), weights.max(1, keepdims=True)
    weights = weights / xp.where(heaviest > 0, heaviest, 1.0)
    return weights * (weights.sum(1) / xp.maximum((weights**2).sum(1), 0.5))[:, None]


def _sort(
    values: Rows, weights: Rows | None, keep_order: bool
) -> tuple[Rows, Rows | None, Indices | None, Flags | bool]:
    """Sorted values, their cumulative counts, their order, and whether the weights are bad."""
    xp = namespace(values)
    if weights is None and not keep_order:
        return xp.sort(values), None, None, False
    if weights is None:
        return take(values, order := xp.argsort(values, stable=True)), None, order, False
    weights = xp.where(xp.isnan(values), 0.0, weights)
    bad = ~((weights >= 0) & (weights < np.inf)).all(1)
    weights = xp.where(bad[:, None], 1.0, weights)
    values = xp.where(weights > 0, values, np.nan)
    order = xp.argsort(values, stable=keep_order or xp is not np)
    weights = effective_weights(take(weights, order))
    return take(values, order), preceded(0, xp.cumsum(weights, 1)), order, bad


def _stand_in(values: Rows, cumulative: Rows | None) -> tuple[Rows, Rows | None]:
    """Evenly spaced values and their cumulative counts, which are safe to fit."""
    xp, (rows, length) = namespace(values), values.shape
    ranks = xp.tile(xp.arange(length + 1.0), (rows, 1))
    return ranks[:, :-1] / (length - 1), None if cumulative is None else ranks


def _without_negligible_ends(values: Rows, cumulative: Rows) -> Rows:
    """Values that weigh next to nothing, moved in from the ends to the nearest that does."""
    xp, total = namespace(values), cumulative[:, -1:]
    levels = total * np.array([0, 1]) + np.array([1, -1]) * xp.maximum(NEGLIGIBLE, 1e-6 * total)
    low, high = halves(take(values, search(cumulative, levels) - 1))
    return xp.where(low < high, clip(values, low, high), values)


def _ends_and_tie_widths(
    values: Rows, size: Int[NdArray, "rows 1"], domain: Domain
) -> tuple[Pair, Column, Column]:
    """Of sorted values in standard units: their ends, and the limits of `Sorted.tolerance`."""
    xp, limits = namespace(values), np.finfo(values.dtype)
    ranks = size * np.array([0, 2, 1, 1]) - np.array([0, 1, 0, 1])
    ends, middles = halves(take(values, ranks // 2))
    (low, high), median = halves(ends), middles.sum(1, keepdims=True) / 2
    # Values of both signs may be differences, whose rounding is that of a typical value. One at an
    # end is not typical: it may be a fill value.
    median *= (low < xp.minimum(median, 0)) & (high > xp.maximum(median, 0))
    rounding = TIED * limits.eps * abs(median + (domain.origin / domain.scale)[:, None])
    coarsest = WIDEST_TIE * (high - low)
    return ends, clip(rounding, 1e8 * limits.tiny, coarsest), coarsest


def sort_samples(
    samples: Samples, strict: bool, periodic: bool, keep_order: bool = False, narrow: bool = False
) -> tuple[Sorted, Reading]:
    """The samples in order. A bad one gets its status, and is replaced by a stand-in."""
    xp, length = namespace(samples.values), samples.values.shape[1]
    values, (low, high) = xp.asarray(samples.values, float), halves(samples.bounds)
    missing = absent.sum(1) if possibly(absent := xp.isnan(values)) else xp.zeros(len(values), int)
    if periodic:
        values = xp.where(xp.isinf(values), values, low + (values - low) % (high - low))
    weights, slots = samples.weights, max(length, 2)  # a stand-in needs two values
    weights = None if weights is None else resized(weights, slots, 0)
    values, cumulative, order, bad_weights = _sort(
        resized(values, slots, np.nan), weights, keep_order
    )
    size = length - missing if cumulative is None else (~xp.isnan(values)).sum(1)
    ends, detail, _ = extent = Extent.of(values, size)
    padding = 0 if samples.padding is None else samples.padding
    overstep = (ends < low) | (ends > high)
    status = first_fault(
        [
            (missing == length, Status.NO_DATA),
            (strict and missing > padding, Status.MISSING),
            (bad_weights, Status.BAD_WEIGHTS),
            *range_faults(samples, extent, overstep, size + missing < length, narrow),
        ]
    )
    span = samples.bounds if periodic else ends
    span = span if samples.edges is None else ends_of(samples.edges)
    bad = status != 0
    domain = domain_of(samples, span, ~bad, detail)
    effective = 1.0 * size if cumulative is None else cumulative[:, -1]
    reading = Reading(domain, 1.0 * size, effective, missing - padding, status)

    values -= domain.origin[:, None]  # NumPy works in place, on the sorted copy
    values /= domain.scale[:, None]
    values = clip(values, *halves(domain.support)) if possibly(overstep) else values
    values, cumulative = only_where(bad, _stand_in, (values, cumulative), (values, cumulative))
    size = xp.where(bad, slots, size)
    total = 1.0 * size[:, None] if cumulative is None else cumulative[:, -1:]
    if cumulative is not None:
        values = _without_negligible_ends(values, cumulative)
    ends, *widths = _ends_and_tie_widths(values, size[:, None], domain)
    return Sorted._make([values, size[:, None], total, cumulative, ends, *widths, order]), reading
