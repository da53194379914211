"""The linear solve in depth log(bins), for accelerators, where each step of a sweep is a launch.

A run of bins is summarised by three small matrices. Entered in state s, it costs ½|R·s|² and
leaves in state A·s + G·z, at a further cost of ½|z|². Two neighbouring runs combine into one, so
log₂(bins) rounds of doubling give the cost-to-go at every bin. Only square roots are stored, which
halves the digits that the range of W and S costs. The right-hand side and the solution then
follow affine recurrences, which double in the same way.

Matrices have their two small axes first, then bins and lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from htf_jax._arrays import Tree
from htf_jax._linalg import recursions as step
from htf_jax._linalg.grid import Table
from htf_jax._linalg.recursions import NO_WEIGHT, Cost, State, Terms
from htf_jax._linalg.sweeps import Elimination, Factors, Sweeps

Parts = tuple[Array, ...]  # the matrices that summarise a run


def _total(terms: Array) -> Array:
    """The sum over a short first axis, written out so that it fuses with its neighbours."""
    return reduce(lax.add, list(terms))


def _product(a: Array, b: Array) -> Array:
    return _total(a.swapaxes(0, 1)[:, :, None] * b[:, None])


def _triangular(rows: Array) -> Array:
    """The lower-triangular R with RᵀR = rowsᵀ·rows, by modified Gram-Schmidt."""
    order, found = rows.shape[1], []
    for i in reversed(range(order)):
        unit = rows[:, i] * lax.rsqrt(_total(rows[:, i] ** 2) + NO_WEIGHT[rows.dtype.itemsize])
        row = _total(unit[:, None] * rows)
        found.append(jnp.pad(row, ((0, order - 1 - i), (0, 0), (0, 0))))
        rows = rows[:, :i] - unit[:, None] * row[:i]
    return jnp.stack(found[::-1])


def _join_runs(near: Parts, far: Parts) -> Parts:
    def observe(run: Parts, row: Array) -> tuple[Parts, Array]:
        """Potter's update, for one row of the far run's cost."""
        move, noise = run
        seen, spread = _product(row[None], move), _product(row[None], noise)
        total = 1 + _total(spread[0] ** 2)
        gain = _product(noise, spread.swapaxes(0, 1))
        root = jnp.sqrt(total)
        return (move - gain * seen / total, noise - gain * spread / (total + root)), seen[0] / root

    (move, noise), rows = lax.scan(observe, near[:2], far[2])
    noises = jnp.concatenate([_product(far[0], noise), far[1]], 1).swapaxes(0, 1)
    cost = _triangular(jnp.concatenate([near[2], rows]))
    return _product(far[0], move), _triangular(noises).swapaxes(0, 1), cost


def _compose(near: Parts, far: Parts) -> Parts:
    return _product(near[0], far[0]), _product(near[0], far[1]) + near[1]


def _double(join: Callable[[Parts, Parts], Parts], parts: Parts, direction: int) -> Parts:
    """Joins each bin's part to all those after it (direction 1) or before it (−1)."""
    bins = parts[0].shape[-2]

    def once(level: Array, near: Parts) -> Parts:
        index = jnp.arange(bins) + direction * 2**level
        joined = join(near, tuple(jnp.roll(x, -direction * 2**level, -2) for x in near))
        inside = ((index >= 0) & (index < bins))[:, None]
        return tuple(jnp.where(inside, new, old) for new, old in zip(joined, near, strict=True))

    return lax.fori_loop(0, (bins - 1).bit_length(), once, parts)


def _following(table: Array) -> Array:
    return jnp.concatenate([table[1:], jnp.zeros_like(table[:1])])


@dataclass(frozen=True)
class Doubling(Sweeps):
    """The parallel form of the linear solve. It writes over nothing."""

    def _matrix(self, function: Callable[[State], State], like: Array) -> Array:
        """The matrix of a linear function of the state."""
        order = self.grid.order
        units = [tuple(jnp.full_like(like, i == j) for i in range(order)) for j in range(order)]
        return jnp.stack([jnp.stack(function(unit)) for unit in units], 1)

    def as_kernel(self, work: Callable[[Sweeps], Tree], bins: int) -> Tree:
        return work(self)

    def eliminate(self, system: Terms, over: Factors | None = None) -> Elimination:
        order, spacing = self.grid.order, self.steps(self.grid.spacing)
        zeros = (jnp.zeros_like(system.score),) * order
        move = self._matrix(lambda row: step.pull(row, spacing), zeros[0]).swapaxes(0, 1)
        nothing = jnp.zeros_like(move)
        noise = nothing.at[-1, -1].set(jnp.sqrt(system.variance))
        own = jnp.stack(step.observe(zeros, jnp.sqrt(system.curvature), self.grid.entry))
        root = _double(_join_runs, (move, noise, _triangular(nothing.at[0].set(own))), 1)[2]
        diagonal = [root[i, i] for i in range(order)]
        divisor = [jnp.where(d > 0, d, 1.0) for d in diagonal]
        lower = tuple(tuple(root[i, :i] / divisor[i]) for i in range(order))
        cost = Cost(tuple(d**2 for d in diagonal), lower)
        _, gains, damping = step.absorb_innovation(jax.tree.map(_following, cost), system.variance)
        first = jax.tree.map(lambda table: table[0], cost)
        done = Elimination(
            first, zeros, Factors(gains, damping, zeros[0]), system.variance, zeros[0]
        )
        return self.reload(done, system.score, system.drift)

    def reload(self, done: Elimination, score: Table, drift: Table) -> Elimination:
        spacing, (gains, damping, _) = self.steps(self.grid.spacing), done.factors
        zeros = (jnp.zeros_like(score),) * self.grid.order

        def pull(score: State, drift: Array = zeros[0]) -> State:
            return step.pull_score(score, gains, done.variance, drift, spacing)

        own = jnp.stack(step.observe(pull(zeros, drift), score, self.grid.entry))
        carried = _double(_compose, (self._matrix(pull, zeros[0]), own[:, None]), 1)[1][:, 0]
        factors = Factors(gains, damping, damping * _following(carried[-1]))
        return done._replace(score=tuple(carried[:, 0]), factors=factors, drift=drift)

    def solution(
        self, done: Elimination, over: tuple[Table, Table] | None = None
    ) -> tuple[Table, Table]:
        gains, _, load = done.factors
        spacing, zero = self.steps(self.grid.spacing), jnp.zeros_like(load)

        def advance(state: State, load: Array = zero, drift: Array = zero) -> tuple[State, Array]:
            return step.step_forward(state, gains, load, done.variance, drift, spacing)

        own = jnp.stack(advance((zero,) * self.grid.order, load, done.drift)[0])[:, None]
        move, offset = _double(_compose, (self._matrix(lambda s: advance(s)[0], zero), own), -1)
        first = jnp.stack(step.first_state(done.cost, done.score, self.grid.idle))[:, None, None]
        later = _product(move, first) + offset
        state = tuple(jnp.concatenate([first, later[:, :, :-1]], 2)[:, 0])
        return step.log_rate(state, self.grid.entry), advance(state, load, done.drift)[1]
