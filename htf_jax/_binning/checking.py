"""Samples as they arrive: what may be wrong with their range, and their standard units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from htf_jax._arrays import Codes, Column, Flags, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import WIDEST_RANGE, Domain, ends_of, standard_units
from htf_jax._rowwise import possibly, steps, take
from htf_jax._status import Status

NARROWEST_MIDDLE = 1e10  # in standard units, in multiples of the least float


class Samples(NamedTuple):
    """Checked input. NaN marks a missing value."""

    values: Float[NdArray, "*batch n"]
    offset: Float[NdArray, "*batch"]  # which has been taken from them
    bounds: Float[NdArray, "*batch 2"]  # infinite where there is none
    rounding: Float[NdArray, "*batch"]  # of their own type, which may carry one past a bound
    weights: Float[NdArray, "*batch n"] | None = None  # or the variances of given counts
    edges: Float[NdArray, "*batch edges"] | None = None
    clusters: Int[NdArray, "*batch n"] | None = None
    padding: Int[NdArray, "*batch"] | None = None  # how many NaN are not missing values

    @property
    def tables(self) -> tuple[NdArray | None, ...]:
        """The leaves that have an axis after the batch's."""
        return self.values, self.bounds, self.weights, self.edges, self.clusters

    def beyond(self, values: Rows, limits: Rows) -> Bool[NdArray, "rows length"]:
        """Which values lie outside the limits by more than the rounding of their own type."""
        low, high, rounding = limits[..., :1], limits[..., -1:], self.rounding[..., None]
        xp = namespace(values)
        return (values < low - rounding * xp.abs(low)) | (values > high + rounding * xp.abs(high))


def are_increasing(edges: Rows) -> Flags:
    """Whether each row of edges is finite and strictly increasing."""
    xp = namespace(edges)
    return (steps(edges) > 0).all(1) & xp.isfinite(edges).all(1)


def domain_of(samples: Samples, span: Pair, good: Flags, detail: Column | float = np.inf) -> Domain:
    """Standard units for these ranges. A bad row gets the unit interval."""
    xp, good, unit = namespace(span), good[:, None], np.array([0.0, 1.0])
    origin, scale = standard_units(xp.where(good, span, unit), xp.where(good, detail, 1.0))
    support = xp.where(good, (samples.bounds - origin) / scale, unit)
    return Domain(samples.offset, origin[:, 0], scale[:, 0], support)


class Reading(NamedTuple):
    """What became of each row's values."""

    domain: Domain
    size: Float[NdArray, " rows"]
    effective_size: Float[NdArray, " rows"]
    missing: Int[NdArray, " rows"]
    status: Codes


class Extent(NamedTuple):
    """A sample's ends, and the least distances between a few of its quantiles, ties aside."""

    ends: Pair
    detail: Column
    middle: Column  # without the outer eighths

    @classmethod
    def of(cls, values: Rows, size: Int[NdArray, " rows"]) -> "Extent":
        """From sorted values."""
        xp = namespace(values)
        last = xp.maximum(size[:, None] - 1, 0)
        outside = last // np.array([values.shape[1], 256, 32, 8, 4, 3], np.int32)
        quantiles = take(values, xp.concatenate([outside, last - outside[:, ::-1]], 1))
        gaps = xp.where((gaps := steps(quantiles)) > 0, gaps, np.inf)
        return cls(ends_of(quantiles), *(x.min(1, keepdims=True) for x in (gaps, gaps[:, 3:-3])))


def range_faults(
    samples: Samples,
    extent: Extent,
    overstep: Bool[NdArray, "rows 2"],
    weightless: Flags,
    narrow: bool,
) -> Iterator[tuple[Flags, Status]]:
    """What may be wrong with each sample's least and greatest values, the most urgent first."""
    ends, middle = extent.ends, extent.middle[:, 0]
    xp, limits, half = namespace(ends), np.finfo(ends.dtype), steps(ends / 2)[:, 0]
    if possibly(constant := ~(half > limits.eps * xp.abs(ends).max(1))):
        yield xp.isinf(ends).any(1), Status.INFINITE
        yield constant & weightless, Status.BAD_WEIGHTS
        yield constant, Status.CONSTANT
    tiny = float(np.finfo(np.float32).tiny if narrow else limits.tiny)
    yield middle < NARROWEST_MIDDLE * tiny * half / WIDEST_RANGE, Status.INFINITE
    if samples.edges is not None:
        yield ~are_increasing(samples.edges), Status.BAD_POSITIONS
        yield samples.beyond(ends, samples.edges).any(1), Status.OUT_OF_BOUNDS
    if possibly(overstep):
        yield samples.beyond(ends, samples.bounds).any(1), Status.OUT_OF_BOUNDS
    yield ~(samples.bounds[:, 0] < samples.bounds[:, 1]), Status.OUT_OF_BOUNDS
