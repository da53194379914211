"""Density estimation by histogram trend filtering, on JAX."""

from htf_jax._operators.differences import difference, difference_transpose
from htf_jax._operators.loss import poisson_loss
from htf_jax._solvers.constrained import solve_constrained
from htf_jax._solvers.optimiser import proximal_step
from htf_jax._solvers.prox import prox_trend_filter
from htf_jax._solvers.smooth import solve_proximal
from htf_jax._solvers.solve import Solution, solve
from htf_jax._status import Status

__all__ = [
    "Solution",
    "Status",
    "difference",
    "difference_transpose",
    "poisson_loss",
    "prox_trend_filter",
    "proximal_step",
    "solve",
    "solve_constrained",
    "solve_proximal",
]
