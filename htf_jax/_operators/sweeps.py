"""The linear solve as sweeps over the bins, in O(bins).

Callers may visit each row of the solution as it is found. Their sums and maxima over the bins then
join the sweep, where they cost a fraction of a separate reduction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htf_jax._operators import recursions as step
from htf_jax._operators.grid import Grid, Table
from htf_jax._operators.kernel import fused_scan
from htf_jax._operators.recursions import Cost, State, Terms


class Elimination(NamedTuple):
    """The backward pass. The first four fields depend on W and S alone."""

    cost: Cost
    gains: State
    damping: Table
    variance: Table
    force: State
    load: Table
    shock: Table


class Visit(NamedTuple):
    """What a caller makes of a row of the solution."""

    kept: Any  # stacked into tables
    sums: tuple[Array, ...] = ()  # added over the bins
    peaks: tuple[Array, ...] = ()  # maximised over the bins, from 0


@dataclass(frozen=True)
class Sweeps:
    """The sequential form of the linear solve on one grid."""

    grid: Grid
    cpu: bool

    def entry(self) -> State | None:
        """Marks θ's place in each lane's state."""
        idle = self.grid.idle
        return None if idle is None else tuple(1.0 * (idle == i) for i in range(self.grid.order))

    def steps(self, spacing: State | None) -> State:
        """The spacing, with unit steps written out."""
        return (1,) * (self.grid.order - 1) if spacing is None else spacing

    def eliminate(self, terms: Callable[[Any], Terms], rows: Any) -> Elimination:
        """Factors the system `terms(rows)`, and carries its right-hand side."""
        system, entry = terms(rows), self.entry()

        def back(carry: tuple[Cost, State], inputs: Any) -> Any:
            (cost, force), row, spacing = carry, inputs[0], self.steps(inputs[1])
            cost, gains, damping = step.absorb_shock(cost, row.variance)
            cost = step.pull_cost(cost, spacing)
            cost = Cost(step.observe(cost.pivots, row.curvature, entry), cost.lower)
            pulled = step.pull_force(force, gains, row.variance, row.shock, spacing)
            kept = gains, damping, damping * force[-1]
            return (cost, step.observe(pulled, row.force, entry)), kept

        zeros = (jnp.zeros_like(system.force[0]),) * self.grid.order
        nothing = Cost(zeros, tuple(zeros[:i] for i in range(self.grid.order)))
        (cost, force), (gains, damping, load) = fused_scan(
            back, (nothing, zeros), (system, self.grid.spacing), reverse=True, tag=self.cpu
        )
        return Elimination(cost, gains, damping, system.variance, force, load, system.shock)

    def reload(self, done: Elimination, force: Table, shock: Table) -> Elimination:
        """Carries a new right-hand side through a system that is already factored."""
        entry = self.entry()

        def back(carried: State, inputs: Any) -> Any:
            force, shock, spacing, gains, damping, variance = inputs
            pulled = step.pull_force(carried, gains, variance, shock, self.steps(spacing))
            return step.observe(pulled, force, entry), damping * carried[-1]

        inputs = force, shock, self.grid.spacing, done.gains, done.damping, done.variance
        zeros = (jnp.zeros_like(force[0]),) * self.grid.order
        first, load = fused_scan(back, zeros, inputs, reverse=True, tag=self.cpu)
        return done._replace(force=first, load=load, shock=shock)

    def substitute(
        self, done: Elimination, visit: Callable[..., Visit], rows: Any, totals: tuple[int, int]
    ) -> Visit:
        """Solves, and calls `visit(row, dθ, dv)`, which gives `totals` sums and peaks."""
        entry = self.entry()

        def forward(carry: Any, inputs: Any) -> Any:
            state, sums, peaks = carry
            row, spacing, gains, load, variance, shock = inputs
            factors = gains, load, variance, shock
            following, dual = step.step_forward(state, *factors, self.steps(spacing))
            seen = visit(row, step.log_rate(state, entry), dual)
            sums = tuple(a + b for a, b in zip(sums, seen.sums, strict=True))
            peaks = tuple(larger(a, b) for a, b in zip(peaks, seen.peaks, strict=True))
            return (following, sums, peaks), seen.kept

        first = step.first_state(done.cost, done.force, self.grid.idle)
        zero = jnp.zeros_like(first[0])
        inputs = rows, self.grid.spacing, done.gains, done.load, done.variance, done.shock
        carry = first, (zero,) * totals[0], (zero,) * totals[1]
        (_, sums, peaks), kept = fused_scan(forward, carry, inputs, reverse=False, tag=self.cpu)
        return Visit(kept, sums, peaks)

    def solve(self, system: Terms) -> tuple[Table, Table]:
        """dθ and dv for a system given as tables."""
        return self.solution(self.eliminate(Terms._make, jnp.broadcast_arrays(*system)))

    def solution(self, done: Elimination) -> tuple[Table, Table]:
        """dθ and dv as tables."""
        return self.substitute(done, lambda _, *found: Visit(found), (), (0, 0)).kept


def larger(a: Array, b: Array) -> Array:
    """The maximum in one instruction: it does not pass NaN on, which the sums do."""
    return jnp.where(a > b, a, b)


def smaller(a: Array, b: Array) -> Array:
    """The minimum, likewise."""
    return jnp.where(a < b, a, b)
