"""Quick fits for the default to choose among: the interior point's rough steps, and no more.

They need no certificate. A candidate is judged by its own deviance and knots, so one that stops
short of its optimum is still a curve, and gets the weight that it earns.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from htf_jax._linalg.folding import Fold, Folded
from htf_jax._linalg.grid import make_grid
from htf_jax._linalg.sweeps import Sweeps
from htf_jax._operators.logarithm import positive_log
from htf_jax._runtime.rows import start_rows
from htf_jax._runtime.tiles import Job, sweeping
from htf_jax._runtime.xla import as_one_kernel
from htf_jax._solvers import interior_point
from htf_jax._solvers.kernels import as_tile
from htf_jax._solvers.problem import Inputs, Problem, Settings, Tile
from htf_jax._solvers.tile import linear_solve, penalty_strengths


class Approximation(NamedTuple):
    """Fitted rows."""

    theta: Float[Array, "*batch bins"]
    jumps: Float[Array, "*batch bins"]  # Δθ, exactly zero away from the knots
    half_deviance: Float[Array, "*batch"]  # not finite if the arithmetic failed
    df: Float[Array, "*batch"]


def _fit(tile: Tile, linear: Sweeps) -> Approximation:
    counts, bins, one = tile.counts, len(tile.counts), jnp.ones_like(tile.tol)
    tables = counts, tile.exposure, penalty_strengths(tile, bins), None, None
    problem = Problem("poisson", "l1", linear, *tables, tile.tol, bins * one, one, 0 * one, True)
    found, df = interior_point.solve_roughly(problem, tile.max_steps)
    # As a function of the ratio, the deviance loses no digits where the counts are large.
    fitted = problem.fitted(found.theta)
    ratio = fitted / jnp.where(counts > 0, counts, 1.0)
    log_ratio = jnp.where(ratio > 1e-30, positive_log(ratio), found.theta)
    (loss,) = linear.totals([jnp.where(counts > 0, counts * (ratio - 1 - log_ratio), fitted)])
    return Approximation(found.theta, jnp.where(found.knots, found.jumps, 0.0), loss, df)


def _solved(tile: Tile, linear: Sweeps, tag: bool) -> Approximation:
    return as_one_kernel(partial(_fit, tile, replace(linear, enclosed=True)), len(tile.counts), tag)


def _kernel(rows: Inputs, settings: Settings, platform: str) -> Approximation:
    tile = as_tile(rows, settings)
    grid = make_grid(settings.k + 1, tile.counts.shape, tile.gaps, tile.degree)
    linear = linear_solve(grid, settings.sweep, platform)
    found = _solved(tile, linear, platform == "cpu" and settings.sweep != "parallel")
    return jax.tree.map(jnp.transpose, found)


def approximate_folded(rows: Inputs, degree: np.ndarray, settings: Settings) -> Approximation:
    """Fits one tile of rows on a CPU, from both ends. Their degrees must be known in advance."""
    tile, fold = as_tile(rows, settings), Fold(rows.counts.shape[-1], settings.k, degree)
    assert tile.exposure is not None and tile.gaps is not None and tile.penalty_weights is not None
    tile = jax.tree.map(lambda x: jnp.tile(x, 2) if x.ndim == 1 else x, tile)._replace(
        counts=fold.halves(tile.counts, 0, 0.0, shared=False),
        exposure=fold.halves(tile.exposure, 0, 0.0, shared=False),
        gaps=fold.halves(tile.gaps, 1, 1.0),
        penalty_weights=fold.halves(tile.penalty_weights, degree + 1, 1.0),
    )
    both = None if tile.degree is None else np.tile(degree, 2).astype(np.int32)
    grid = make_grid(settings.k + 1, tile.counts.shape, tile.gaps, both)
    theta, jumps, *totals = _solved(tile, Folded(grid, True), True)
    tables = fold.whole(theta, 0).T, fold.whole(jumps, degree + 1).T
    return Approximation(*tables, *(x[: len(degree)] for x in totals))


def rough_job(settings: Settings, bins: int) -> Job:
    """Fits sound rows whose counts and exposures have mean 1, to a gap of about their `tol`."""
    return sweeping(_kernel, settings, bins, settings.precision)


def approximate(settings: Settings, rows: Inputs) -> Approximation:
    """The results of that job."""
    return start_rows(rough_job(settings, rows.counts.shape[-1]), rows, rows.tau.ndim)()
