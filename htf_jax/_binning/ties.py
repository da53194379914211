"""What repeated values mean: a lattice, heaps of rounded values, atoms, or extra variance."""

from typing import Any, NamedTuple

import numpy as np

from htf_jax._binning.ordered import LEVELS, Ordered

MOST_ATOMS = 18  # the 16 heaviest values, and the two ends
RIVAL = 8  # an atom is measured against the next tie after this many, unless there are few values
ATOM_RATIO = 3.0  # an atom outweighs its neighbours and the other ties by this much
ATOM_LEAST = (5.0, 0.005)  # and holds this many values, and this share of the sample
# On a lattice the shortest gaps are all alike: exactly, or roughly where most values repeat.
EXACT_LATTICE, ROUGH_LATTICE = 0.99, 0.6
HEAP_RUN = 4  # evenly spaced heaps in a row; fewer could be atoms
HEAP_CELLS = 128  # on each side of the heaviest
HEAP_PHASES = np.arange(4) / 4  # lesser heaps lie at halves and quarters of the spacing
HEAP_WINDOW = 1 / 128  # of the heaps' spacing, where there is no lattice
ALTERNATING = 1.4  # heaps at tens this much above those at fives were rounded to tens
CHI_SQUARED_MEDIAN = 0.455
MOST_ABOVE_MEDIAN = 1.5  # roughness that only a few bins show is real shape, as in a sawtooth
FEWEST_ROUGH_BINS = 16  # with fewer, roughness cannot be told from shape


class Ties(NamedTuple):
    """The pattern of a sample's repeated values."""

    step: Any  # of the lattice, or 0
    atoms: Any  # NaN where there is none
    heap: Any  # one of the heaps
    spacing: Any  # of the heaps, or 0
    repeats: Any  # how often a typical value occurs, atoms aside
    ordinary: Any  # which probes are not atoms


def _lattice_step(sample: Ordered, probes: Any, counts: Any, distinct: Any) -> Any:
    xp, reach = sample.xp, sample.reach(probes)
    gaps = xp.stack([sample.after(probes + reach) - probes, probes - sample.before(probes - reach)])
    gaps = xp.sort(xp.where(distinct, gaps, np.inf).ravel())
    number = xp.isfinite(gaps).sum()
    short, usual = gaps[number // 50], gaps[number * 3 // 10]
    repeated = (distinct & (counts > 1.5)).sum() > xp.maximum(distinct.sum() / 2, 2)
    # Few gaps can be alike by chance, but then they are few enough to be taken at their word.
    alike = short >= xp.where(repeated, ROUGH_LATTICE, EXACT_LATTICE) * usual
    enough = (number > 6) | (short * (number // 2) >= EXACT_LATTICE * xp.diff(sample.ends)[0])
    return xp.where(alike & (enough | repeated) & (usual < np.inf), usual, 0.0)


def _with_neighbours(sample: Ordered, at: Any, width: Any) -> Any:
    """The counts in three adjacent windows about each point."""
    return (sample.near(at + side * width, width * 0.499) for side in (-1, 0, 1))


def _within(sample: Ordered, at: Any, margin: Any) -> Any:
    """Values at the sample's ends are never heaps: limits collect values for other reasons."""
    return (at > sample.ends[0] + margin) & (at < sample.ends[1] - margin)


def _heap_spacing(sample: Ordered, heap: Any, others: Any, step: Any) -> Any:
    """The distance from `heap` to one of the `others` at which heaps recur best, or 0."""
    xp, spacings = sample.xp, abs(others - heap)[:, None]
    at = heap + spacings * np.arange(-16, 17)
    left, here, right = _with_neighbours(sample, at, xp.maximum(step, HEAP_WINDOW * spacings))
    excess = xp.maximum(here - xp.maximum(left, right) - 2 * xp.sqrt(here), 0.0)
    excess *= (spacings > 1.5 * step) & _within(sample, at, HEAP_WINDOW * spacings)
    runs = xp.stack([excess[:, i : i + 34 - HEAP_RUN] for i in range(HEAP_RUN)]).min(0).sum(1)
    best = xp.argsort(-runs)[0]
    even, odd = excess[best, ::2].sum(), excess[best, 1::2].sum()
    double = xp.maximum(even, odd) > ALTERNATING * xp.minimum(even, odd)
    return xp.where(runs[best] > 0, spacings[best, 0] * (1 + double), 0.0)


def _atoms(sample: Ordered, heaviest: Any, rival: Any, step: Any, spacing: Any) -> Any:
    """Those of the heaviest values and the two ends that are atoms; NaN for the others."""
    xp, ends, inwards = sample.xp, sample.ends, np.array([1, -1])
    values = xp.concatenate([ends, heaviest])
    # Limits collect values, so an end need only outweigh the few values next to it.
    beside, at = [], ends
    for _ in range(3):
        at = at + inwards * sample.reach(at)
        at = xp.clip(xp.stack([sample.after(at[0]), sample.before(at[1])]), *ends)
        beside.append(sample.near(at) * (at != ends[::-1]))
    rival = xp.concatenate([xp.stack(beside).max(0), xp.full(len(heaviest), rival)])
    distance = xp.concatenate([step[None], spacing * (1 - HEAP_PHASES)])[:, None]
    reach = xp.maximum(step, HEAP_WINDOW * spacing) * 0.499
    for side in (-1, 1):
        rival = xp.maximum(
            rival, (sample.near(values + side * distance, reach) * (distance > reach)).max(0)
        )
    least = xp.maximum(ATOM_LEAST[0], ATOM_LEAST[1] * sample.total)
    # One heavy weight is not an atom: the value itself must recur.
    is_atom = sample._replace(cumulative=None).near(values) >= ATOM_LEAST[0]
    is_atom &= sample.near(values) >= xp.maximum(least, ATOM_RATIO * rival)
    tied = abs(values[:, None] - values) <= sample.reach(values)
    return xp.where(is_atom & ~(xp.tril(tied, -1) & is_atom).any(1), values, np.nan)


def find_ties(sample: Ordered, heaping: bool) -> Ties:
    """Reads the pattern from the probes."""
    xp, probes = sample.xp, sample.quantile(LEVELS)
    counts = sample.near(probes)
    distinct = xp.diff(probes, prepend=-np.inf) > sample.reach(probes)
    step = _lattice_step(sample, probes, counts, distinct)

    tied = sample.near(sample.ends).max() + counts.max() >= ATOM_LEAST[0]
    if xp is np and not tied:  # the usual case, and the rest would find nothing
        return Ties(
            step, np.full(MOST_ATOMS, np.nan), probes[0], 0 * step, counts.mean(), counts >= 0
        )

    weight = xp.where(distinct, counts, 0.0)
    heaviest = xp.argsort(-weight)[: MOST_ATOMS - 1]
    values, weight = probes[heaviest], weight[heaviest]
    heap = xp.where((values[0] <= sample.ends[0]) | (values[0] >= sample.ends[1]), *values[1::-1])
    spacing = _heap_spacing(sample, heap, values[: RIVAL + 1], step) * (tied & heaping)

    # A sample of a few values that all recur is discrete, and each is an atom.
    rival = xp.where((weight[-1] > 0) | (weight[RIVAL] < ATOM_LEAST[0]), weight[RIVAL], 0.0)
    atoms = _atoms(sample, values[:-1], rival, step, spacing)
    ordinary = ~(abs(probes[:, None] - atoms) <= sample.reach(probes)[:, None]).any(1)
    repeats = (counts * ordinary).sum() / xp.maximum(ordinary.sum(), 1)
    return Ties(step, atoms, heap, spacing, repeats, ordinary)


def unheaping(sample: Ordered, ties: Ties, edges: Any) -> Any:
    """What to add to the count below each edge, to spread each heap over its rounding cell.

    Within a cell the spread count follows a monotone cubic, so that it leans towards the heavier
    neighbour.
    """
    xp, moved = sample.xp, 0.0
    if xp is np and ties.spacing == 0:
        return moved
    spacing = xp.where(ties.spacing > 0, ties.spacing, 1.0)
    width = xp.maximum(ties.step, HEAP_WINDOW * spacing)
    for phase in HEAP_PHASES:
        at = ties.heap + spacing * (np.arange(-HEAP_CELLS, HEAP_CELLS + 1) + phase)
        left, here, right = _with_neighbours(sample, at, width)
        inside = _within(sample, at, width / 2) & ~(abs(at[:, None] - ties.atoms) < width).any(1)
        excess = xp.where(inside, xp.maximum(here - (left + right) / 2, 0.0), 0.0)
        before, after = xp.pad(excess, (1, 0)), xp.pad(excess, (0, 1))
        slope = 2 * before * after / xp.maximum(before + after, 1e-30)
        place = xp.clip((edges - at[0]) / spacing + 0.5, 0, len(at) - 1e-9)
        cell = place.astype(np.int64)
        t = place - cell
        spread = excess[cell] * t**2 * (3 - 2 * t)
        spread += t * (1 - t) * (slope[cell] * (1 - t) - slope[cell + 1] * t)
        passed = xp.sign(xp.round((edges - at[cell]) / width, 4)) / 2 + 0.5
        moved += spread - excess[cell] * passed
    return xp.where(ties.spacing > 0, moved, 0.0)


def dispersion(xp: Any, counts: Any, exposure: Any, repeats: Any) -> Any:
    """How much more the counts vary than Poisson counts: both ties and roughness must say so."""
    stencil = (1, -4, 6, -4, 1)  # a fourth difference, which a smooth shape hardly moves
    if len(counts) < FEWEST_ROUGH_BINS or (xp is np and repeats <= 1):
        return xp.ones(())

    def window(values: Any) -> Any:
        return xp.stack([values[i : len(values) - 4 + i] for i in range(5)])

    a, x = window(exposure), window(counts)
    usable = (a > 0).all(0)
    factor = np.array(stencil)[:, None] * a.min(0) / xp.where(usable, a, 1.0) * usable
    squares, variance = (factor * x).sum(0) ** 2, (factor**2 * x).sum(0)
    ratio = squares / xp.maximum(variance, 1e-30)
    order = xp.argsort(ratio)
    passed = xp.cumsum(variance[order])
    median = ratio[order[xp.searchsorted(passed, passed[-1] / 2)]] / CHI_SQUARED_MEDIAN
    rough = xp.minimum(squares.sum() / xp.maximum(passed[-1], 1.0), MOST_ABOVE_MEDIAN * median)
    enough = usable.sum() + 4 >= FEWEST_ROUGH_BINS
    return xp.where(enough, xp.maximum(xp.minimum(rough, repeats), 1.0), 1.0)
