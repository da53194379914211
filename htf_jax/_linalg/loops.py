"""Loops and reductions in the forms that one kernel can hold; see `_runtime.xla`."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from htf_jax._arrays import Tree
from htf_jax._linalg.grid import Lanes, Table

Summands = tuple[Sequence[Array], Sequence[Array]]


def sweep(
    visit: Callable[[Tree, PyTree], PyTree], carry: Tree, rows: PyTree, over: PyTree, reverse: bool
) -> tuple[Tree, PyTree]:
    """`lax.scan`, with its stacked results written into the tables `over`."""
    bins = len(jax.tree.leaves(rows)[0])

    def body(loop: tuple[Array, Tree, PyTree]) -> tuple[Array, Tree, PyTree]:
        # The count runs upwards, or XLA would not know its end, and a GPU would wait at each bin.
        count, carry, tables = loop
        corner = bins - 1 - count if reverse else count, jnp.zeros_like(count)

        def read(table: Table) -> Lanes:
            row = lax.dynamic_slice(
                table, corner, (1, table.shape[1]), allow_negative_indices=False
            )
            return lax.squeeze(row, (0,))

        def write(table: Table, row: Lanes) -> Table:
            # XLA copies a row one number at a time, but computes one in vectors. So add a zero.
            row = lax.broadcast(row + (count >> 30).astype(row.dtype), (1,))
            return lax.dynamic_update_slice(table, row, corner, allow_negative_indices=False)

        carry, found = visit(carry, jax.tree.map(read, rows))
        return count + 1, carry, jax.tree.map(write, tables, found)

    return lax.while_loop(lambda loop: loop[0] < bins, body, (jnp.int32(0), carry, over))[1:]


def zero_row(table: Table, dtype: DTypeLike | None = None) -> Lanes:
    """Zeros, typed as a row of `table`."""
    return lax.full_like(table, 0, dtype, shape=table.shape[1:])


def totals(terms: Callable[..., Summands], *tables: PyTree) -> list[Lanes]:
    """Over the bins, the sums and then the maxima from 0 of what `terms` makes of each row."""

    def add(totals: list[Lanes], rows: PyTree) -> tuple[list[Lanes], tuple[()]]:
        # Floats above 0 are in the order of their bits, and a 32-bit integer's maximum is quickest.
        # A maximum written as a selection would become a masked store, which is far slower.
        sums, peaks = terms(*rows)
        ranks = [x.view(jnp.int32) if x.dtype == jnp.float32 else x for x in peaks]
        joins = [lax.add] * len(sums) + [lax.max] * len(peaks)
        return [join(a, b) for join, a, b in zip(joins, totals, [*sums, *ranks], strict=True)], ()

    sums, peaks = terms(*tables)  # for their types alone
    ranks = [zero_row(x, jnp.int32 if x.dtype == jnp.float32 else None) for x in peaks]
    found = sweep(add, [*map(zero_row, sums), *ranks], tables, (), False)[0]
    return [total.view(x.dtype) for total, x in zip(found, [*sums, *peaks], strict=True)]


def across(join: Callable[[Array, Array], Array], lanes: Array) -> Array:
    """Joins all lanes by halving. A lane may be joined twice, so it is not for sums."""
    while (size := len(lanes)) > 1:
        lanes = join(
            lax.slice(lanes, (0,), ((size + 1) // 2,)), lax.slice(lanes, (size // 2,), (size,))
        )
    return lanes.reshape(())


def any_lane(flags: Array) -> Array:
    """`flags.any()`."""
    return across(lax.bitwise_or, flags)


def replace_lanes(flags: Array, make: Callable[[], Tree], tables: Tree) -> Tree:
    """`tables`, with `make()` in the flagged lanes, which is computed only if there are any."""

    def replace(tables: Tree) -> Tree:
        return jax.tree.map(lambda a, b: jnp.where(flags, a, b), make(), tables)

    return lax.cond(any_lane(flags), replace, lambda tables: tables, tables)
