"""The default bins: fine where the data are dense, and aware of lattices, atoms and heaps."""

import numpy as np
from jaxtyping import Bool, Int

from htf_jax._arrays import Column, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import (
    SIDES,
    Binned,
    Domain,
    plain_histogram,
    slots_for,
)
from htf_jax._binning.heaps import unheaping
from htf_jax._binning.lattice import beside_ties, local_step, snapped
from htf_jax._binning.scales import find_scales
from htf_jax._binning.sorting import TIED, Sorted
from htf_jax._binning.ties import Ties
from htf_jax._rowwise import (
    clip,
    halves,
    interpolate,
    only_where,
    possibly,
    preceded,
    resized,
    steps,
)

BIN_FACTOR, BIN_POWER = 9.0, 0.36  # at least 9·n^0.36 slots
ATOM_WIDTH = 1 / 16  # of the bin that an atom would otherwise share
# Bins run out to a bound within this share of the range, plus a few gaps; tails reach the others.
NEAR_BOUND, NEAR_GAPS = 0.25, 8.0
PRIOR_COUNT = 0.5  # spread over all bins, so that even two points have a fit of any degree
FEWEST_SMOOTHED = 4  # fewer bins than this keep their counts


def adaptive_slots(size: NdArray) -> NdArray:
    """The slots for a sample of this size."""
    return slots_for(BIN_FACTOR * size**BIN_POWER)


def _with_half_cells(sample: Sorted, step: Column, zero: Column) -> Pair:
    """The ends of the outermost rounding cells. None carries values of one sign to the other."""
    xp, (start, stop) = namespace(step), sample.ranks(sample.ends)
    cells = local_step(sample, xp.hstack([stop[:, :1], start[:, 1:]]), step)
    ends = sample.ends + SIDES * cells / 2
    return xp.where((SIDES * (zero - sample.ends) > 0) & (SIDES * (ends - zero) > 0), zero, ends)


def _outer_edges(sample: Sorted, step: Column, support: Pair, zero: Column, periodic: bool) -> Pair:
    xp = namespace(step)
    ends = only_where(step[:, 0] > 0, _with_half_cells, (sample, step, zero), sample.ends)
    if possibly(xp.isfinite(support)):
        near = steps(ends) * (NEAR_BOUND + NEAR_GAPS / sample.total)
        ends = xp.where(periodic | (xp.abs(support - ends) <= near), support, ends)
        ends = clip(ends, *halves(support))
    return ends


def distinct_edges(
    edges: Rows, ends: Pair, slots: int, resolution: Column | float = 0.0
) -> tuple[Rows, Int[NdArray, " rows"]]:
    """Sorted edges between the ends, with the repeated ones moved last; and the number of bins."""
    xp, stop = namespace(edges), ends[:, 1:]
    edges = xp.sort(clip(edges, ends[:, :1], stop))
    rounding = xp.maximum(TIED * np.finfo(edges.dtype).eps * abs(edges), resolution)
    keep = steps(preceded(-np.inf, edges)) > rounding
    bins, kept = keep.sum(1) - 1, resized(xp.sort(xp.where(keep, edges, stop)), slots + 1, stop)
    return xp.where(xp.arange(slots + 1) < bins[:, None], kept, stop), bins


def _around_ties(
    sample: Sorted, ties: Ties, grid: Rows, share: Rows, ends: Pair, support: Pair, zero: Column
) -> tuple[Rows, Pair, Rows, Rows]:
    """The grid and its ends once they avoid the lattice and the atoms; and the atoms' cells."""
    xp, step = namespace(grid), ties.step
    present = ~xp.isnan(ties.atoms)
    at = xp.where(present, ties.atoms, grid[:, :1])
    start, stop = sample.ranks(at)
    on_lattice = (
        abs(xp.minimum(sample.at(stop) - at, at - sample.at(start - 1)) - step) < step / 100
    )
    on_lattice &= (at > support[:, :1]) & (at < support[:, 1:])
    # The lesser of a bin's width on each side, since the other may span a gap of any length.
    one, place = share[:, 1:2], interpolate(at, grid, share)
    place = clip(xp.hstack([place - one, place]), 0, 1 - one)
    left, right = halves(interpolate(xp.hstack([place, place + one]), share, grid))
    half = xp.maximum(ATOM_WIDTH / 2 * xp.minimum(*halves(right - left)), 4 * sample.tolerance(at))
    grid = beside_ties(sample, grid, step)
    moved = snapped(sample, xp.hstack([at - step / 2, at + step / 2, grid]), step)
    low, high, grid = xp.split(moved, [at.shape[1], 2 * at.shape[1]], 1)
    # An atom on the lattice keeps its cell. Others get narrow ones, on the data's side of zero.
    floor, ceiling = halves(xp.where(SIDES * (zero - sample.ends) >= 0, zero, SIDES * np.inf))
    half = xp.where(step > 0, xp.minimum(half, ATOM_WIDTH / 2 * step), half)
    low = xp.where(present, xp.where(on_lattice, low, xp.maximum(at - half, floor)), np.nan)
    high = xp.where(present, xp.where(on_lattice, high, xp.minimum(at + half, ceiling)), np.nan)

    # An atom at an end of the sample is where the sample stops, whatever the lattice.
    distance = xp.abs(ties.atoms[:, None] - sample.ends[..., None])
    at_end = distance <= sample.tolerance(sample.ends)[..., None]
    outer = xp.where(at_end, xp.stack([low, high], 1), 0.0).sum(2)
    ends = xp.where(at_end.any(2) & (ends != support), outer, ends)
    return grid, clip(ends, support[:, :1], support[:, 1:]), low, high


def _inside(points: Rows, low: Rows, high: Rows) -> Bool[NdArray, "rows length"]:
    return ((points[:, None] > low[..., None]) & (points[:, None] < high[..., None])).any(1)


def _atom_bins(edges: Rows, low: Rows, high: Rows) -> Bool[NdArray, "rows slots"]:
    return _inside((edges[:, 1:] + edges[:, :-1]) / 2, low, high) & (steps(edges) > 0)


def _join_seam(binned: Binned, lattice: NdArray) -> Binned:
    """On a circle the first and last bins are two parts of one lattice cell."""
    xp, index = namespace(lattice), np.arange(binned.slots)
    seam = lattice & ((index == 0) | (index == binned.bins[:, None] - 1))
    width = xp.where(seam, binned.widths[:, 0], 0.0)
    shared = width * ((binned.counts * seam).sum(1) / width.sum(1))[:, None]
    unsmoothed = binned.unsmoothed | (seam & (binned.unsmoothed & seam).any(1, keepdims=True))
    return binned._replace(counts=xp.where(seam, shared, binned.counts), unsmoothed=unsmoothed)


def ready_to_smooth(binned: Binned, total: Column) -> Binned:
    """Takes the tails' mass out of the end bins, and adds the prior count."""
    xp, index, bins = namespace(total), np.arange(binned.slots), binned.bins[:, None]
    tails = binned.tails * total / binned.dispersion[:, None]
    taken = (index == 0) * tails[:, :1] + (index == bins - 1) * tails[:, 1:]
    exposure = binned.widths[:, 1] * ~binned.unsmoothed
    noise = 1.0 if binned.noise is None else binned.noise
    counts, smoothed = xp.maximum(binned.counts - taken, 0.0), exposure > 0
    some_empty = (smoothed & (binned.counts == 0)).any(1, keepdims=True)
    counts += PRIOR_COUNT * some_empty * noise * exposure / bins
    few = (smoothed.sum(1, keepdims=True) < FEWEST_SMOOTHED) & (index < bins)
    return binned._replace(counts=counts, unsmoothed=binned.unsmoothed | few)


def adaptive_histogram(
    sample: Sorted, ties: Ties, domain: Domain, slots: int, heaping: bool, periodic: bool
) -> Binned:
    """Each sample's histogram on bins of its own."""
    xp, support, zero = namespace(sample.values), domain.support, domain.zero
    ends = _outer_edges(sample, ties.step, support, zero, periodic)
    atoms = xp.isfinite(ties.atoms).sum(1, keepdims=True)
    # An odd number keeps the middle edge off a lattice point, where it would have to take a side.
    wanted = xp.minimum(adaptive_slots(sample.total), slots) - 1 - 2 * atoms
    share = xp.minimum(np.arange(slots) / wanted, 1.0)
    scales = None if periodic else find_scales(sample, ties, ends)
    grid = ends[:, :1] + steps(ends) * share if scales is None else scales.grid(share, sample.total)

    has_atoms, low, high = atoms[:, 0] > 0, ties.atoms, ties.atoms
    if possibly(tied := has_atoms | (ties.step[:, 0] > 0) | (ties.repeats[:, 0] > 1.5)):
        rows = sample, ties, grid, share, ends, support, zero
        grid, ends, low, high = only_where(tied, _around_ties, rows, (grid, ends, low, high))
        dropped = only_where(has_atoms, _inside, (grid, low, high), share < 0)
        if not periodic:  # an uneven lattice would leave a sliver of a cell at an end
            dropped |= xp.minimum(grid - ends[:, :1], ends[:, 1:] - grid) < ties.step / 4
        grid = xp.where(dropped, np.nan, grid)
    grid = xp.where(share == 1, ends[:, 1:], grid)
    edges = xp.concatenate([ends[:, :1], grid[:, 1:], low, high], 1)
    edges = xp.where(xp.isnan(edges), ends[:, :1], edges)
    edges, bins = distinct_edges(edges, ends, slots, sample.resolution)

    # A value on an edge is shared between its two bins, so that a change of sign changes nothing.
    start, stop = sample.ranks(xp.concatenate([sample.ends, edges], 1))
    below = (sample.count_between(0, start[:, 2:]) + sample.count_between(0, stop[:, 2:])) / 2
    if heaping:
        heaped = sample, ties.heaps, ties.step, ties.atoms, edges
        below += only_where(ties.heaps.spacing[:, 0] > 0, unheaping, heaped, 0 * below)
    below = xp.where(edges >= ends[:, 1:], sample.total, clip(below, 0, sample.total))
    counts = xp.maximum(steps(xp.where(edges <= ends[:, :1], 0.0, below)), 0.0)

    is_atom = only_where(has_atoms, _atom_bins, (edges, low, high), share < 0)
    widths = None if scales is None else scales.widths(edges)
    # The extremes were picked for being extreme. Their mass goes to the tails, so that they do not
    # lift the curve's ends. An extreme that recurs says that little lies beyond it.
    start, stop = start[:, :2], stop[:, :2]
    repeats = xp.maximum(stop - start, 1)
    each = xp.minimum(sample.count_between(start, stop) / repeats, 1.0)
    tails = xp.maximum(each / repeats, 1e-12) / (sample.total + each)
    binned = plain_histogram(edges, counts, bins, support, widths, tails)
    binned = binned._replace(unsmoothed=is_atom, heaps=ties.heaps.spacing[:, 0])
    return _join_seam(binned, ties.step > 0) if periodic else binned
