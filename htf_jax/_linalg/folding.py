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
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int, PyTree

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
    """What the other half holds."""
    return lanes.reshape(2, -1)[::-1].ravel()


def _triangular(weights: State, rows: list[State]) -> Cost:
    """Σ weight·(row·s)² as a `Cost`, by modified Gram-Schmidt. A row may omit its last zeros."""
    pivots: State = ()
    lower: tuple[State, ...] = ()
    for i in reversed(range(max(map(len, rows)))):
        full = [(w * row[i], row) for w, row in zip(weights, rows, strict=True) if len(row) > i]
        *cross, pivot = (reduce(lax.add, (a * row[n] for a, row in full)) for n in range(i + 1))
        entries = tuple(x / (pivot + NO_WEIGHT[pivot.dtype.itemsize]) for x in cross)
        rows = [
            tuple(row[n] - row[i] * entries[n] for n in range(i)) if row[i:] else row
            for row in rows
        ]
        pivots, lower = (pivot, *pivots), (entries, *lower)
    return Cost(pivots, lower)


@dataclass(frozen=True)
class Folded(Sweeps):
    """The sequential solve on a grid of halves. Both halves' lanes hold a problem's totals."""

    parts = 2

    def _facing(self, row: State) -> State:
        """A linear function of the other half's first state, as a function of this half's.

        That state's differences are this one's at the far end of the shared bins, in mirror image.
        """
        order = self.grid.order
        row = cast(State, (*row, *[0] * (order - len(row))))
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
        rows = [cast(State, (*row, 1)) for row in own.lower]
        rows += [self._facing(cast(State, (*row, 1))) for row in other.lower]
        cost = _triangular((*own.pivots, *other.pivots), rows)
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
