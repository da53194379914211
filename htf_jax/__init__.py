"""Density estimation by histogram trend filtering, on JAX."""

from htf_jax._operators.differences import difference, difference_transpose
from htf_jax._operators.loss import poisson_loss
from htf_jax._solvers.solve import Solution, solve
from htf_jax._status import Status
