"""Puts a given table on a lattice. Its own cells are merged where they are many, and never cut."""

import numpy as np

from htf_jax._arrays import Rows, namespace
from htf_jax._binning.binned import SIDES, Binned, Domain, ends_of
from htf_jax._joint.cells import Lattice, Tables, subdivided
from htf_jax._joint.chart import Axis, Chart, Shear, Strips, limits_on
from htf_jax._joint.spline import Spline
from htf_jax._joint.tabulate import FOLLOWING_CELLS, THINNEST_STRIP, Table
from htf_jax._rowwise import clip, halves, interpolate, preceded, steps

TABLE_CELLS = 48  # the most along an axis
FEWEST_CELLS = 4  # what a third difference spans; only an axis with fewer is cut

Margin = tuple[Binned, Domain]


def _merged_axis(binned: Binned, domain: Domain, by_index: bool) -> tuple[Axis, Rows, Rows]:
    """One axis's maps, its new edges, and where those lie among the old."""
    xp, bins, index = namespace(binned.counts), binned.slots, np.arange(binned.slots + 1.0)
    index = index + 0 * binned.edges
    if bins > TABLE_CELLS:
        need, own = xp.cumsum(preceded(0, xp.sqrt(binned.counts)), 1), index[:, : TABLE_CELLS + 1]
        place = FOLLOWING_CELLS * need / need[:, -1:] + (1 - FOLLOWING_CELLS) * index / bins
        kept = own + xp.round(
            interpolate(own / TABLE_CELLS, place, index) * (1 - TABLE_CELLS / bins)
        )
    else:
        kept = subdivided(index, -(-FEWEST_CELLS // bins))
    knots = interpolate(kept, index, binned.edges)
    edges = kept / bins if by_index else (knots - knots[:, :1]) / steps(ends_of(knots))
    scale, ends = Spline(knots, edges), ends_of(edges)
    limits, outer = limits_on(scale, domain.support), np.array([0, -1])
    # A strip holds about one observation, at the height of the cell beside it.
    beside = steps(edges)[:, outer] / (binned.counts[:, outer] + 2)
    widths = xp.maximum(beside * (limits != ends), THINNEST_STRIP)
    low, high = halves(ends + SIDES * widths)
    return Axis(scale, limits, Strips(ends, widths)), xp.hstack([low, edges[:, 1:-1], high]), kept


def merge_counts(counts: Tables, margins: list[Margin], by_index: bool) -> Table:
    """The table on its lattice. `by_index` takes its own cells to be equally wide."""
    axes, edges, kept = zip(*(_merged_axis(*margin, by_index) for margin in margins), strict=True)
    for places in kept:
        below = clip(places[..., None] - np.arange(counts.shape[1]), 0.0, 1.0)
        counts = ((below[:, 1:] - below[:, :-1]) @ counts).swapaxes(1, 2)
    flat = namespace(counts).zeros((len(counts), 3))
    chart = Chart(flat[:, :1] > 0, axes[0], axes[1], Shear(flat, flat))
    return Table(chart, Lattice(*edges), counts, None)
