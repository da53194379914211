"""The binning stage: rows of samples, or given histograms, as a `Binned`."""

from typing import NamedTuple

import numpy as np

from htf_jax._arrays import Codes, Column, NdArray, Pair, Rows, namespace
from htf_jax._binning.adaptive import adaptive_histogram, ready_to_smooth
from htf_jax._binning.binned import SIDES, Binned, Domain, ends_of, paper_bins, plain_histogram
from htf_jax._binning.blocks import (
    CHAIN_BLOCKS,
    CLUSTER_BLOCKS,
    block_counts,
    chain_blocks,
    cluster_blocks,
    with_blocks,
)
from htf_jax._binning.checking import Reading, Samples, are_increasing, domain_of
from htf_jax._binning.noise import with_dispersion, with_noise
from htf_jax._binning.sorting import Sorted, sort_samples
from htf_jax._binning.ties import Ties, find_ties
from htf_jax._rowwise import Indices, add_up, clip, halves, preceded, resized, search, steps, take
from htf_jax._status import Status, first_fault


class Binning(NamedTuple):
    """The choices that are fixed at compile time."""

    rule: str  # "auto", "paper", "equal", "data", "edges", or "counts" for a given histogram
    slots: int
    heaping: bool = False
    periodic: bool = False
    linear: bool = False
    strict: bool = False  # missing values are a fault
    correlated: bool = False
    local_noise: bool = False  # weights make some counts noisier than others
    narrow: bool = False  # the results will be rounded to float32


class Counting(NamedTuple):
    """Samples as they were counted, before anything is set aside for their tails."""

    binned: Binned
    reading: Reading
    sample: Sorted
    ties: Ties | None


class Histograms(NamedTuple):
    """Histograms that are ready to smooth, and their counts as observed, atoms aside."""

    binned: Binned
    observed: Rows
    reading: Reading


def linear_counts(values: Rows, weights: Rows, binned: Binned) -> Rows:
    """Shares each weight between the two nearest bin centres. It is differentiable in both."""
    xp, edges = namespace(values, weights), binned.edges
    centres = xp.where(binned.in_use, (edges[:, 1:] + edges[:, :-1]) / 2, np.inf)
    left = (search(centres, values) - 1).clip(0, xp.maximum(binned.bins[:, None] - 2, 0))
    right = xp.minimum(left + 1, binned.bins[:, None] - 1)
    low, high = take(centres, left), take(centres, right)
    share = clip((values - low) / xp.where(high > low, high - low, 1.0), 0.0, 1.0)
    parts = xp.hstack([weights * (1 - share), weights * share])
    return add_up(xp.hstack([left, right]), parts, binned.slots)


def _equal_edges(sample: Sorted, domain: Domain, bins: NdArray, slots: int) -> Rows:
    """NumPy's own arithmetic where the unit allows, so that tied values fall as they do there."""
    xp, bins = namespace(bins), bins[:, None]
    start, stop = halves(xp.where(xp.isfinite(domain.support), domain.support, sample.ends))
    index, offset = xp.arange(slots + 1), (domain.origin / domain.scale)[:, None]
    offset = xp.where(xp.abs(offset) < 1e3, offset, 0.0)
    edges = index * ((stop - start) / bins) + (start + offset) - offset
    return xp.where(index == 0, start, xp.where(index < bins, edges, stop))


def _data_edges(sample: Sorted, support: Pair, slots: int) -> tuple[Rows, NdArray]:
    """Edges halfway between the distinct values."""
    xp, values = namespace(support), sample.values
    distinct = steps(preceded(-np.inf, values)) > sample.tolerance(values)
    values, bins = xp.sort(xp.where(distinct, values, np.inf)), distinct.sum(1, keepdims=True)
    middles = (values[:, 1:] + values[:, :-1]) / 2
    ends = 2 * take(values, (bins - 1) * np.arange(2)) - take(middles, (bins - 2) * np.arange(2))
    start, stop = halves(xp.where(xp.isfinite(support), support, ends))
    edges, bins = resized(xp.hstack([start, middles]), slots + 1, stop), xp.minimum(bins, slots)
    return xp.where(xp.arange(slots + 1) < bins, edges, stop), bins[:, 0]


def _given_edges(edges: Rows, bounds: Pair, domain: Domain, status: Codes) -> tuple[Rows, Codes]:
    """Edges in standard units, cut to the support, which may cut only the end bins."""
    xp, inner = namespace(edges), (edges[:, 1] > bounds[:, 0]) & (edges[:, -2] < bounds[:, 1])
    status = first_fault([(status != 0, status), (~inner, Status.OUT_OF_BOUNDS)])
    edges = (edges - domain.origin[:, None]) / domain.scale[:, None]
    edges = clip(edges, domain.support[:, :1], domain.support[:, 1:])
    good = ((status == 0) & are_increasing(edges))[:, None]
    return xp.where(good, edges, xp.linspace(0.0, 1.0, edges.shape[1])), status


def _nearest_counts(sample: Sorted, edges: Rows, bins: NdArray) -> Rows:
    """Each bin holds its left edge, and the last its right edge too."""
    xp, index = namespace(edges), np.arange(edges.shape[1])
    below = sample.count_between(0, search(sample.values, edges)) * (index > 0)
    return steps(xp.where(index < bins[:, None], below, sample.total))


def _shared_linearly(sample: Sorted, binned: Binned) -> Binned:
    xp, weights = namespace(sample.values), sample.weights()
    moved = linear_counts(xp.where(weights > 0, sample.values, 0.0), weights, binned)
    moved -= _nearest_counts(sample, binned.edges, binned.bins)
    moved *= (~binned.unsmoothed.any(1) / binned.dispersion)[:, None]
    return binned._replace(counts=xp.maximum(binned.counts + moved, 0.0))


def _stated_bins(
    sample: Sorted, samples: Samples, reading: Reading, binning: Binning
) -> tuple[Binned, Reading]:
    """The histogram on the bins that the user asked for."""
    domain, slots = reading.domain, binning.slots
    bins = (
        paper_bins(sample.total[:, 0]) if binning.rule == "paper" else 0 * reading.missing + slots
    )
    if samples.edges is not None:
        edges, status = _given_edges(samples.edges, samples.bounds, domain, reading.status)
        reading = reading._replace(status=status)
    elif binning.rule == "data":
        edges, bins = _data_edges(sample, domain.support, slots)
    else:
        edges = _equal_edges(sample, domain, bins, slots)
    return plain_histogram(
        edges, _nearest_counts(sample, edges, bins), bins, domain.support
    ), reading


def _variances(sample: Sorted, binned: Binned) -> Rows:
    """The sum of the squared weights in each bin."""
    squares = namespace(sample.values).cumsum(preceded(0, sample.weights() ** 2), 1)
    sample = sample._replace(cumulative=squares, total=squares[:, -1:])
    return _nearest_counts(sample, binned.edges, binned.bins)


def _allow_for_dependence(
    sample: Sorted, order: Indices, clusters: Indices | None, binned: Binned, reading: Reading
) -> tuple[Binned, Column, Reading]:
    if clusters is None:
        block, number = chain_blocks(sample, order), CHAIN_BLOCKS
    else:
        (block, found), number = cluster_blocks(sample, take(clusters, order)), CLUSTER_BLOCKS
        faults = [(reading.status != 0, reading.status), (found[:, 0] < 2, Status.ONE_CLUSTER)]
        reading = reading._replace(status=first_fault(faults))
    blocks = block_counts(sample, block, number, binned)
    return *with_blocks(binned, blocks, _variances(sample, binned)), reading


def count_samples(samples: Samples, binning: Binning) -> Counting:
    """Sorts each sample, reads its ties, counts it, and judges how noisy the counts are."""
    dependent = binning.correlated or samples.clusters is not None
    automatic = binning.rule == "auto"
    sample, reading = sort_samples(
        samples, binning.strict, binning.periodic, dependent, binning.narrow
    )
    xp, domain = namespace(sample.values), reading.domain
    read_ties = automatic or binning.heaping
    bounds = domain.support + SIDES * np.inf if binning.periodic else domain.support
    ties = find_ties(sample, bounds, automatic and binning.heaping) if read_ties else None
    if automatic and ties is not None:
        binned = adaptive_histogram(
            sample, ties, domain, binning.slots, binning.heaping, binning.periodic
        )
    else:
        binned, reading = _stated_bins(sample, samples, reading, binning)
    if sample.cumulative is not None and binning.local_noise:
        binned = with_noise(binned, _variances(sample, binned))
    if binning.heaping and ties is not None:
        binned = with_dispersion(binned, ties.repeats)
    effect = binned.dispersion
    if dependent and sample.order is not None:
        binned, in_cdf, reading = _allow_for_dependence(
            sample, sample.order, samples.clusters, binned, reading
        )
        effect = xp.maximum(binned.dispersion, in_cdf[:, 0])
    reading = reading._replace(effective_size=reading.effective_size / effect)
    return Counting(binned, reading, sample, ties)


def _bin_samples(samples: Samples, binning: Binning) -> Histograms:
    counted, reading, sample, _ = count_samples(samples, binning)
    binned = ready_to_smooth(counted, sample.total) if binning.rule == "auto" else counted
    binned = _shared_linearly(sample, binned) if binning.linear else binned
    return Histograms(binned, counted.counts * ~counted.unsmoothed, reading)


def _bin_counts(samples: Samples, edges: Rows) -> Histograms:
    xp, counts, variances = namespace(edges), samples.values.astype(float), samples.weights
    faults = [
        (~xp.isfinite(counts).all(1), Status.NOT_FINITE),
        ((counts < 0).any(1), Status.NEGATIVE_COUNTS),
        (~(counts > 0).any(1), Status.ALL_ZERO),
        (~are_increasing(edges), Status.BAD_POSITIONS),
    ]
    if variances is not None:
        sound = ((variances >= 0) & (variances < np.inf)).all(1) & (variances > 0).any(1)
        faults.append((~sound, Status.BAD_VARIANCES))
    domain = domain_of(samples, ends_of(edges), (status := first_fault(faults)) == 0)
    edges, status = _given_edges(edges, samples.bounds, domain, status)
    size, good, bins = counts.sum(1), status[:, None] == 0, 0 * status + counts.shape[1]
    counts = xp.where(good, counts, 1.0)
    if variances is not None:  # scaled as weights are, to add up to the effective size
        variances = xp.where(good, variances, 1.0)
        unit = (variances.sum(1) / counts.sum(1))[:, None]
        counts, variances = counts / unit, variances / unit / unit
    binned = plain_histogram(edges, counts, bins, domain.support)
    binned = binned if variances is None else with_noise(binned, variances)
    return Histograms(binned, counts, Reading(domain, size, counts.sum(1), 0 * status, status))


def bin_rows(samples: Samples, binning: Binning) -> Histograms:
    """Each row's histogram. A bad row gets its status, and a stand-in that is safe to fit."""
    others = (x if x is None else x.astype(float) for x in samples[1:-2])
    samples = Samples._make([samples.values, *others, *samples[-2:]])
    if binning.rule == "counts" and samples.edges is not None:
        return _bin_counts(samples, samples.edges)
    return _bin_samples(samples, binning)
