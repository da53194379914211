"""The linear solve, swept from both ends at once: half the length, in twice the lanes.

A few problems cannot fill a CPU's vectors, but their halves can. Both halves start at a bin in the
middle and run outwards, the lower one in mirror image. They share the k + 1 bins that make up the
state there, and only the upper half holds those bins' data. Each backward pass ends with its own
half's cost of that state, so the sum of the two is the whole problem's. The forward passes are
then as usual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from htf_jax._linalg.grid import Lanes, Table
from htf_jax._linalg.loops import Summands
from htf_jax._linalg.recursions import NO_WEIGHT, Cost, State, Terms, pull
from htf_jax._linalg.sweeps import Elimination, Factors, Sweeps


@dataclass(frozen=True)
class Fold:
    """Moves tables of `bins` rows into the lanes of their two halves, upper first, and back.

    Entry j of a table belongs to bins j to j + `span`.
    """

    bins: int
    k: int
    degree: Int[np.ndarray, " lanes"]  # each lane's own, at most k

    @property
    def middle(self) -> int:
        return (self.bins - self.k) // 2

    def halves(
        self, table: Table, span: np.ndarray | int, fill: float, shared: bool = True
    ) -> Table:
        """A half that lacks an entry has `fill`. Unless `shared`, the upper holds the middle's."""
        row = self.middle + np.arange(self.middle + self.k + 1)[:, None] + 0 * self.degree
        mirrored = 2 * self.middle + self.degree - span - row
        own = np.hstack([row < len(table), (mirrored >= 0) & (shared | (mirrored < self.middle))])
        lane = np.tile(np.arange(len(self.degree)), 2)
        return jnp.where(own, _entries(table, np.hstack([row, mirrored]) * own, lane), fill)

    def whole(self, table: Table, span: np.ndarray | int) -> Table:
        """The lower half's entries keep the sign that they have in mirror image."""
        row, lane = np.arange(self.bins)[:, None] - self.middle, np.arange(len(self.degree))
        own = np.where(row >= 0, row, self.degree - span - row)
        return _entries(table, own, lane + len(lane) * (row < 0))


def _entries(table: Table, row: np.ndarray, lane: np.ndarray) -> Table:
    index = (row * table.shape[1] + lane).astype(np.int32)
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _opposite(lanes: Lanes) -> Lanes:
    """What the other half holds. A reversal in its place would keep XLA from using vectors."""
    return lax.concatenate(lax.split(lanes, [len(lanes) // 2] * 2)[::-1], 0)


def _rows(cost: Cost) -> list[State]:
    """The rows of L, with their ones and zeros."""
    one, zero = (lax.full_like(cost.pivots[0], value) for value in (1, 0))
    return [(*row, one, *[zero] * (len(cost.lower) - 1 - len(row))) for row in cost.lower]


def _triangular(weights: Table, rows: Float[Array, "rows order lanes"]) -> Cost:
    """Σ weight·(row·s)² as a `Cost`, by modified Gram-Schmidt.

    It works on whole stacks of rows, because XLA compiles a kernel for each array.
    """
    pivots, lower = list[Lanes](), list[State]()
    while rows.shape[1]:
        sums = reduce(lax.add, jnp.unstack(weights[:, None] * rows[:, -1:] * rows))
        entries = sums[:-1] / (sums[-1] + NO_WEIGHT[sums.dtype.itemsize])
        rows = rows[:, :-1] - rows[:, -1:] * entries
        pivots.insert(0, sums[-1])
        lower.insert(0, tuple(entries))
    return Cost(tuple(pivots), tuple(lower))


@dataclass(frozen=True)
class Folded(Sweeps):
    """The sequential solve on a grid of halves. Both halves' lanes hold a problem's totals."""

    parts = 2

    def _facing(self, row: State) -> State:
        """A linear function of the other half's first state, as a function of this half's.

        That state's differences are this one's at the far end of the shared bins, in mirror image.
        """
        order = self.grid.order
        row = tuple(-x if i % 2 else x for i, x in enumerate(row))
        for step in reversed(range(order - 1)):
            spacing = self.steps(jax.tree.map(itemgetter(step), self.grid.spacing))
            row = (*pull(row[: order - step], spacing), *row[order - step :])
        return row

    def _joined(self, score: State) -> State:
        other, idle = self._facing(tuple(map(_opposite, score))), self.grid.idle
        sign = 1 if idle is None else 1 - 2 * (idle & 1)  # θ keeps its sign, wherever it stands
        return tuple(a + sign * b for a, b in zip(score, other, strict=True))

    def eliminate(self, system: Terms, over: Factors | None = None) -> Elimination:
        done = super().eliminate(system, over)
        own, other = done.cost, jax.tree.map(_opposite, done.cost)
        rows = [*_rows(own), *map(self._facing, _rows(other))]
        stacks = jnp.stack([*own.pivots, *other.pivots]), jnp.array(rows)
        cost = _triangular(*lax.optimization_barrier(stacks))
        return done._replace(cost=cost, score=self._joined(done.score))

    def reload(self, done: Elimination, score: Table, drift: Table) -> Elimination:
        done = super().reload(done, score, drift)
        return done._replace(score=self._joined(done.score))

    def totals_of(self, terms: Callable[..., Summands], *tables: PyTree) -> list[Lanes]:
        sums = len(terms(*tables)[0])
        return [
            x + _opposite(x) if i < sums else jnp.maximum(x, _opposite(x))
            for i, x in enumerate(super().totals_of(terms, *tables))
        ]
