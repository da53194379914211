"""The duality gap: one test of convergence, independent of the method.

For any v with |v| ≤ τ, put w = x − Δᵀv. If w ≥ 0, weak duality bounds the objective's excess by

    Σ w·log(w/rate) − w + rate   +   Σ τ|Δθ| − v·Δθ.

A v that oversteps τ is scaled by c < 1, which turns w into c·w + (1 − c)·x and keeps it
non-negative. With c = 0 the bound holds with no help from the method.

Methods supply w and Δθ themselves, since forming them from v and θ loses digits. Both are checked,
and whatever rounding cannot explain is added to the bound.
"""

import jax.numpy as jnp

from htf_jax._linalg.grid import (
    Lanes,
    Table,
    difference_bound,
    differences,
    spread,
    spread_bound,
)
from htf_jax._operators.logarithm import positive_log
from htf_jax._solvers.problem import Candidate, Problem, Tile

# Relative error allowed for sums of a few rounded terms, by the size of a float.
ROUNDING = {4: 2.0**-20, 8: 2.0**-48}
# A dual point whose equation fails by more than this share of the tolerance is not believed.
CREDIBLE_RESIDUAL = 0.5


def penalty_terms(problem: Problem, jumps: Table) -> Table:
    """The penalty, difference by difference."""
    return problem.tau * (jnp.abs(jumps) if problem.penalty == "l1" else jumps**2)


def _loss_gap(problem: Problem, rate: Table, theta: Table, fitted: Table) -> Table:
    """The loss's Bregman divergence between the dual's rate and the fitted one."""
    exposure = 1.0 if problem.exposure is None else problem.exposure
    safe = jnp.where(exposure > 0, exposure, 1.0)
    if problem.loss == "gaussian":
        return (rate - fitted) ** 2 / (2 * safe)
    log_ratio = positive_log(jnp.where(rate > 0, rate, 1.0) / safe) - theta
    return rate * log_ratio - rate + fitted


def _mismatch_gap(problem: Problem, theta: Table, jumps: Table, dual: Table) -> Table:
    """What it may cost that θ's differences are further from `jumps` than rounding explains."""
    grid = problem.linear.grid
    noise = ROUNDING[theta.dtype.itemsize] * difference_bound(grid, 1 + jnp.abs(theta))
    mismatch = jnp.maximum(jnp.abs(differences(grid, theta) - jumps) - noise, 0.0)
    added = penalty_terms(problem, jnp.abs(jumps) + mismatch) - penalty_terms(problem, jumps)
    return added + jnp.abs(dual) * mismatch


def certify(problem: Problem, candidate: Candidate) -> tuple[Lanes, Lanes]:
    """The candidate's objective, and a bound on its excess over the optimum."""
    theta, jumps, _, rate, dual, pressure = candidate
    grid, counts, tau = problem.linear.grid, problem.counts, problem.tau
    poisson = problem.loss == "poisson"
    fitted = problem.fitted(theta)
    rate = jnp.maximum(rate, 0.0) if poisson else rate
    if problem.exposure is not None:
        rate = jnp.where(problem.exposure > 0, rate, 0.0)

    residual = counts - rate - spread(grid, dual) - (0.0 if pressure is None else pressure)
    # The interior-point method holds v as its distance from ±τ, and so only to τ's precision.
    size = tau if problem.penalty == "l1" else jnp.abs(dual)
    noise = ROUNDING[theta.dtype.itemsize] * (
        spread_bound(grid, size) + jnp.abs(counts) + jnp.abs(rate)
    )
    unmet = jnp.maximum(jnp.abs(residual) - noise, 0.0) * (1 + jnp.abs(theta))
    share = jnp.abs(dual) / tau if problem.penalty == "l1" else jnp.zeros_like(dual)
    unmet, overstep = problem.linear.totals([unmet], [share])

    credible = unmet <= CREDIBLE_RESIDUAL * problem.tolerance
    scale = jnp.where(credible, 1 / jnp.maximum(overstep, 1.0), 0.0)
    dual = jnp.where(credible, scale * dual, 0.0)
    rate = jnp.where(credible, scale * rate, 0.0) + (1 - scale) * counts

    penalty = penalty_terms(problem, jumps)
    gap = penalty - dual * jumps
    if problem.penalty == "l2":
        gap += dual**2 / (4 * tau)
    if problem.box is not None and pressure is not None:
        gap += scale * pressure * (jnp.where(pressure > 0, *problem.box[::-1]) - theta)
    loss = (fitted if poisson else fitted * theta / 2) - counts * theta
    # Rounding leaves Δθ a little off the jumps, which moves the loss by this much the other way.
    loss += dual * (differences(grid, theta) - jumps)
    # As one table, these would be too long a loop for XLA to vectorise.
    gaps = gap, _loss_gap(problem, rate, theta, fitted), _mismatch_gap(problem, theta, jumps, dual)
    objective, *parts = problem.linear.totals([loss + penalty, *gaps])
    return objective, jnp.abs(sum(parts[1:], parts[0])) + jnp.where(
        credible, unmet, 0.0
    ) + ROUNDING[theta.dtype.itemsize] * problem.size


def polynomial_gain(problem: Problem, tile: Tile, theta: Table, k: int) -> Lanes:
    """What a Newton step would gain by adding a polynomial to θ, which the penalty leaves free.

    Under a huge τ, float32's rounding hides the dual's equation, and the gap can miss this.
    """
    place = jnp.cumsum(jnp.ones_like(theta) if tile.gaps is None else jnp.roll(tile.gaps, 1, 0), 0)
    fitted = problem.fitted(theta)
    degree, gain = k if tile.degree is None else tile.degree, jnp.zeros_like(tile.tol)
    before, term, last = jnp.zeros_like(theta), jnp.ones_like(theta), jnp.ones_like(gain)
    for power in range(k + 1):  # the recurrence of the polynomials orthogonal under the rates
        norm = jnp.maximum((fitted * term**2).sum(0), problem.tolerance)
        pull = ((tile.counts - fitted) * term).sum(0)
        gain += jnp.where(power <= degree, pull**2 / (2 * norm), 0.0)
        centre = (fitted * term**2 * place).sum(0) / norm
        before, term, last = term, (place - centre) * term - norm / last * before, norm
    return gain
