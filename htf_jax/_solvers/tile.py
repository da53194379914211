"""Solves one tile of unchecked problems: screen, make safe, drive, and report."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htf_jax._linalg.doubling import Doubling
from htf_jax._linalg.grid import Grid, differences, has_difference, make_grid
from htf_jax._linalg.loops import replace_lanes
from htf_jax._linalg.sweeps import Sweeps
from htf_jax._operators.logarithm import fast_log
from htf_jax._solvers.admm import ADMM
from htf_jax._solvers.certificate import polynomial_gain
from htf_jax._solvers.driver import drive
from htf_jax._solvers.interior_point import INTERIOR_POINT
from htf_jax._solvers.lbfgs import LBFGS
from htf_jax._solvers.problem import Outputs, Problem, Settings, Tile, choose
from htf_jax._solvers.proximal import PROXIMAL
from htf_jax._solvers.screening import screen
from htf_jax._status import Status

METHODS = {
    "interior-point": INTERIOR_POINT,
    "admm": ADMM,
    "proximal": PROXIMAL,
    "newton": INTERIOR_POINT,
    "lbfgs": LBFGS,
}


class Limits(NamedTuple):
    """What a precision can tell. Gaps and τ are per observation."""

    # The excess is at least KL(optimum's rates, rates) ≥ L1²/2n, so the promised gap keeps the
    # rates within 0.9e-4·n of the optimum's in float64, and within 0.9e-2·n in float32.
    promised_gap: float
    smallest_gap: float  # the rounding in the objective itself
    smallest_tau: float  # stands in for a weight of 0, far inside the tolerance
    largest_tau: float  # in multiples of a τ that leaves no knot
    infinite_tau: float  # the same for a box or the squared penalty, where no τ is enough
    thinnest_box: float  # relative: an interior-point method needs an interior


LIMITS = {
    "float64": Limits(4e-9, 1e-13, 1e-15, 1e3, 1e40, 1e-13),
    "float32": Limits(4e-5, 1e-5, 1e-9, 4.0, 1e9, 1e-5),
}
EMPTY_RATE = 1e-30  # of an empty bin at τ = 0, which keeps θ finite
FAR_LIMIT = 1e12  # stands in for an infinite side of the box
PARALLEL_SHARE = 0.25  # of a method's default steps, after which a lane is solved sequentially


def linear_solve(grid: Grid, sweep: str, platform: str) -> Sweeps:
    """One of the two forms of the linear solve. An accelerator's own is the parallel one."""
    parallel = sweep == "parallel" or (sweep == "auto" and platform != "cpu")
    return (Doubling if parallel else Sweeps)(grid, platform == "cpu")


def penalty_strengths(tile: Tile, bins: int) -> Array:
    """τ for each difference, padded to one per bin."""
    if tile.penalty_weights is None:
        return jnp.broadcast_to(tile.tau, (bins, len(tile.tau)))
    weights = tile.penalty_weights
    weights = jnp.pad(weights, ((0, bins - len(weights)), (0, 0)), constant_values=1.0)
    return jnp.where((weights == 0) | (tile.tau == 0), 0.0, weights * tile.tau)


def _problem(tile: Tile, settings: Settings, tau: Array, linear: Sweeps) -> Problem:
    """The problem, with τ, the box and the warm start brought into the range of the arithmetic."""
    counts, bins, limits = tile.counts, len(tile.counts), LIMITS[settings.precision]
    poisson, (mass, size) = settings.loss == "poisson", linear.totals([counts, jnp.abs(counts)])
    weight, unmasked = (
        (bins, bins)
        if tile.exposure is None
        else linear.totals([tile.exposure, (tile.exposure > 0).astype(counts.dtype)])
    )
    total = mass if poisson else weight
    unit, level = (
        (mass / unmasked, jnp.log(mass / weight))
        if poisson
        else (jnp.asarray(weight) / bins, mass / weight)
    )
    tolerance = jnp.clip(tile.tol, limits.smallest_gap * total, limits.promised_gap * total)
    span = bins if tile.gaps is None else tile.gaps[:-1].sum(0)
    k = settings.k if tile.degree is None else tile.degree
    # No dual variable exceeds 2·n·spanᵏ, so a larger τ changes nothing but the rounding.
    enough = total * (1.0 * span) ** k
    most = enough * (
        limits.largest_tau if settings.penalty == "l1" and tile.low is None else limits.infinite_tau
    )
    tau = jnp.clip(tau, limits.smallest_tau * total * (span / bins) ** k, most)
    box = None
    if tile.low is not None and tile.high is not None:
        low, high = jnp.maximum(tile.low, -FAR_LIMIT), jnp.minimum(tile.high, FAR_LIMIT)
        box = low, jnp.maximum(high, low + limits.thinnest_box * (1 + jnp.abs(low)))
    problem = Problem(
        settings.loss,
        settings.penalty,
        linear,
        counts,
        tile.exposure,
        tau,
        box,
        None,
        tolerance,
        size,
        unit,
        level,
    )
    if tile.init is None:
        return problem
    usable = (jnp.abs(tile.init) < FAR_LIMIT) & (problem.fitted(tile.init) < 1e3 * total)
    return problem._replace(init=jnp.where(usable.all(0), tile.init, level))


def _unpenalised(problem: Problem) -> Outputs:
    """The closed form at τ = 0."""
    counts = problem.counts
    exposure = 1.0 if problem.exposure is None else problem.exposure
    theta = counts / jnp.where(exposure > 0, exposure, 1.0)
    if problem.loss == "poisson":
        theta = fast_log(jnp.where(counts > 0, theta, EMPTY_RATE * theta.max(0)))
    if problem.box is not None:
        theta = jnp.clip(theta, *problem.box)
    fitted = problem.fitted(theta)
    loss = (fitted if problem.loss == "poisson" else fitted * theta / 2) - counts * theta
    gap = LIMITS[counts.dtype.name].smallest_gap * problem.size
    zero = jnp.zeros_like(gap, jnp.int32)
    return Outputs(theta, differences(problem.linear.grid, theta), loss.sum(0), gap, zero, zero)


def _run(problem: Problem, settings: Settings, steps: Array, platform: str) -> Outputs:
    """Drives the method. An accelerator tries the parallel solve first, unless told which."""
    method = METHODS[settings.method]
    if settings.sweep != "auto" or platform == "cpu":
        return drive(method, problem, steps)
    first = drive(method, problem, jnp.minimum(steps, round(PARALLEL_SHARE * method.max_steps)))
    certified = first.status == Status.CONVERGED
    problem = problem._replace(linear=linear_solve(problem.linear.grid, "sequential", platform))
    return choose(certified, first, drive(method, problem, jnp.where(certified, 0, steps)))


def solve_tile(tile: Tile, settings: Settings, platform: str) -> Outputs:
    """Solves the lanes of a tile."""
    bins = len(tile.counts)
    if tile.exposure is not None:
        tile = tile._replace(counts=jnp.where(tile.exposure == 0, 0.0, tile.counts))
    tau = penalty_strengths(tile, bins)
    grid = make_grid(settings.k + 1, tau.shape, tile.gaps, tile.degree)
    linear, unpenalised = linear_solve(grid, settings.sweep, platform), tile.tau == 0
    if tile.penalty_weights is not None:
        unpenalised = ((tau == 0) | ~has_difference(grid, bins)).all(0)
    status = screen(tile, settings, linear, unpenalised)
    valid = status == Status.CONVERGED

    # Lanes never mix, so a bad one may carry NaN through the arithmetic. It is given no steps.
    problem = _problem(tile, settings, tau, linear)
    steps = jnp.where(valid & ~unpenalised, tile.max_steps, 0)
    found = _run(problem, settings, steps, platform)
    if (settings.precision, settings.loss) == ("float32", "poisson") and problem.box is None:
        gap = jnp.maximum(found.gap, polynomial_gain(problem, tile, found.theta, settings.k))
        missed = (found.status == Status.CONVERGED) & ~(gap <= problem.tolerance)
        found = found._replace(gap=gap, status=jnp.where(missed, Status.STEP_LIMIT, found.status))
    found = replace_lanes(unpenalised, lambda: _unpenalised(problem), found)
    status = jnp.where(valid, found.status, status)
    nan, zero, infinite = map(jnp.asarray, (jnp.nan, 0.0, jnp.inf))
    failed = Outputs(nan, zero, nan, infinite, found.iterations, status)
    return choose(status <= Status.STEP_LIMIT, found, failed)
