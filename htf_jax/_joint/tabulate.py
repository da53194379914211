"""Counts pairs on a lattice whose cells are fine where the data are."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from htf_jax._arrays import Column, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import SIDES, ends_of
from htf_jax._binning.checking import Samples
from htf_jax._binning.sorting import sort_samples
from htf_jax._joint.axes import Pairs, Variable
from htf_jax._joint.cells import Lattice, Tables
from htf_jax._joint.chart import Axis, Chart, Strips, limits_on
from htf_jax._joint.spline import Spline
from htf_jax._joint.straighten import Proposal
from htf_jax._rowwise import Indices, add_up, clip, halves, interpolate, preceded, search, steps

SLICES = 24  # equally full slices of an axis, whose widths show where cells are needed
FOLLOWING_CELLS = 0.45  # the share of the cells that is placed by the square root of the density
EVENINGS = 2  # rounds that make neighbouring cells more alike
# A tail's strip is STRIP times as wide as the OUTERMOST observations lie apart.
OUTERMOST, STRIP = 4.5, 0.6
NEAR_BOUND = 6.0  # in strips: the lattice runs out to a bound this near
THINNEST_STRIP = 1e-6  # of the range


class Table(NamedTuple):
    """Counts on a lattice, in some coordinates."""

    chart: Chart
    lattice: Lattice
    counts: Tables
    variances: Tables | None  # of weighted counts


def _graded(cuts: Rows, cells: int) -> Rows:
    """Edges from the first cut to the last, given cuts that hold equal masses between them."""
    xp, even = namespace(cuts), (cuts - cuts[:, :1]) / steps(ends_of(cuts))
    need = xp.cumsum(preceded(0, xp.sqrt(xp.maximum(steps(even), 0.0))), 1)
    place = FOLLOWING_CELLS * need / need[:, -1:] + (1 - FOLLOWING_CELLS) * even
    edges = interpolate(np.arange(cells + 1) / cells + 0 * cuts[:, :1], place, cuts)
    for _ in range(EVENINGS):
        inner = (edges[:, :-2] + 2 * edges[:, 1:-1] + edges[:, 2:]) / 4
        edges = xp.hstack([cuts[:, :1], inner, cuts[:, -1:]])
    return edges


def _axis_edges(t: Rows, weights: Rows | None, limits: Pair, cells: int) -> tuple[Strips, Rows]:
    """The strips beyond the extremes of t, and the edges between their outer sides."""
    xp, zero = namespace(t), 0 * t[:, 0]
    free = Samples(t, zero, zero[:, None] + SIDES * np.inf, zero, weights)
    sample, ((_, origin, scale, _), *_) = sort_samples(free, False, False)
    slices = clip(xp.floor(sample.total / 16), 1, SLICES)
    outer = 0.5 + SIDES * (0.5 - xp.minimum(OUTERMOST / sample.total, 0.45))
    levels = xp.hstack([outer, xp.minimum(np.arange(SLICES + 1) / slices, 1)])
    found = origin[:, None] + scale[:, None] * xp.hstack([sample.ends, sample.quantile(levels)])
    ends, inner, cuts = found[:, :2], found[:, 2:4], found[:, 4:]
    widths = xp.maximum(STRIP * abs(ends - inner), THINNEST_STRIP * steps(ends))
    ends = xp.where(SIDES * (limits - ends) < NEAR_BOUND * widths, limits, ends)
    low, high = halves(ends + SIDES * widths)
    cuts = xp.where(levels[:, 2:] == 0, low, xp.where(levels[:, 2:] == 1, high, cuts))
    return Strips(ends, widths), _graded(clip(cuts, low, high), cells)


def _either(flag: Column, table: Float[NdArray, "rows 2 length"]) -> Rows:
    return namespace(table).where(flag == 1, table[:, 1], table[:, 0])


def on_scales(pairs: Pairs, proposal: Proposal) -> tuple[Rows, Rows, Rows]:
    """Each pair's first and second value on the proposal's scales, and the log of the Jacobian."""
    xp, (x_scale, y_scale, swapped) = namespace(pairs.weights), proposal.layout.T[..., None]
    x, y = _either(x_scale, pairs.x.values), _either(y_scale, pairs.y.values)
    slopes = _either(x_scale, pairs.x.log_slopes) + _either(y_scale, pairs.y.log_slopes)
    return xp.where(swapped, y, x), xp.where(swapped, x, y), slopes


def _scale(variable: Variable, warped: Column) -> tuple[Spline, Pair]:
    scale = Spline(variable.knots, _either(warped, variable.scales))
    return scale, limits_on(scale, variable.reach)


def count_pairs(pairs: Pairs, proposal: Proposal, cells: int, weighted: bool) -> Table:
    """The table of the pairs, in the proposed coordinates."""
    xp, weights, swapped = namespace(pairs.weights), pairs.weights, proposal.layout[:, 2:] == 1
    x, y = _scale(pairs.x, proposal.layout[:, :1]), _scale(pairs.y, proposal.layout[:, 1:2])
    along, across = jax.tree.map(partial(xp.where, swapped), (y, x), (x, y))
    first, second, _ = on_scales(pairs, proposal)
    mean, log_spread = proposal.shear.at(first)
    low, high, residual = ((t - mean) * xp.exp(-log_spread) for t in (*halves(across[1]), second))

    def divided(t: Rows, limits: Pair) -> tuple[Strips, Rows, Indices]:
        present = xp.where(weights > 0, t, np.nan)
        strips, edges = _axis_edges(present, weights if weighted else None, limits, cells)
        return strips, edges, clip(search(edges, t) - 1, 0, cells - 1)

    row_strips, rows, i = divided(first, along[1])
    column_strips, columns, j = divided(residual, xp.stack([low.min(1), high.max(1)], 1))

    def totals(amounts: Rows) -> Tables:
        return add_up(i * cells + j, amounts, cells**2).reshape(-1, cells, cells)

    axes = Axis._make([*along, row_strips]), Axis._make([*across, column_strips])
    chart = Chart(swapped, *axes, proposal.shear)
    variances = totals(weights**2) if weighted else None
    return Table(chart, Lattice(rows, columns), totals(weights), variances)


def coarsened(table: Table) -> Table:
    """The table with half as many cells a side, unless it has few."""
    xp, edges, tables = namespace(table.counts), [], [table.counts, table.variances]
    for own in table.lattice:
        cells = own.shape[1] - 1
        kept = np.linspace(0, cells, min(cells, max(cells // 2, 12)) + 1).round().astype(int)
        merge = xp.asarray(np.diff(1.0 * (np.arange(cells) < kept[:, None]), axis=0))
        tables = [t if t is None else (merge @ t).swapaxes(1, 2) for t in tables]
        edges.append(own[:, kept])
    return Table._make([table.chart, Lattice(*edges), *tables])
