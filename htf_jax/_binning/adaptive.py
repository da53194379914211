"""The default bins: fine where the data are dense, and aware of lattices, atoms and heaps."""

from typing import Any

import numpy as np

from htf_jax._binning.binned import Binned, open_ends, slots_for, unit_widths
from htf_jax._binning.ordered import ROUNDING, Ordered
from htf_jax._binning.scales import find_scales
from htf_jax._binning.ties import Ties, dispersion, find_ties, unheaping

BIN_RULE = (35.0, 0.28)  # at least 35·n^0.28 slots: more gained under 1% in accuracy
ATOM_WIDTH = 1 / 16  # of the bin that an atom would otherwise share
# Bins run out to a bound within this share of the range, plus a few gaps; tails reach the others.
NEAR_BOUND = (0.25, 8.0)
PRIOR_COUNT = 0.5  # spread over all bins, so that a gap in the sample is not taken for a void
FEWEST_SMOOTHED = 4  # fewer bins than this keep their counts


def adaptive_slots(xp: Any, size: Any) -> Any:
    """The slots for a sample of this size."""
    return slots_for(xp, BIN_RULE[0] * (1.0 * size) ** BIN_RULE[1])


def _snap(sample: Ordered, edges: Any, step: Any) -> Any:
    """Moves edges halfway between lattice points. It works from the nearest values, so that
    rounding does not add up and the lattice need be only roughly even."""
    xp = sample.xp
    a, b = sample.before(edges), sample.after(edges)
    size = xp.where(step > 0, step, 1.0)
    between = xp.isfinite(b - a)
    gap = xp.where(between, b - a, size)
    cell = xp.where(gap > 0, gap, size) / xp.maximum(xp.round(gap / size - 1e-6), 1)
    anchor = xp.where(xp.isfinite(a), a, b)
    index = xp.floor((edges - anchor) / cell)
    index = xp.where(between, xp.clip(index, 0, xp.round(gap / cell) - 1), index)
    return xp.where(step > 0, anchor + (index + 0.5) * cell, edges)


def _atom_cells(sample: Ordered, ties: Ties, grid: Any, share: Any) -> tuple[Any, Any]:
    """An atom on the lattice keeps its cell; any other gets a narrow one."""
    xp, step = sample.xp, ties.step
    at = xp.where(xp.isnan(ties.atoms), grid[0], ties.atoms)
    reach = sample.reach(at)
    gap = xp.minimum(sample.after(at + reach) - at, at - sample.before(at - reach))
    on_lattice = abs(gap - step) < 0.01 * step
    place = xp.clip(xp.interp(at, grid, share) - share[1] / 2, 0, 1 - share[1])
    usual = xp.interp(place + share[1], share, grid) - xp.interp(place, share, grid)
    half = xp.maximum(ATOM_WIDTH / 2 * usual, 4 * reach)
    cells = (
        xp.where(on_lattice, _snap(sample, at + side * step / 2, step), at + side * half)
        for side in (-1, 1)
    )
    low, high = (xp.where(xp.isnan(ties.atoms), np.nan, edge) for edge in cells)
    return low, high


def _ends(sample: Ordered, step: Any, support: Any, periodic: bool) -> tuple[Any, Any]:
    xp = sample.xp
    ends = sample.ends + np.array([-0.5, 0.5]) * step
    near = (ends[1] - ends[0]) * (NEAR_BOUND[0] + NEAR_BOUND[1] / sample.total)
    start, stop = xp.where(periodic | (abs(support - ends) <= near), support, ends)
    return xp.maximum(start, support[0]), xp.minimum(stop, support[1])


def distinct_edges(xp: Any, edges: Any) -> tuple[Any, Any]:
    """Sorted edges with the repeated ones moved to the end, and the number of bins."""
    edges = xp.sort(edges)
    keep = xp.diff(edges, prepend=-np.inf) > ROUNDING / 4 * abs(edges)
    bins, kept = keep.sum() - 1, xp.sort(xp.where(keep, edges, edges[-1]))
    return xp.where(xp.arange(len(edges)) < bins, kept, edges[-1]), bins


def _join_seam(xp: Any, binned: Binned, lattice: Any) -> Binned:
    """On a circle the first and last bins are two parts of one lattice cell."""
    index = xp.arange(len(binned.counts))
    seam = lattice & ((index == 0) | (index == binned.bins - 1))
    width = xp.where(seam, binned.widths[0], 0.0)
    shared = (binned.counts * seam).sum() * width / xp.where(lattice, width.sum(), 1.0)
    exact = binned.exact | (seam & (binned.exact & seam).any())
    return binned._replace(counts=xp.where(seam, shared, binned.counts), exact=exact)


def adaptive_histogram(
    sample: Ordered, support: Any, slots: int, heaping: bool, periodic: bool
) -> Binned:
    """The sample's histogram on bins of its own."""
    xp, ties = sample.xp, find_ties(sample, heaping)
    start, stop = _ends(sample, ties.step, support, periodic)
    # An odd number keeps the middle edge off a lattice point, where it would have to take a side.
    wanted = xp.minimum(adaptive_slots(xp, sample.total), slots) - 1
    wanted -= 2 * xp.isfinite(ties.atoms).sum()
    share = xp.minimum(np.arange(slots) / wanted, 1.0)
    if periodic:
        grid = start + (stop - start) * share
    else:
        scales = find_scales(sample, ties.ordinary, start, stop)
        grid = scales.grid(share, sample.total)

    low, high = _atom_cells(sample, ties, grid, share)
    # An atom at an end of the sample is where the sample stops, whatever the lattice.
    at_end = abs(ties.atoms[:, None] - sample.ends) <= sample.reach(sample.ends)
    outer = xp.where(at_end, xp.stack([low, high], 1), 0.0).sum(0)
    ends = xp.stack([start, stop])
    start, stop = xp.clip(xp.where(at_end.any(0) & (ends != support), outer, ends), *support)
    grid = xp.where(share == 0, start, xp.where(share == 1, stop, _snap(sample, grid, ties.step)))
    grid = xp.where(
        ((grid[:, None] > low) & (grid[:, None] < high)).any(1) & (share < 1), start, grid
    )
    edges = xp.concatenate([grid, low, high])
    edges, bins = distinct_edges(xp, xp.clip(xp.where(xp.isnan(edges), start, edges), start, stop))
    edges = edges[: slots + 1]

    # A value on an edge is shared between its two bins, so that a change of sign changes nothing.
    below = sample.below(edges - sample.reach(edges)) + sample.near(edges) / 2
    below = xp.clip(below + unheaping(sample, ties, edges), 0.0, sample.total)
    below = xp.where(edges >= stop, sample.total, xp.where(edges <= start, 0.0, below))
    counts = xp.maximum(xp.diff(below), 0.0)
    centres, index = (edges[1:] + edges[:-1])[:, None] / 2, xp.arange(slots)
    exact = ((centres > low) & (centres < high)).any(1) & (index < bins)
    widths = unit_widths(
        xp, xp.diff(edges) if periodic else scales.widths(edges, ~exact & (index < bins)), bins
    )

    # The extremes were picked for being extreme. They pay for the tails, and so do not lift the
    # curve's ends. One that recurs says that little lies beyond it.
    extreme = xp.maximum(sample.near(sample.ends), 1e-12)
    tails = open_ends(xp, edges, support) * xp.minimum(extreme, 1 / extreme) / (sample.total + 1)
    binned = Binned(edges, counts, widths, exact, bins, tails, xp.ones(()))
    if periodic:
        binned = _join_seam(xp, binned, ties.step > 0)
    return _settled(sample, binned, ties, heaping)


def _settled(sample: Ordered, binned: Binned, ties: Ties, heaping: bool) -> Binned:
    """Takes the tails out of the counts, allows for dispersion and adds the prior count."""
    xp, index = sample.xp, sample.xp.arange(len(binned.counts))
    exposure = binned.widths[1] * ~binned.exact
    factor = dispersion(xp, binned.counts, exposure, ties.repeats) if heaping else xp.ones(())
    taken = (index == 0) * binned.tails[0] + (index == binned.bins - 1) * binned.tails[1]
    counts = xp.maximum(binned.counts - taken * sample.total, 0.0) / factor
    empty = (exposure * (binned.counts == 0)).sum() > 0
    counts += PRIOR_COUNT * empty * exposure / binned.bins
    few = ((exposure > 0).sum() < FEWEST_SMOOTHED) & (index < binned.bins)
    return binned._replace(counts=counts, exact=binned.exact | few, dispersion=factor)
