"""The linear solve as sweeps over the bins, in O(bins).

A sweep holds the recursion alone. XLA repeats shared arithmetic for each result of a loop body, so
all other work is quicker on whole tables. Callers in a loop pass the last round's tables as `over`,
to be written over, which saves filling new ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from htf_jax._arrays import Tree
from htf_jax._linalg import loops
from htf_jax._linalg import recursions as step
from htf_jax._linalg.grid import Grid, Lanes, Table, has_difference
from htf_jax._linalg.recursions import Cost, Spacing, State, Terms
from htf_jax._operators.logarithm import positive_log
from htf_jax._runtime.xla import as_one_kernel

LOG_STEP = {4: 0.1, 8: 1e-4}  # for a central difference, by the size of a float


class Factors(NamedTuple):
    """The tables that the backward pass writes. Only `load` depends on the right-hand side."""

    gains: State
    damping: Table
    load: Table


class Elimination(NamedTuple):
    """The backward pass: the cost-to-go at the first bin, and what the forward pass reads."""

    cost: Cost
    score: State
    factors: Factors
    variance: Table
    drift: Table


@dataclass(frozen=True)
class Sweeps:
    """The sequential form of the linear solve on one grid."""

    grid: Grid
    cpu: bool
    enclosed: bool = False  # whether the caller compiles the sweeps within a kernel of its own
    parts: ClassVar[int] = 1  # the lanes that hold one problem

    def steps(self, spacing: State | None) -> Spacing:
        """The spacing, with unit steps written out."""
        return (1,) * (self.grid.order - 1) if spacing is None else spacing

    def as_kernel(self, work: Callable[["Sweeps"], Tree], bins: int) -> Tree:
        """`work(linear)` as one kernel, if that helps. It may reduce by `linear.totals` alone."""
        inner = type(self)(self.grid, self.cpu, True)
        return as_one_kernel(lambda: work(inner), bins, self.cpu and not self.enclosed)

    def _sweep(
        self,
        visit: Callable[..., PyTree],
        carry: Tree,
        rows: PyTree,
        over: PyTree,
        reverse: bool = False,
    ) -> tuple[Tree, PyTree]:
        bins = len(jax.tree.leaves(rows)[0])
        return self.as_kernel(lambda _: loops.sweep(visit, carry, rows, over, reverse), bins)

    def spare_factors(self, like: Table) -> Factors:
        """Tables for a first elimination to write over."""
        zero = lax.full_like(like, 0)
        return Factors((zero,) * self.grid.order, zero, zero)

    def spare_elimination(self, like: Table) -> Elimination:
        """A whole elimination of zeros, to start a loop with."""
        zeros, zero = (loops.zero_row(like),) * self.grid.order, lax.full_like(like, 0)
        nothing = Cost(zeros, tuple(zeros[:i] for i in range(self.grid.order)))
        return Elimination(nothing, zeros, self.spare_factors(like), zero, zero)

    def eliminate(self, system: Terms, over: Factors | None = None) -> Elimination:
        """Factors the system, and carries its right-hand side."""
        entry = self.grid.entry

        def back(carry: tuple[Cost, State], inputs: PyTree) -> PyTree:
            (cost, score), row, spacing = carry, inputs[0], self.steps(inputs[1])
            cost, gains, damping = step.absorb_innovation(cost, row.variance)
            cost = step.pull_cost(cost, spacing)
            cost = Cost(step.observe(cost.pivots, row.curvature, entry), cost.lower)
            pulled = step.pull_score(score, gains, row.variance, row.drift, spacing)
            kept = Factors(gains, damping, damping * score[-1])
            return (cost, step.observe(pulled, row.score, entry)), kept

        nothing, zeros, spare, _, _ = self.spare_elimination(system.score)
        rows = system, self.grid.spacing
        (cost, score), factors = self._sweep(
            back, (nothing, zeros), rows, over or spare, reverse=True
        )
        return Elimination(cost, score, factors, system.variance, system.drift)

    def reload(self, done: Elimination, score: Table, drift: Table) -> Elimination:
        """Carries a new right-hand side through a system that is already factored."""
        entry, (gains, damping, load) = self.grid.entry, done.factors

        def back(carried: State, inputs: PyTree) -> PyTree:
            score, drift, spacing, gains, damping, variance = inputs
            pulled = step.pull_score(carried, gains, variance, drift, self.steps(spacing))
            return step.observe(pulled, score, entry), damping * carried[-1]

        rows = score, drift, self.grid.spacing, gains, damping, done.variance
        zeros = (loops.zero_row(score),) * self.grid.order
        first, load = self._sweep(back, zeros, rows, load, reverse=True)
        return done._replace(score=first, factors=Factors(gains, damping, load), drift=drift)

    def solution(
        self, done: Elimination, over: tuple[Table, Table] | None = None
    ) -> tuple[Table, Table]:
        """dθ and dv."""
        entry, (gains, _, load) = self.grid.entry, done.factors

        def forward(state: State, inputs: PyTree) -> PyTree:
            gains, load, variance, drift, spacing = inputs
            following, dual = step.step_forward(
                state, gains, load, variance, drift, self.steps(spacing)
            )
            return following, (step.log_rate(state, entry), dual)

        first = step.first_state(done.cost, done.score, self.grid.idle)
        rows = gains, load, done.variance, done.drift, self.grid.spacing
        return self._sweep(forward, first, rows, over or (lax.full_like(load, 0),) * 2)[1]

    def solve(self, system: Terms) -> tuple[Table, Table]:
        """dθ and dv, for terms that broadcast."""
        return self.solution(self.eliminate(Terms(*jnp.broadcast_arrays(*system))))

    def trace(self, curvature: Table, variance: Table) -> Lanes:
        """The degrees of freedom of the smoother: the trace of (W + ΔᵀS⁻¹Δ)⁻¹W.

        That is the derivative of log det(cW + ΔᵀS⁻¹Δ) in log c at c = 1, and the backward pass
        gives the determinant up to a constant.
        """
        zero = lax.full_like(curvature, 0)
        idle = self.grid.idle
        h = LOG_STEP[variance.dtype.itemsize]
        variance = jnp.where(has_difference(self.grid, len(zero)), variance, 0.0)

        def add(side: Array, total: Lanes) -> Lanes:
            scaled = jnp.where(side, math.exp(h), math.exp(-h)) * curvature
            done = self.eliminate(Terms(scaled, variance, zero, zero))
            (found,) = self.totals([-positive_log(done.factors.damping)])
            for i, pivot in enumerate(done.cost.pivots):
                found += positive_log(pivot if idle is None else pivot + (i < idle))
            return found / (2 * h) - total  # the second side less the first

        return lax.fori_loop(jnp.int32(0), jnp.int32(2), add, loops.zero_row(zero))

    def totals(self, sums: Sequence[Table] = (), peaks: Sequence[Table] = ()) -> list[Lanes]:
        """The sums over the bins, and then the maxima, from 0."""
        return self.totals_of(lambda *both: both, sums, peaks)

    def totals_of(self, terms: Callable[..., loops.Summands], *tables: PyTree) -> list[Lanes]:
        """`totals(*terms(*tables))` for elementwise `terms`, whose tables are then never stored."""
        if not self.cpu:
            sums, peaks = terms(*tables)
            return [x.sum(0) for x in sums] + [x.max(0, initial=0) for x in peaks]
        bins = len(jax.tree.leaves(tables)[0])
        return self.as_kernel(lambda _: loops.totals(terms, *tables), bins)


def larger(a: Array, b: Array) -> Array:
    """The maximum in one instruction: it does not pass NaN on, which the sums do."""
    return jnp.where(a > b, a, b)


def smaller(a: Array, b: Array) -> Array:
    """The minimum, likewise."""
    return jnp.where(a < b, a, b)
