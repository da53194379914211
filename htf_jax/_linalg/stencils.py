"""Third differences on a lattice, and the linear system that they lead to.

The operator D takes a table θ to its four third differences at each cell, (Δxxx, √3·Δxxy, √3·Δxyy,
Δyyy)θ. Each is a product Xₐ·θ·Yₐᵀ of differences along the two axes. The system

    (diag(rate) + DᵀWD)·step = residual,

with a 4×4 matrix W for each cell, couples cells up to three rows apart. Taking three rows to a
block makes it block tridiagonal, so it is solved by a short run of small Cholesky factors.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

ORDER = 3
SPAN = ORDER + 1  # the cells that a difference covers, and the number of differences

Table = Float[Array, "rows columns"]
Differences = Float[Array, "4 rows columns"]
Weights = Float[Array, "4 4 rows columns"]


def _along(centres: Float[Array, " cells"]) -> Float[Array, "4 cells cells"]:
    """Divided differences of order 0 to 3. Row c lies within cells c − 1 to c + 2, or is zero."""
    found = [matrix := jnp.eye(len(centres), dtype=centres.dtype)]
    for m in range(1, SPAN):
        matrix = m * jnp.diff(matrix, axis=0) / (centres[m:] - centres[:-m])[:, None]
        found.append(jnp.pad(matrix, ((m // 2, m - m // 2), (0, 0))))
    return jnp.stack(found)


def _products(matrices: Float[Array, "4 cells cells"], offsets: range) -> Array:
    """[i, s, (a, b), p] is Mₐ[c, i]·M_b[c, i + p], for each row c = i − 2 + s that holds cell i."""
    cell = np.arange(matrices.shape[1])[:, None, None] + ORDER
    padded = jnp.pad(matrices, ((0, 0), (ORDER, ORDER), (ORDER, ORDER)))
    row = cell - 2 + np.arange(SPAN)[:, None]
    found = padded[:, None, row, cell] * padded[None, :, row, cell + np.array(offsets)]
    return found.reshape(SPAN**2, *found.shape[2:]).transpose(1, 2, 0, 3)


def _windows(table: Array) -> list[Array]:
    """The table, moved along its first axis so that each cell meets those four rows."""
    padded = jnp.pad(table, ((2, 1), (0, 0), (0, 0)))
    return [padded[s : s + len(table)] for s in range(SPAN)]


class Stencil(NamedTuple):
    """D, for cells at given centres."""

    x: Float[Array, "4 rows rows"]
    y: Float[Array, "4 columns columns"]
    x_products: Array
    y_products: Array

    @classmethod
    def at(cls, x: Float[Array, " rows"], y: Float[Array, " columns"]) -> "Stencil":
        sizes = np.sqrt([math.comb(ORDER, a) for a in range(SPAN)]).astype(x.dtype)
        x, y = _along(x)[::-1] * sizes[:, None, None], _along(y)
        return cls(x, y, _products(x, range(SPAN)), _products(y, range(-ORDER, SPAN)))

    def apply(self, theta: Table) -> Differences:
        return self.x @ theta @ self.y.mT

    def transpose(self, dual: Differences) -> Table:
        return (self.x.mT @ dual @ self.y).sum(0)

    def band(self, rate: Table, weights: Weights) -> Float[Array, "columns 7 rows 4"]:
        """The system's entries: [j, q, i, p] couples cell (i, j) with (i + p, j + q − 3)."""
        rows, columns = rate.shape
        moved = _windows(weights.reshape(SPAN**2, rows, columns).swapaxes(0, 1))
        half = sum(w[..., None] * self.x_products[:, s, :, None] for s, w in enumerate(moved))
        half = jnp.transpose(half, (2, 1, 0, 3)).reshape(columns, SPAN**2, rows * SPAN)
        products = self.y_products.reshape(columns, SPAN**3, -1)
        found = products.mT @ jnp.concatenate(_windows(half), 1)
        return found.reshape(columns, -1, rows, SPAN).at[:, ORDER, :, 0].add(rate.T)


def _block_places(columns: int) -> np.ndarray:
    """Where a block's own matrix, and that which couples it to the next, lie in its band."""
    row, column = np.divmod(np.arange(2 * ORDER * columns), columns)
    own = slice(ORDER * columns)
    p, q = row[:, None] - row[own], column[:, None] - column[own] + ORDER
    place = ((column[own] * (2 * ORDER + 1) + q) * ORDER + row[own]) * SPAN + p
    inside = (p >= 0) & (p <= ORDER) & (q >= 0) & (q <= 2 * ORDER)
    return np.where(inside, place + 1, 0).astype(np.int32)


def solve_band(
    band: Float[Array, "columns 7 rows 4"], sides: Float[Array, "sides rows columns"]
) -> tuple[Table, Float[Array, " sides"]]:
    """H⁻¹·s for the first of the sides, and sᵀ·H⁻¹·s for each."""
    count, rows, columns = sides.shape
    spare, size, places = -rows % ORDER, ORDER * columns, _block_places(columns)
    band = jnp.pad(band, ((0, 0), (0, 0), (0, spare), (0, 0))).at[:, ORDER, rows:, 0].set(1)
    blocks = jnp.moveaxis(band.reshape(columns * (2 * ORDER + 1), -1, ORDER * SPAN), 1, 0)
    blocks = jnp.pad(blocks.reshape(len(blocks), -1), ((0, 0), (1, 0)))
    sides = jnp.pad(sides, ((0, 0), (0, spare), (0, 0))).reshape(count, -1, size).swapaxes(0, 1)

    def eliminate(before: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        entries = block[0].at[places].get(mode="promise_in_bounds")
        update = before @ before[:size].T
        factor = lax.linalg.cholesky(entries[:size] - update[:size], symmetrize_input=False)
        rest = jnp.concatenate([entries[size:], block[1] - update[size:]])
        rest = lax.linalg.triangular_solve(factor, rest, lower=True, transpose_a=True)
        return rest, (factor, rest)

    def substitute(after: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, rest = block
        side = rest[size : size + 1] - after @ rest[:size]
        return (lax.linalg.triangular_solve(factor, side, lower=True),) * 2

    start = jnp.zeros((size + count, size), sides.dtype)
    factors, rests = lax.scan(eliminate, start, (blocks, sides))[1]
    solution = lax.scan(substitute, start[:1], (factors, rests), reverse=True)[1]
    return solution.reshape(-1, columns)[:rows], (rests[:, size:] ** 2).sum((0, 2))
