"""What repeated values mean: a lattice, heaps of rounded values, or atoms."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from htf_jax._arrays import Column, NdArray, Pair, Rows, namespace
from htf_jax._binning.heaps import HEAP_PHASES, Heaps, find_heaps
from htf_jax._binning.lattice import lattice_step, local_step
from htf_jax._binning.sorting import Sorted, even_levels
from htf_jax._rowwise import (
    Indices,
    clip,
    halves,
    only_where,
    preceded,
    repeated,
    resized,
    steps,
    take,
)

PROBES = 256  # evenly spaced quantiles; they meet every value that holds 0.4% of the sample
MOST_ATOMS = 18  # the 16 heaviest values, and the two ends
BACKGROUND_RANK = 8  # the tie after this many heavier ones shows how heavy an ordinary tie is
ATOM_RATIO = 3.0  # an atom outweighs that tie, and its own neighbours, by this much
ATOM_COUNT, ATOM_SHARE = 5.0, 0.005  # and holds this many values, and this share of the sample
# A bound cuts a lattice cell in half, so a value there need only match its neighbour.
ON_BOUND_RATIO = 0.75
MOST_CELLS = 128  # of a lattice, if the fewest bins are to give each its own
# One weighted value is an atom if it holds this share, and outweighs that tie by this much.
DOMINANT_SHARE, DOMINANT_RATIO = 0.1, 30.0


class Ties(NamedTuple):
    """The pattern of each sample's repeated values."""

    step: Column  # of the lattice, or 0
    atoms: Float[NdArray, "rows atoms"]  # NaN where there is none
    heaps: Heaps
    repeats: Column  # how often a typical value occurs, atoms aside
    probes: Rows
    ordinary: Bool[NdArray, "rows probes"]  # which probes are not atoms


def _beside_ends(sample: Sorted, start: Indices, stop: Indices) -> Pair:
    """The mean count of the three values next to each end, from the ranks of the ends."""
    xp, ends = namespace(sample.values), sample.ends

    def further(state: tuple[Indices, Indices, Pair]) -> tuple[Indices, Indices, Pair]:
        start, stop, total = state
        at = sample.at(xp.where(np.array([True, False]), stop, start - 1))
        start, stop = sample.ranks(at := clip(at, *halves(ends)))
        return start, stop, total + sample.count_between(start, stop) * (at != ends[:, ::-1])

    return repeated(further, (start, stop, 0 * ends), 3)[2] / 3


def _neighbours(sample: Sorted, values: Rows, ranks: tuple[Indices, Indices], ties: Ties) -> Rows:
    """The heaviest count in the lattice cells and the heaps next to each value."""
    xp, step = namespace(values), ties.step
    below, above = halves(local_step(sample, xp.hstack(ranks), step) * (step > 0))
    phases = np.r_[-HEAP_PHASES:0, 1 : HEAP_PHASES + 1][:, None] / HEAP_PHASES
    heaps = ties.heaps.spacing[..., None] * phases + 0 * values[:, None]
    distance = xp.concatenate([-below[:, None], above[:, None], heaps], 1)
    radius = 0.499 * ties.heaps.width(step)[:, :, None]
    apart = abs(distance) > xp.maximum(radius, 2 * sample.tolerance(values)[:, None])
    return (sample.count_near(values[:, None] + distance, radius) * apart).max(1)


def find_atoms(sample: Sorted, heaviest: Rows, ordinary: Column, ties: Ties, support: Pair) -> Rows:
    """Those of the heaviest values and the two ends that are atoms; NaN for the others."""
    xp = namespace(heaviest)
    values = xp.concatenate([sample.ends, heaviest], 1)
    start, stop = sample.ranks(values)
    count = sample.count_between(start, stop)
    # On a lattice a few common values are smoothed as usual, unless the range has no bin for each
    # cell, as when ratings from 1 to 5 have a code of 999 among them.
    discrete = (ordinary == 0) & (steps(sample.ends) > MOST_CELLS * ties.step) & (ties.step > 0)
    neighbours = _neighbours(sample, values, (start, stop), ties)
    # Limits collect values, so an end need only outweigh the few values next to it. Among heaps,
    # the neighbouring ones are the measure.
    inner = ordinary * (ties.heaps.spacing == 0) + 0 * heaviest
    outer = _beside_ends(sample, start[:, :2], stop[:, :2])
    least = ATOM_RATIO * xp.maximum(xp.concatenate([outer, inner], 1), neighbours)
    on_bound = resized((sample.ends == support) & (ties.step > 0), values.shape[1], False)
    least = xp.where(on_bound, ON_BOUND_RATIO * neighbours + 2 * xp.sqrt(count), least)
    least *= ~discrete
    recurs = xp.minimum(stop - start, count) >= ATOM_COUNT
    is_atom = recurs & (count >= xp.maximum(least, ATOM_SHARE * sample.total))
    is_atom |= (
        (ordinary > 0)
        & (count >= xp.maximum(DOMINANT_SHARE * sample.total, DOMINANT_RATIO * ordinary))
        & (stop - start < ATOM_COUNT)
    )
    same = xp.abs(values[:, :, None] - values[:, None]) <= sample.tolerance(values)[:, None]
    return xp.where(is_atom & ~(xp.tril(same, -1) & is_atom[:, None]).any(2), values, np.nan)


def _heaps_and_atoms(
    heaping: bool, sample: Sorted, ties: Ties, sizes: Rows, own: Rows, support: Pair
) -> Ties:
    xp, probes = namespace(own), ties.probes
    heaviest = xp.argsort(-own, stable=True)[:, : MOST_ATOMS - 1]
    values, own = take(probes, heaviest), take(own, heaviest)
    if heaping:
        ties = ties._replace(heaps=find_heaps(sample, values[:, : BACKGROUND_RANK + 1], ties.step))
    # A sample of a few values that all recur is discrete, and each is an atom.
    background = own[:, BACKGROUND_RANK, None]
    background = xp.where((own[:, -1:] > 0) | (background < ATOM_COUNT), background, 0.0)
    atoms = find_atoms(sample, values[:, :-1], background, ties, support)
    ordinary = ~(
        xp.abs(probes[:, None] - atoms[..., None]) <= sample.tolerance(probes)[:, None]
    ).any(1)
    repeats = (sizes * ordinary).sum(1) / xp.maximum(ordinary.sum(1), 1)
    return ties._replace(atoms=atoms, repeats=repeats[:, None], ordinary=ordinary)


def find_ties(sample: Sorted, support: Pair, heaping: bool) -> Ties:
    """Reads the pattern from evenly spaced quantiles."""
    xp, probes = namespace(sample.values), sample.quantile(even_levels(PROBES))
    start, stop = sample.ranks(xp.concatenate([sample.ends, probes], 1))
    sizes, counts = 1.0 * (stop - start), sample.count_between(start, stop)[:, 2:]
    tied = sizes[:, :2].max(1) + sizes[:, 2:].max(1) >= ATOM_COUNT
    start, stop, sizes = start[:, 2:], stop[:, 2:], sizes[:, 2:]
    own = counts * (steps(preceded(-1, start)) > 0)  # each value's count, once
    gaps, first = (sample.at(stop) - probes, probes - sample.at(start - 1)), own > 0
    beside = xp.concatenate([xp.where(first, gap, np.inf) for gap in gaps], 1)
    none = 0 * (step := lattice_step(sample, beside, sizes * first))

    atoms, repeats = xp.full((len(step), MOST_ATOMS), np.nan), sizes.sum(1, keepdims=True) / PROBES
    plain = Ties(step, atoms, Heaps(none, none), repeats, probes, counts >= 0)
    if sample.cumulative is not None:
        tied |= counts.max(1) >= DOMINANT_SHARE * sample.total[:, 0]
    return only_where(
        tied, partial(_heaps_and_atoms, heaping), (sample, plain, sizes, own, support), plain
    )
