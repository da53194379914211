"""The interior-point method: where it starts, and how it runs the steps of `newton_step`.

Most steps need few digits, so the first run in float32. Float64 then takes over from fresh
residuals, and only its answer is offered to the certificate.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from htf_jax._arrays import cast_floats
from htf_jax._linalg.grid import Table, differences, has_difference, spread
from htf_jax._linalg.loops import any_lane, replace_lanes
from htf_jax._linalg.sweeps import Sweeps, smaller
from htf_jax._solvers.driver import Method
from htf_jax._solvers.newton_step import (
    Lengths,
    Point,
    Search,
    dual_of,
    jumps_of,
    moved,
    no_search,
    pressure_of,
    rate_of,
    search,
)
from htf_jax._solvers.problem import Candidate, Problem, choose

BLOCK = 30  # steps between fresh residuals, which clear the rounding that the solves leave
# As shares of the mean count: what is added to the first rates to start inside; the first target.
RATE_MARGIN, POISSON_TARGET = 0.1, 0.15
# That of the fits that stop early. Their results depend on it, and so do saved densities' bands.
ROUGH_TARGET = 0.3
GAUSSIAN_TARGET = 0.1  # the first target under the Gaussian loss, as a share of the mean residual
# At a knot the predictor takes the whole slack, elsewhere none, and half where both vanish.
KNOT_SHARE = 0.75
# Float32 stops at this gap per observation, or after this many steps. Beyond them its rounding
# costs sparse histograms more steps than it saves.
ROUGH_GAP, ROUGH_STEPS = 3e-9, 14


def start(problem: Problem) -> Point:
    """A point well inside, with all its products equal."""
    theta = problem.first_guess()
    slacks = {"rise": problem.tau, "fall": problem.tau} if problem.penalty == "l1" else {}
    if problem.box is not None:
        low, high = problem.box
        margin = jnp.minimum((high - low) / 4, 1.0)
        theta = jnp.clip(theta, low + margin, high - margin)
        slacks |= {"floor": theta - low, "ceiling": high - theta}
    if problem.loss == "poisson":
        # A first target on the counts' own scale keeps the steps long at sharp peaks and in gaps.
        target = (ROUGH_TARGET if problem.rough else POISSON_TARGET) * problem.unit
        slacks["rate"] = problem.counts + RATE_MARGIN * problem.unit
    else:
        (deviation,) = problem.linear.totals([jnp.abs(problem.counts - problem.fitted(theta))])
        target = GAUSSIAN_TARGET * deviation / len(theta) + problem.tolerance
    prices = {name: target / slack for name, slack in slacks.items()}
    return Point(theta, slacks, prices, jnp.zeros_like(theta) if problem.penalty == "l2" else None)


class _Run(NamedTuple):
    """Where a run of steps stands. Its last step has been found, but not taken."""

    point: Point
    found: Search
    pending: Lengths  # of that step; none once the lane has stopped
    left: Lengths  # the shares of the first residuals that remain
    steps: Array
    stopped: Array


def _residuals(problem: Problem, point: Point) -> tuple[Table, Table]:
    """Of the two linear equations: for the counts, and for Δθ."""
    grid = problem.linear.grid
    real = has_difference(grid, len(point.theta))
    excess = jnp.where(real, jumps_of(problem, point), 0.0) - differences(grid, point.theta)
    residual = problem.counts - rate_of(problem, point) - spread(grid, dual_of(point))
    return residual if (pressure := pressure_of(point)) is None else residual - pressure, excess


def _run(
    problem: Problem,
    point: Point,
    residual: Table,
    excess: Table,
    budget: Array,
    least: Array | int,
) -> _Run:
    """Steps until the method's own estimate of the gap is small enough, or the budget ends."""

    def iterate(run: _Run) -> _Run:
        # A lane that has stopped stays where it is, and so finds the same step again.
        point = moved(run.point, run.found.step, run.pending)
        left = Lengths(*(x * (1 - taken) for x, taken in zip(run.left, run.pending, strict=True)))
        found = search(problem, point, left.slacks * residual, left.prices * excess, run.found)
        steps = run.steps + ~run.stopped
        stopped = run.stopped | (found.ready & (steps >= least)) | (steps >= budget)
        return _Run(
            point, found, choose(stopped, none.lengths, found.lengths), left, steps, stopped
        )

    none, one = no_search(problem, point), jnp.ones_like(problem.tolerance)
    first = _Run(point, none, none.lengths, Lengths(one, one), 0 * budget, budget <= 0)
    return lax.while_loop(lambda run: any_lane(~run.stopped), iterate, first)


def _rough_run(problem: Problem, point: Point, budget: Array) -> tuple[Point, Array, Array]:
    """The first steps, in float32, at half the cost; how many there were; which lanes are sound."""
    linear, gap = problem.linear, ROUGH_GAP * problem.size
    tables = problem.counts, problem.exposure, problem.tau, gap, linear.grid.spacing
    counts, exposure, tau, gap, spacing = cast_floats(tables, np.float32)
    narrow = problem._replace(counts=counts, exposure=exposure, tau=tau, tolerance=gap, rough=True)
    narrow = narrow._replace(linear=replace(linear, grid=linear.grid._replace(spacing=spacing)))
    first, residual, excess = cast_floats((point, *_residuals(problem, point)), np.float32)
    run = _run(narrow, first, residual, excess, budget, 1)
    found = moved(run.point, run.found.step, run.found.lengths)
    least = reduce(smaller, [*found.slacks.values(), *found.prices.values()])
    sound = (least > 0) & jnp.isfinite(reduce(lax.add, jax.tree.leaves(found)))
    (faults,) = linear.totals([(~sound).astype(jnp.float32)])
    found = cast_floats(found, np.float64)
    factor = 2 * problem.tau / (found.slacks["rise"] + found.slacks["fall"])  # 1, but for rounding
    found.slacks.update({name: factor * found.slacks[name] for name in ("rise", "fall")})
    return found, run.steps, faults == 0


def advance(
    problem: Problem, point: Point, budget: Array, least: Array | int = 2
) -> tuple[Point, Candidate, Array]:
    """A block of steps. The last goes into the candidate alone, since it may reach the boundary.

    So a block that follows a failed certificate needs at `least` two steps to make progress.
    """

    def work(linear: Sweeps) -> tuple[Point, Candidate, Array]:
        inner, (residual, excess) = problem._replace(linear=linear), _residuals(problem, point)
        run = _run(inner, point, residual, excess, jnp.minimum(budget, BLOCK), least)
        return run.point, _candidate(problem, run, excess), run.steps

    return problem.linear.as_kernel(work, len(point.theta))


def solve_roughly(problem: Problem, budget: Array) -> tuple[Candidate, Array]:
    """The end of one run of steps from the start, and the degrees of freedom there."""
    point = start(problem)
    # θ is constant there and v is zero, so no difference adds to either residual.
    residual, excess = problem.counts - rate_of(problem, point), jnp.zeros_like(point.theta)
    run = _run(problem, point, residual, excess, budget, 1)
    _, slacks, prices, _ = moved(run.point, run.found.step, run.found.lengths)
    found = _candidate(problem, run, excess)
    variance = prices["rise"] / slacks["rise"] + prices["fall"] / slacks["fall"]
    return found, problem.linear.trace(problem.fitted(found.theta), variance)


def _candidate(problem: Problem, run: _Run, excess: Table) -> Candidate:
    """The end of the last step, or as much of it as stays inside."""
    found, slacks = run.found, run.point.slacks
    taken = Lengths(
        *(jnp.where(found.ready & (not problem.rough), 1.0, length) for length in found.lengths)
    )
    final = moved(run.point, found.step, taken)
    real = has_difference(problem.linear.grid, len(excess))
    unmet = excess * (run.left.prices * (1 - taken.prices))
    jumps = jnp.where(real, jumps_of(problem, final) - unmet, 0.0)
    knots = jnp.broadcast_to(real, jumps.shape)
    if problem.penalty == "l1":
        _, dual = found.predicted
        knots &= (dual > KNOT_SHARE * slacks["rise"]) | (-dual > KNOT_SHARE * slacks["fall"])
    theta = final.theta if problem.box is None else jnp.clip(final.theta, *problem.box)
    return Candidate(
        theta, jumps, knots, rate_of(problem, final), dual_of(final), pressure_of(final)
    )


class _Progress(NamedTuple):
    point: Point
    steps: Array  # in float64
    rounded: Array  # whether the point descends from float32 steps
    restart: Array


def _start(problem: Problem) -> _Progress:
    never = jnp.zeros_like(problem.tolerance, bool)
    return _Progress(start(problem), never.astype(jnp.int32), never, never)


def _warm_up(problem: Problem, state: _Progress, budget: Array) -> tuple[_Progress, Array]:
    if not problem.is_plain() or problem.counts.dtype == np.float32:
        return state, 0 * budget
    budget = jnp.clip(budget - 1, 0, ROUGH_STEPS)
    point, steps, sound = _rough_run(problem, state.point, budget)
    rounded = sound & (budget > 0)
    return _Progress(point, state.steps, rounded, ~rounded), steps


def _advance(
    problem: Problem, state: _Progress, budget: Array
) -> tuple[_Progress, Candidate, Array]:
    point = replace_lanes(state.restart, lambda: start(problem), state.point)
    point, candidate, steps = advance(problem, point, budget, 1 + (state.steps > 0))
    # Rarely, float32 leaves a point so near the boundary that the method stalls there.
    stalled = state.rounded & (state.steps + steps >= BLOCK)
    return (
        _Progress(point, state.steps + steps, state.rounded & ~stalled, stalled),
        candidate,
        steps,
    )


def _recover(state: _Progress, broken: Array) -> tuple[_Progress, Array]:
    """Such a point may also break the arithmetic before it is seen to stall."""
    again = broken & (state.rounded | state.restart)
    return state._replace(rounded=state.rounded & ~again, restart=state.restart | again), again


INTERIOR_POINT = Method(
    _start, _advance, max_steps=300, one_kernel=True, warm_up=_warm_up, recover=_recover
)
