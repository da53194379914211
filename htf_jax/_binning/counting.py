"""Turns one row of input, a sample or a given histogram, into a `Binned`."""

from typing import Any, NamedTuple

import numpy as np

from htf_jax._binning.adaptive import adaptive_histogram
from htf_jax._binning.binned import Binned, paper_bins, plain_histogram
from htf_jax._binning.ordered import Frame, Ordered, Sample, put_in_order, standardise, unit_of
from htf_jax._binning.ties import dispersion, find_ties
from htf_jax._status import Status, first_fault


class Binning(NamedTuple):
    """The choices that are fixed at compile time."""

    rule: str  # "auto", "paper", "equal", "data", "edges", or "counts" for a given histogram
    slots: int
    heaping: bool = False
    periodic: bool = False
    linear: bool = False
    strict: bool = False  # missing values are a fault


def linear_counts(xp: Any, values: Any, weights: Any, edges: Any, bins: Any) -> Any:
    """Shares each weight between the two nearest bin centres. It is differentiable in both."""
    centres = xp.where(xp.arange(len(edges) - 1) < bins, (edges[1:] + edges[:-1]) / 2, np.inf)
    left = xp.clip(xp.searchsorted(centres, values) - 1, 0, bins - 2)
    share = xp.clip((values - centres[left]) / (centres[left + 1] - centres[left]), 0.0, 1.0)
    index, parts = xp.concatenate([left, left + 1]), xp.concatenate([1 - share, share])
    size = {"minlength" if xp is np else "length": len(centres)}
    return xp.bincount(index, xp.tile(weights, 2) * parts, **size)


def _equal_edges(sample: Ordered, frame: Frame, bins: Any, slots: int) -> Any:
    """NumPy's own arithmetic where the unit allows, so that tied values fall as they do there."""
    xp = sample.xp
    start, stop = xp.where(xp.isfinite(frame.support), frame.support, sample.ends)
    index, offset = xp.arange(slots + 1), frame.origin / frame.scale
    offset = xp.where(abs(offset) < 1e3, offset, 0.0)
    edges = index * ((stop - start) / bins) + (start + offset) - offset
    return xp.where(index == 0, start, xp.where(index < bins, edges, stop))


def _data_edges(sample: Ordered, support: Any, slots: int) -> tuple[Any, Any]:
    """Edges halfway between the distinct values of a concrete sample."""
    values = sample.values[: sample.size]
    values = values[np.diff(values, prepend=-np.inf) > sample.reach(values)]
    middles = (values[1:] + values[:-1]) / 2
    ends = np.where(np.isfinite(support), support, 2 * values[[0, -1]] - middles[[0, -1]])
    edges = np.concatenate([ends[:1], middles, ends[1:]])
    return np.pad(edges, (0, slots - len(values)), "edge"), np.int64(len(values))


def _given_edges(xp: Any, edges: Any, frame: Frame, good: Any) -> Any:
    """Edges in the frame, cut to the support."""
    edges = xp.clip(standardise(edges, frame.origin, frame.scale), *frame.support)
    return xp.where(good & (xp.diff(edges) > 0).all(), edges, xp.linspace(0.0, 1.0, len(edges)))


def _edges_fault(xp: Any, row: Sample, status: Any) -> Any:
    """Edges may overstep the bounds only by part of their end bins."""
    inner = (row.edges[1] > row.bounds[0]) & (row.edges[-2] < row.bounds[1])
    return first_fault(xp, [(status != 0, status), (~inner, Status.OUT_OF_BOUNDS)])


def _bin_sample(xp: Any, row: Sample, binning: Binning) -> tuple[Binned, Frame, Any]:
    sample, frame, status = put_in_order(xp, row, binning.strict, binning.periodic)
    slots, bins = binning.slots, xp.asarray(binning.slots)
    if binning.rule == "auto":
        binned = adaptive_histogram(sample, frame.support, slots, binning.heaping, binning.periodic)
        edges, bins = binned.edges, binned.bins
    elif binning.rule == "edges":
        status = _edges_fault(xp, row, status)
        edges = _given_edges(xp, row.edges, frame, status == 0)
    elif binning.rule == "data":
        edges, bins = _data_edges(sample, frame.support, slots)
    else:
        bins = paper_bins(xp, sample.total) if binning.rule == "paper" else bins
        edges = _equal_edges(sample, frame, bins, slots)

    index = xp.arange(slots + 1)
    counts = xp.diff(xp.where(index < bins, sample.below(edges) * (index > 0), sample.total))
    if binning.rule != "auto":
        binned = plain_histogram(xp, edges, counts, bins, frame.support)
        if binning.heaping:
            factor = dispersion(xp, counts, binned.widths[0], find_ties(sample, False).repeats)
            binned = binned._replace(counts=counts / factor, dispersion=factor)
    if binning.linear:
        present = xp.arange(len(sample.values)) < sample.size
        weights = present * (1.0 if sample.cumulative is None else xp.diff(sample.cumulative))
        shared = linear_counts(xp, xp.where(present, sample.values, 0.0), weights, edges, bins)
        moved = (shared - counts) / binned.dispersion * ~binned.exact.any()
        binned = binned._replace(counts=xp.maximum(binned.counts + moved, 0.0))
    return binned, frame, status


def _bin_counts(xp: Any, row: Sample) -> tuple[Binned, Frame, Any]:
    counts, edges = row.values.astype(np.float64), row.edges
    status = first_fault(
        xp,
        [
            (~xp.isfinite(counts).all(), Status.NOT_FINITE),
            ((counts < 0).any(), Status.NEGATIVE_COUNTS),
            (~(counts > 0).any(), Status.ALL_ZERO),
            (~((xp.diff(edges) > 0).all() & xp.isfinite(edges).all()), Status.BAD_POSITIONS),
        ],
    )
    status = _edges_fault(xp, row, status)
    good, unit = status == 0, np.array([0.0, 1.0])
    origin, scale = unit_of(xp, *xp.where(good, edges[np.array([0, -1])], unit))
    support = xp.where(good, standardise(row.bounds, origin, scale), unit)
    frame = Frame(origin, scale, support, counts.sum(), xp.zeros((), np.int64))
    edges, counts = _given_edges(xp, edges, frame, good), xp.where(good, counts, 1.0)
    return plain_histogram(xp, edges, counts, xp.asarray(len(counts)), support), frame, status


def bin_row(xp: Any, row: Sample, binning: Binning) -> tuple[Binned, Frame, Any]:
    """The row's histogram, frame and status. A bad row gets a stand-in that is safe to fit."""
    row = row._replace(bounds=row.bounds.astype(np.float64))
    if row.edges is not None:
        row = row._replace(edges=row.edges.astype(np.float64))
    if row.weights is not None:
        row = row._replace(weights=row.weights.astype(np.float64))
    binned, frame, status = (
        _bin_counts(xp, row) if binning.rule == "counts" else _bin_sample(xp, row, binning)
    )
    return binned, frame._replace(size=1.0 * frame.size), status
