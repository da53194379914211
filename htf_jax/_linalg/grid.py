"""Differences in the solvers' layout: bins on the first axis, histograms ("lanes") on the last.

Differences are stored one per bin; those that would reach past the last bin are zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from htf_jax._arrays import NdArray

Table = Float[Array, "bins lanes"]
Lanes = Float[Array, " lanes"]


class Grid(NamedTuple):
    """Where the bins lie, and the order of difference that each lane penalises.

    The state at a bin is (θ, Δθ, …, Δᵏθ). A lane of lower degree than k uses only the top of the
    state, so that lanes of different degrees share one compiled program.
    """

    order: int
    spacing: tuple[Table, ...] | None  # the step from state i + 1 to state i; None if all are 1
    idle: Int[Array, " lanes"] | None  # how many of the lowest states each lane leaves unused
    entry: tuple[Lanes, ...] | None = None  # 1 at the next state, which is θ, and 0 at the others


def _ahead(table: Table, rows: int = 1) -> Table:
    """Later rows, wrapping round. Padding or `roll` would branch, and so not be vectorised."""
    index = lax.rem(lax.iota(jnp.int32, len(table)) + rows % len(table), jnp.int32(len(table)))
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def make_grid(
    order: int, shape: tuple[int, ...], gaps: Table | None, degree: NdArray | None
) -> Grid:
    """The grid of `order` for tables of `shape`. `degree` lowers k lane by lane.

    `gaps` holds the distance from each bin to the next, and 1 after the last.
    """
    if gaps is None and degree is None:
        return Grid(order, None, None)
    gaps = jnp.ones(shape) if gaps is None else gaps
    means = [sum((_ahead(gaps, i) for i in range(1, n)), gaps) / n for n in range(1, order)]
    if degree is None:
        return Grid(order, tuple(means), None)
    idle = order - 1 - degree
    spacing = (
        sum(jnp.where(idle == i - n, means[n], 0.0) for n in range(i + 1)) for i in range(order - 1)
    )
    entry = tuple(jnp.asarray((idle == i).astype(np.float32)) for i in range(order))
    return Grid(order, tuple(map(jnp.asarray, spacing)), jnp.asarray(idle), entry)


def has_difference(grid: Grid, bins: int) -> Bool[Array, "bins lanes"]:
    """Which rows hold a real difference."""
    order = grid.order if grid.idle is None else grid.order - grid.idle
    return jnp.arange(bins)[:, None] < bins - order


def _stages(grid: Grid, table: Table, transpose: bool) -> Table:
    for i in reversed(range(grid.order)) if transpose else range(grid.order):
        gap: Array | float = 1.0
        if grid.spacing is not None and i < grid.order - 1:
            gap = jnp.where(grid.spacing[i] == 0, 1.0, grid.spacing[i])
        if transpose:
            stepped = _ahead(table / gap, -1) - table / gap
        else:
            stepped = (_ahead(table) - table) / gap
        table = stepped if grid.idle is None else jnp.where(i >= grid.idle, stepped, table)
    return table


def differences(grid: Grid, theta: Table) -> Table:
    """Δθ."""
    return jnp.where(has_difference(grid, len(theta)), _stages(grid, theta, False), 0.0)


def spread(grid: Grid, dual: Table) -> Table:
    """Δᵀv."""
    return _stages(grid, jnp.where(has_difference(grid, len(dual)), dual, 0.0), True)


def _alternating(size: Table) -> Table:
    return size * (1 - 2 * (jnp.arange(len(size))[:, None] % 2))


def difference_bound(grid: Grid, size: Table) -> Table:
    """|Δ|·size, the scale of the rounding error in Δθ where |θ| ≤ size."""
    return jnp.abs(differences(grid, _alternating(size)))


def spread_bound(grid: Grid, size: Table) -> Table:
    """|Δ|ᵀ·size, the scale of the rounding error in Δᵀv where |v| ≤ size."""
    return jnp.abs(spread(grid, _alternating(size)))
