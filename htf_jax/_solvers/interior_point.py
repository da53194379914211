"""The interior-point method: where it starts, and how it runs the steps of `newton_step`.

Most steps need few digits, so the first run in float32. Float64 then takes over from fresh
residuals, and only its answer is offered to the certificate.
"""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from htf_jax._operators.grid import Lanes, Table, differences, has_difference, spread
from htf_jax._operators.kernel import as_one_kernel, every
from htf_jax._operators.sweeps import Sweeps
from htf_jax._solvers.driver import Method
from htf_jax._solvers.newton_step import (
    Point,
    Step,
    dual_of,
    jumps_of,
    moved,
    pressure_of,
    rate_of,
    search,
)
from htf_jax._solvers.problem import Candidate, Problem, choose

BLOCK = 30  # steps between fresh residuals, which clear the rounding that the solves leave
RATE_MARGIN = 0.05  # added to the first rates, as a share of the mean count, to start inside
GAUSSIAN_TARGET = 0.1  # the first target under the Gaussian loss, as a share of the mean residual
# At a knot the predictor takes the whole slack, elsewhere none, and half where both vanish.
KNOT_SHARE = 0.75
# Float32 stops at this gap per observation, or after this many steps. Beyond them its rounding
# costs sparse histograms more steps than it saves.
ROUGH_GAP, ROUGH_STEPS = 5e-8, 14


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
        target = problem.mean_count()
        slacks["rate"] = problem.counts + RATE_MARGIN * target
    else:
        misfit = jnp.abs(problem.counts - problem.fitted(theta)).mean(0)
        target = GAUSSIAN_TARGET * misfit + problem.tolerance
    prices = {name: target / slack for name, slack in slacks.items()}
    return Point(theta, slacks, prices, jnp.zeros_like(theta) if problem.penalty == "l2" else None)


class _Run(NamedTuple):
    """Where a run of steps ended. Its last step has been found, but not taken."""

    point: Point
    step: Step
    length: Lanes
    predicted: Table  # the predictor's dv
    left: Lanes  # the share of the first residuals that remains
    steps: Array
    stopped: Array
    ready: Array


def _residuals(problem: Problem, point: Point) -> tuple[Table, Table]:
    """Of the two linear equations: for the counts, and for Δθ."""
    grid = problem.linear.grid
    real = has_difference(grid, len(point.theta))
    excess = jnp.where(real, jumps_of(problem, point), 0.0) - differences(grid, point.theta)
    residual = problem.counts - rate_of(problem, point) - spread(grid, dual_of(point))
    return residual if (pressure := pressure_of(point)) is None else residual - pressure, excess


def _run(
    problem: Problem, point: Point, residual: Table, excess: Table, budget: Array, least: Any
) -> _Run:
    """Steps until the method's own estimate of the gap is small enough, or the budget ends."""
    whole = problem.linear.cpu and type(problem.linear) is Sweeps
    problem = problem._replace(linear=replace(problem.linear, cpu=False))

    def iterate(run: _Run) -> _Run:
        # A lane that has stopped stays where it is, and so finds the same step again.
        length = jnp.where(run.stopped, 0.0, run.length)
        point, left = moved(run.point, run.step, length), run.left * (1 - length)
        step, length, predicted, ready = search(problem, point, left * residual, left * excess)
        steps = run.steps + ~run.stopped
        stopped = run.stopped | (ready & (steps >= least)) | (steps >= budget)
        return _Run(point, step, length, predicted, left, steps, stopped, ready)

    zero, one = jnp.zeros_like(residual), jnp.ones_like(problem.tolerance)
    share = zero if "rate" in point.slacks else None
    step = Step(zero, zero, share, dict.fromkeys(point.slacks, zero))
    first = _Run(point, step, 0 * one, zero, one, 0 * budget, budget <= 0, budget < 0)
    return as_one_kernel(
        lambda: lax.while_loop(lambda run: ~every(run.stopped), iterate, first), len(zero), whole
    )


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def _rough_run(problem: Problem, point: Point, budget: Array) -> tuple[Point, Array]:
    """The first steps, in float32, at half the cost. A lane that fails keeps its starting point."""
    tables = problem.counts, problem.exposure, problem.tau, ROUGH_GAP * problem.counts.sum(0)
    counts, exposure, tau, gap = _cast(tables, jnp.float32)
    grid = problem.linear.grid._replace(spacing=_cast(problem.linear.grid.spacing, jnp.float32))
    narrow = problem._replace(counts=counts, exposure=exposure, tau=tau, tolerance=gap)
    narrow = narrow._replace(linear=replace(problem.linear, grid=grid))
    first, residual, excess = _cast((point, *_residuals(problem, point)), jnp.float32)
    run = _run(narrow, first, residual, excess, budget, 1)
    found = _cast(moved(run.point, run.step, run.length), jnp.float64)
    factor = 2 * problem.tau / (found.slacks["rise"] + found.slacks["fall"])  # 1, but for rounding
    found.slacks.update({name: factor * found.slacks[name] for name in ("rise", "fall")})
    least = reduce(jnp.minimum, [*found.slacks.values(), *found.prices.values()])
    usable = (least > 0) & jnp.isfinite(sum(jax.tree.leaves(found)))
    return choose(usable.all(0) & (budget > 0), found, point), run.steps


def advance(
    problem: Problem, point: Point, budget: Array, least: Any = 2
) -> tuple[Point, Candidate, Array]:
    """A block of steps. The last goes into the candidate alone, since it may reach the boundary.

    So a block that follows a failed certificate needs at `least` two steps to make progress.
    """
    residual, excess = _residuals(problem, point)
    run = _run(problem, point, residual, excess, jnp.minimum(budget, BLOCK), least)
    taken, slacks = jnp.where(run.ready, 1.0, run.length), run.point.slacks
    final, real = (
        moved(run.point, run.step, taken),
        has_difference(problem.linear.grid, len(excess)),
    )
    jumps = jnp.where(real, jumps_of(problem, final) - excess * (run.left * (1 - taken)), 0.0)
    knots = jnp.broadcast_to(real, jumps.shape)
    if problem.penalty == "l1":
        share = jnp.maximum(run.predicted / slacks["rise"], -run.predicted / slacks["fall"])
        knots &= share > KNOT_SHARE
    theta = final.theta if problem.box is None else jnp.clip(final.theta, *problem.box)
    duals = rate_of(problem, final), dual_of(final), pressure_of(final)
    return run.point, Candidate(theta, jumps, knots, *duals), run.steps


class _State(NamedTuple):
    point: Point
    steps: Array
    rounded: Array  # whether the point descends from float32 steps


def _first_state(problem: Problem) -> _State:
    steps = jnp.zeros_like(problem.tolerance, jnp.int32)
    return _State(start(problem), steps, steps > 0)


def _advance_in_two_precisions(
    problem: Problem, state: _State, budget: Array
) -> tuple[_State, Candidate, Array]:
    (point, spent, rounded), rough = state, 0 * budget
    usual = problem.loss == "poisson" and problem.penalty == "l1" and problem.box is None
    if usual and type(problem.linear) is Sweeps:
        # Rarely, float32 leaves a point so near the boundary that the method stalls there.
        stalled = rounded & (spent >= BLOCK)
        point = choose(stalled, start(problem), point)
        allowed = jnp.where(spent == 0, jnp.minimum(budget - 1, ROUGH_STEPS), 0)
        point, rough = _rough_run(problem, point, allowed)
        rounded = (rounded & ~stalled) | (rough > 0)
    point, candidate, steps = advance(problem, point, budget - rough, jnp.where(rough > 0, 1, 2))
    return _State(point, spent + rough + steps, rounded), candidate, rough + steps


INTERIOR_POINT = Method(_first_state, _advance_in_two_precisions, max_steps=300)
