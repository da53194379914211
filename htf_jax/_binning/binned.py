"""A histogram as the estimator receives it. Its tables are padded to a fixed number of slots."""

from typing import Any, NamedTuple

import numpy as np

# Slots come in powers of two, so that samples of many sizes share a few compiled solvers.
FEWEST_SLOTS, MOST_SLOTS = 128, 2048
THINNEST = 1e-9  # of a bin on a smoothing scale, where the mean is 1
WIDEST_TAIL = 1 / 3  # the mass beyond each of two points


class Binned(NamedTuple):
    """Slots past `bins` repeat the last edge, and have no count and no width."""

    edges: Any
    counts: Any  # effective: after weights and dispersion
    widths: Any  # (2, slots): on the plain scale and on the warped one, with mean 1
    exact: Any  # bins that keep their own count: atoms
    bins: Any
    tails: Any  # the mass beyond each end
    dispersion: Any


def paper_bins(xp: Any, size: Any) -> Any:
    """The paper's rule, 10·n^0.4."""
    return xp.round(10 * (1.0 * size) ** 0.4).astype(np.int64)


def slots_for(xp: Any, bins: Any) -> Any:
    """The power of two that holds `bins`, within the limits."""
    power = xp.ceil(xp.log2(xp.clip(1.0 * bins, FEWEST_SLOTS, MOST_SLOTS)) - 1e-9)
    return 2 ** power.astype(np.int64)


def unit_widths(xp: Any, widths: Any, bins: Any) -> Any:
    """Widths with mean 1 over the first `bins` slots, and 0 in the rest."""
    real = xp.arange(widths.shape[-1]) < bins
    widths = xp.where(real, widths, 0.0)
    widths = widths / widths.sum(-1, keepdims=True) * bins
    return xp.broadcast_to(xp.where(real, xp.maximum(widths, THINNEST), 0.0), (2, len(real)))


def open_ends(xp: Any, edges: Any, support: Any) -> Any:
    """Whether there is room for a tail below the first edge, and above the last."""
    return xp.stack([edges[0] > support[0], edges[-1] < support[1]])


def plain_histogram(xp: Any, edges: Any, counts: Any, bins: Any, support: Any) -> Binned:
    """Counts taken as they stand. A new value falls beyond an end with probability 1/(n + 1)."""
    tails = open_ends(xp, edges, support) * xp.minimum(1 / (counts.sum() + 1), WIDEST_TAIL)
    widths = unit_widths(xp, xp.diff(edges), bins)
    return Binned(edges, counts, widths, xp.zeros(len(counts), bool), bins, tails, xp.ones(()))


def padded(xp: Any, table: Any, size: int, value: Any) -> Any:
    """`table` cut or extended to `size` along its last axis."""
    extra = xp.full((*table.shape[:-1], max(size - table.shape[-1], 0)), value, table.dtype)
    return xp.concatenate([table[..., :size], extra], -1)


def for_solver(xp: Any, binned: Binned) -> Binned:
    """A concrete histogram in the fewest standard slots, whatever the shape of its batch."""
    if xp is not np:
        return binned
    slots = max(int(slots_for(np, binned.bins)), int(binned.bins))
    tables = {n: padded(np, getattr(binned, n), slots, 0) for n in ("counts", "widths", "exact")}
    return binned._replace(edges=padded(np, binned.edges, slots + 1, binned.edges[-1]), **tables)
