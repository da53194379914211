"""Fits a table at falling values of τ, until the score has turned, and averages the fits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from htf_jax._arrays import NdArray
from htf_jax._linalg.stencils import SPAN, Stencil
from htf_jax._runtime.rows import map_rows
from htf_jax._runtime.tiles import Job
from htf_jax._solvers.lattice import LatticeFit, LatticeProblem, solve_lattice
from htf_jax._status import Status

MOST_RUNGS = 9
SPREAD = 0.15  # of log df about a wanted one, whose distance then replaces the score
MOST_STEPS = 40  # for each value of τ; three to ten are usual

Each = Float[NdArray, "*batch"]
Tables = Float[NdArray, "*batch first second"]


class Ladder(NamedTuple):
    """How fits are tried and weighed."""

    gap: float  # the duality gap per cell, in log likelihood, at which a fit stops
    fall: float  # each τ over the one before
    df_cost: float  # a fit's score is its loss + df_cost·df
    temperature: float  # and its weight is exp(−score/temperature)
    patience: float  # the ladder ends once a score is this much above the best


class Descent(NamedTuple):
    """One table, and where its ladder starts. Lengths are in mean cells."""

    counts: Tables
    exposure: Tables
    penalty: Tables  # τ at the first rung
    theta: Tables
    rows: Float[NdArray, "*batch first"]  # the cells' centres
    columns: Float[NdArray, "*batch second"]
    wanted_df: Each  # or 0


class Average(NamedTuple):
    """The weighted means over a ladder."""

    theta: Tables  # the log of the mean rate
    bends: Tables  # the size of each cell's third differences
    log_tau: Each  # relative to the first rung
    df: Each
    score: Each  # the soft minimum
    status: Int[NdArray, "*batch"]  # that of the heaviest fit


def _descend(row: Descent, ladder: Ladder) -> Average:
    stencil, tol = (
        Stencil.at(row.rows, row.columns),
        ladder.gap * row.counts.size + 0 * row.wanted_df,
    )
    tol = jnp.maximum(tol, 100 * np.finfo(tol.dtype).eps * row.counts.sum())

    def rung(
        state: tuple[Array, Array, LatticeFit, Average],
    ) -> tuple[Array, Array, LatticeFit, Average]:
        number, _, fit, mean = state
        problem = LatticeProblem(
            row.counts, row.exposure, row.penalty * ladder.fall**number, stencil
        )
        fit = solve_lattice(problem, fit.theta, fit.dual, tol, MOST_STEPS)
        score = problem.half_deviance(fit.theta) + ladder.df_cost * fit.df
        away = jnp.log(fit.df / jnp.maximum(row.wanted_df, 1)) / SPREAD
        score = jnp.where(row.wanted_df > 0, ladder.temperature * away**2 / 2, score)
        pooled = -ladder.temperature * jnp.logaddexp(
            *(-x / ladder.temperature for x in (score, mean.score))
        )
        old, new = ((pooled - x) / ladder.temperature for x in (mean.score, score))
        own = (
            jnp.linalg.norm(stencil.apply(fit.theta), axis=0),
            number * np.log(ladder.fall),
            fit.df,
        )
        means = (jnp.exp(old) * a + jnp.exp(new) * b for a, b in zip(mean[1:4], own, strict=True))
        theta = jnp.logaddexp(mean.theta + old, fit.theta + new)
        found = Average._make(
            [theta, *means, pooled, jnp.where(new > old, fit.status, mean.status)]
        )
        sound = jnp.isfinite(score + fit.gap)
        found = jax.tree.map(lambda a, b: jnp.where(sound, a, b), found, mean)
        return number + 1, sound & (score < pooled + ladder.patience), fit, found

    zero, code = 0 * tol, jnp.int32(Status.BREAKDOWN)
    dual = jnp.zeros((SPAN, *row.theta.shape), tol.dtype)
    fit = LatticeFit(row.theta, dual, zero, zero, zero, 0 * code, code)
    nothing = Average(row.theta, dual[0], zero, zero, zero + 1e30, code)
    state = zero, zero == 0, fit, nothing
    return lax.while_loop(lambda state: state[1] & (state[0] < MOST_RUNGS), rung, state)[3]


def _kernel(tile: Descent, ladder: Ladder, platform: str) -> Average:
    lanes = max(map(len, tile))
    tile = jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape[1:])).astype(float), tile)
    if lanes == 1:  # without the selections that `vmap` would put in each loop
        return jax.tree.map(lambda x: x[None], _descend(jax.tree.map(lambda x: x[0], tile), ladder))
    return jax.vmap(lambda row: _descend(row, ladder))(tile)


def descend(rows: Descent, ladder: Ladder) -> Average:
    """Each table's average."""
    first, second = rows.counts.shape[1:]
    return map_rows(Job(_kernel, ladder, first * second**2, 1, one_program=True), rows, 1)
