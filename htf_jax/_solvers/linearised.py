"""The optimality conditions of a penalised fit, linearised: the penalty's part in any derivative.

At the optimum, ∇loss + Δᵀv = 0. Differentiating gives the shared system, with W the loss's
curvature and g the fall in its gradient at fixed θ.

Under the ℓ1 penalty Δθ stays zero away from the knots (S = 0). On them v = τ·sign(Δθ) is known,
so Δᵀ(dτ·sign) moves into g and the row drops out (S = ∞). Under the squared penalty
Δθ = S·v with S = 1/2τ, so b = −Δθ·dτ/τ.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from htf_jax._arrays import NdArray
from htf_jax._linalg.recursions import Terms
from htf_jax._operators.differences import differenced
from htf_jax._rowwise import resized
from htf_jax._solvers.kernels import System, solve_system
from htf_jax._solvers.problem import Inputs, Outputs, Settings
from htf_jax._status import Status

LARGEST_TAU = 1e30
# Conjugate gradients stop when the squared residual has fallen by this share of the rounding, and
# give NaN unless it has at least fallen by the second figure.
AIMED_FALL, ACCEPTED_FALL = 1e-4, 1e-6

Changes = dict[str, Array]  # the inputs' tangents, by name
Linear = Callable[[Array], Array]


def changes_in(tangents: Inputs) -> Changes:
    """Those tangents that may be nonzero."""
    change = {
        name: tangent
        for name, tangent in tangents._asdict().items()
        if not (tangent is None or isinstance(tangent, SymbolicZero))
        and jax.typeof(tangent).dtype != jax.dtypes.float0
    }
    if "gaps" in change:
        raise NotImplementedError(
            "There is no derivative with respect to positions. Wrap them in jax.lax.stop_gradient."
        )
    return change


class _Search(NamedTuple):
    """Where conjugate gradients stand."""

    x: Array
    residual: Array
    direction: Array
    load: Array  # what the preconditioner turns into the direction
    size: Array
    steps: Array


def _conjugate_gradients(inverse: Linear, extra: Linear, load: Array) -> Array:
    """Solves (P + extra)·x = load, given P⁻¹. P holds the constraints, so each step meets them."""

    def step(at: _Search) -> _Search:
        image = at.load + extra(at.direction)
        length = at.size / (at.direction @ image)
        residual = at.residual - length * image
        size = residual @ (solved := inverse(residual))
        share, x = size / at.size, at.x + length * at.direction
        return _Search(
            x,
            residual,
            solved + share * at.direction,
            residual + share * at.load,
            size,
            at.steps + 1,
        )

    def unfinished(at: _Search) -> Array:
        aim = AIMED_FALL * jnp.finfo(load.dtype).eps * first.size
        return (at.size > jnp.abs(aim)) & (at.steps < 10 * len(load))

    solved = inverse(load)
    first = _Search(0 * load, load, solved, load, load @ solved, jnp.int32(0))
    last = lax.while_loop(unfinished, step, first)
    return jnp.where(last.size <= ACCEPTED_FALL * jnp.abs(first.size), last.x, jnp.nan)


class Linearised:
    """The penalty about a batch of optima. Rows that failed get a harmless stand-in."""

    def __init__(self, settings: Settings, rows: Inputs, found: Outputs) -> None:
        self.settings, self.degree, self.l1 = settings, rows.degree, settings.penalty == "l1"
        self.solved = (found.status <= Status.STEP_LIMIT)[..., None]
        self.bins = found.theta.shape[-1]
        self.theta, self.jumps = self.safe(found.theta, 0.0), self.safe(found.jumps, 0.0)
        self.gaps = None if rows.gaps is None else self.safe(rows.gaps, 1.0)
        self.tau = jnp.minimum(self.safe(rows.tau[..., None], 1.0), LARGEST_TAU)
        weights = jnp.minimum(self.safe(rows.penalty_weights, 1.0), LARGEST_TAU)
        self.weights = jnp.asarray(resized(weights, self.bins, 1.0))
        # The penalty per unit of τ, difference by difference, and its slope.
        self.sizes = jnp.abs(self.jumps) if self.l1 else self.jumps**2
        self.slope = jnp.sign(self.jumps) if self.l1 else 2 * self.jumps

    def safe(self, value: NdArray | None, otherwise: float) -> Array:
        chosen = jnp.where(self.solved, otherwise if value is None else value, otherwise)
        return chosen.astype(self.settings.dtype)

    def differences(self, theta: Array) -> Array:
        """Δθ, of each row's own order."""

        def of_degree(k: int) -> Array:
            return jnp.asarray(resized(differenced(theta, k + 1, self.gaps), self.bins, 0))

        if self.degree is None:
            return of_degree(self.settings.k)
        own, degrees = self.degree[..., None], range(self.settings.k + 1)
        return reduce(jnp.add, (jnp.where(own == k, of_degree(k), 0.0) for k in degrees))

    def spread(self, dual: Array) -> Array:
        """Δᵀv."""
        return jax.linear_transpose(self.differences, dual)(dual)[0]

    def strength_change(self, change: Changes) -> Array:
        """The change in each difference's τ."""
        found = jnp.zeros_like(self.theta)
        if "tau" in change:
            found += self.safe(jnp.expand_dims(change["tau"], -1), 0.0) * self.weights
        if "penalty_weights" in change:
            found += self.tau * resized(self.safe(change["penalty_weights"], 0.0), self.bins, 0)
        return found

    def moves(
        self, curvature: Array, score: Array, d_strength: Array, hessian: Linear | None = None
    ) -> tuple[Array, Array]:
        """dθ and the change in Δθ. With one row's whole `hessian`, `curvature` may be rough."""
        strength = self.tau * self.weights
        degree = self.settings.k if self.degree is None else self.degree[..., None]
        free = ((self.jumps != 0) & self.l1) | (strength == 0)
        divisor, zero = jnp.where(free, 1.0, strength), jnp.zeros_like(self.theta)
        variance, drift = (
            (zero, zero) if self.l1 else (0.5 / divisor, -self.jumps / divisor * d_strength)
        )
        score -= self.spread(jnp.where(free, self.slope, 0.0) * d_strength)
        loose = free | (np.arange(self.bins, dtype=np.int32) >= self.bins - 1 - degree)

        def multiply(unknown: Array) -> Array:
            theta, dual = unknown
            top = curvature * theta if hessian is None else hessian(theta)
            bottom = jnp.where(loose, -dual, self.differences(theta) - variance * dual)
            return jnp.stack([top + self.spread(jnp.where(loose, 0.0, dual)), bottom])

        def banded(score: Array, drift: Array) -> tuple[Array, Array]:
            variances = jnp.where(loose, jnp.inf, variance)
            terms = Terms(curvature, variances, score, jnp.where(loose, 0.0, drift))
            return solve_system(
                self.settings, lax.stop_gradient(System(terms, self.gaps, self.degree))
            )

        def invert(_: object, load: Array) -> Array:
            score, drift = load
            theta, dual = banded(score, drift)
            if hessian is not None:

                def extra(x: Array) -> Array:
                    return hessian(x) - curvature * x

                theta = banded(zero, drift)[0]
                theta += _conjugate_gradients(
                    lambda g: banded(g, zero)[0], extra, score - extra(theta)
                )
                dual = banded(score - extra(theta), drift)[1]
            return jnp.stack([theta, jnp.where(loose, -drift, dual)])

        # One array, since JAX cannot transpose the solve if a part of its load is a constant.
        load = jnp.stack([score, drift])
        d_theta, d_dual = lax.custom_linear_solve(multiply, load, invert, symmetric=True)
        return d_theta, jnp.where(free, self.differences(d_theta), variance * d_dual + drift)
