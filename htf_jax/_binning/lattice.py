"""Rounded values: the step between them, which may vary along the axis, and their cells."""

import numpy as np

from htf_jax._arrays import Column, Rows, namespace
from htf_jax._binning.sorting import Sorted
from htf_jax._rowwise import Indices, clip, halves, possibly, preceded, resized, search, steps, take

# On a lattice the shortest gaps are all alike: exactly, or roughly where most values repeat.
EXACT_LATTICE, ROUGH_LATTICE = 0.99, 0.6
RECURRING = 5  # two neighbours that both recur, this often in all, lie a rounding step apart
COMMON, COMMON_COUNT = 100, 5  # a common value is at least one in this many, and occurs this often
COARSER = 1.25  # gaps this many times the lattice's step are a step of their own


def lattice_step(sample: Sorted, gaps: Rows, counts: Rows) -> Column:
    """The step, from the gaps beside distinct probes; `counts` is 0 where a probe is repeated."""
    xp = namespace(gaps)
    gaps, number = xp.sort(gaps), xp.isfinite(gaps).sum(1, keepdims=True)
    short, usual = take(gaps, number // 50), take(gaps, number * 3 // 10)
    if not possibly(short >= ROUGH_LATTICE * usual):
        return xp.zeros(usual.shape)
    repeated = ((counts > 1.5).sum(1) > xp.maximum((counts > 0).sum(1) / 2, 2))[:, None]
    alike = short >= xp.where(repeated, ROUGH_LATTICE, EXACT_LATTICE) * usual
    # Few gaps can be alike by chance, but then they are few enough to be taken at their word.
    enough = (number > 6) | (short * (number // 2) >= EXACT_LATTICE * steps(sample.ends))
    return xp.where(alike & (enough | repeated) & (usual < np.inf), usual, 0.0)


def local_step(sample: Sorted, rank: Indices, step: Column) -> Rows:
    """The rounding step in the gap below each rank, or 0. It divides the gap evenly.

    Where values recur, a gap is one step unless it is three times those beside it. That covers
    significant digits, narrow floats and brackets of unequal width.
    """
    xp, before, after = namespace(rank), sample.at(rank - 1), sample.at(rank)
    between, sides = xp.isfinite(after - before), xp.hstack([before, after])
    start, stop = sample.ranks(xp.where(xp.isfinite(sides), sides, sample.ends[:, :1]))
    first, last = halves(start)[0], halves(stop)[1]
    beside = before - sample.at(first - 1), sample.at(last) - after
    beside = xp.maximum(*(xp.where(xp.isfinite(gap), gap, 0.0) for gap in beside))
    recur = between & (xp.minimum(rank - first, last - rank) > 1) & (last - first >= RECURRING)
    size = xp.where(recur & (beside > COARSER * step), 2 * beside, step)
    gap = xp.where(between & (after > before), after - before, size)
    cells = xp.maximum(xp.round(gap / xp.where(size > 0, size, 1.0) - 1e-6), 1)
    return xp.where(size > 0, gap / cells, 0.0)


def beside_ties(sample: Sorted, edges: Rows, step: Column) -> Rows:
    """Sorted edges, with the outermost in each empty stretch moved up to a common value there.

    Otherwise that value's bin would run on into the stretch, as from a rating of 5 towards a 999.
    """
    xp, rank = namespace(edges), search(sample.values, edges)
    many = xp.maximum(sample.size // COMMON, COMMON_COUNT)
    before, after, new = sample.at(rank - 1), sample.at(rank), steps(preceded(-1, rank)) > 0
    first = new & (before - sample.at(rank - many) < step / 2)
    last = resized(new[:, 1:], new.shape[1], True) & (sample.at(rank + many - 1) - after < step / 2)
    return xp.where(first, before + step / 2, xp.where(last, after - step / 2, edges))


def snapped(sample: Sorted, edges: Rows, step: Column) -> Rows:
    """Edges moved halfway between rounded values.

    It works from the nearest values, so that rounding does not add up and the lattice need be only
    roughly even.
    """
    xp, rank = namespace(edges), search(sample.values, edges)
    before, after, own = sample.at(rank - 1), sample.at(rank), local_step(sample, rank, step)
    cell, anchor = xp.where(own > 0, own, 1.0), xp.where(xp.isfinite(before), before, after)
    index, gap = xp.floor((edges - anchor) / cell), after - before
    index = xp.where(xp.isfinite(gap), clip(index, 0, xp.round(gap / cell) - 1), index)
    return xp.where(own > 0, anchor + (index + 0.5) * cell, edges)
