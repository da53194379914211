"""`solve_path`: one histogram's fits over the whole range of τ."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from htf_jax._arrays import Rows, check_size, namespace
from htf_jax._operators.loss import poisson_loss
from htf_jax._runtime.settings import standard_promotion
from htf_jax._runtime.stages import Stage, map_stage
from htf_jax._selection.candidates import half_deviance
from htf_jax._selection.freedom import smoother_trace
from htf_jax._selection.ladder import first_knot, l1_ladder, l2_ladder
from htf_jax._solvers.arguments import METHODS_FOR, PER_ROW, line_up, prepare, run
from htf_jax._solvers.problem import Inputs, Settings
from htf_jax._solvers.solve import Solution, as_solution
from htf_jax._solvers.tile import METHODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LONGEST_PATH = 10**4


class Path(NamedTuple):
    """Fits at falling values of τ, which lie on the last batch axis.

    Attributes:
        tau: The values, shape `(..., length)`.
        aic: The paper's criterion, loss + `df`.
        solution: The fits; θ has shape `(..., length, bins)`.
        df: The degrees of freedom: k + 1 + knots, or the smoother's trace under `"l2"`.
        best: The index of the least AIC among the fits that converged. It is found without the
            rounding that `aic` suffers in float32 when the counts are large.
    """

    tau: Float[Array, "*batch length"]
    aic: Float[Array, "*batch length"]
    solution: Solution
    df: Float[Array, "*batch length"]
    best: Int[Array, "*batch"]

    def plot(self, ax: "Axes | None" = None, **style: object) -> "Axes":
        """Draws the AIC against τ and marks its minimum. Returns the axes."""
        from htf_jax._density.panel import draw_path

        return draw_path(self.tau, self.aic, self.df, self.best, ax, style)


def _ladder(rows: Inputs, static: tuple[Settings, int]) -> Rows:
    (settings, length), xp = static, namespace(rows.counts)
    k, bins, ones = settings.k, rows.counts.shape[1], xp.ones(rows.counts.shape)
    exposure, gaps, weights = (
        ones if x is None else x for x in (rows.exposure, rows.gaps, rows.penalty_weights)
    )
    counts = xp.where(exposure > 0, rows.counts.astype(float), 0.0)
    mean = (counts.sum(1) / (exposure > 0).sum(1))[:, None]
    if settings.penalty == "l2":
        tau = l2_ladder(bins, mean, k, length) * gaps[:, :-1].mean(1, keepdims=True) ** (2 * k)
    else:
        method = METHODS_FOR["l1"][0]
        steps = np.full(1, METHODS[method].max_steps, np.int32)
        stiff = rows._replace(tau=np.full(1, np.inf), tol=np.zeros(1), max_steps=steps)
        theta = run(settings._replace(method=method, dtype=counts.dtype), stiff).theta
        residual = counts - exposure * xp.exp(xp.where(exposure > 0, theta, 0.0))
        tau = l1_ladder(first_knot(residual, gaps, weights[:, : bins - k - 1], k), mean, length)
    # A bad histogram is then refused for its own fault, and not for its τ.
    return xp.where((tau > 0) & (tau < np.inf), tau, 1.0)


@jax.jit
def _scores(solution: Solution, counts: Array, exposure: Array, df: Array) -> tuple[Array, Array]:
    used = exposure > 0
    log_counts = jnp.where(used, solution.theta + jnp.log(jnp.where(used, exposure, 1)), 0.0)
    loss = jnp.where(used, half_deviance(log_counts, 1.0 * counts), 0.0).sum(-1)
    score = jax.lax.stop_gradient(jnp.where(solution.converged, loss + df, np.inf))
    return poisson_loss(solution.theta, counts, exposure=exposure) + df, jnp.argmin(score, -1)


@standard_promotion
def solve_path(
    counts: ArrayLike,
    *,
    k: int = 1,
    length: int = 40,
    tau: ArrayLike | None = None,
    **options: Any,  # noqa: ANN401
) -> Path:
    """Solves each histogram from the smallest τ with no knot downwards, as one batch.

    Args:
        counts: Counts, shape `(..., bins)`.
        k: The degree of the polynomial pieces, 0 to 3.
        length: How many values of τ, evenly spaced in log τ.
        tau: Values to use instead, shape `(..., length)`.
        **options: Any of `solve`'s. The squared penalty has no knots, so its path runs from
            nearly a polynomial to nearly the histogram.

    Examples:
        >>> path = htf.solve_path(np.array([2, 4, 9, 21, 48, 20, 11, 3, 1]))
        >>> int(path.solution.knots[0].sum()), int(path.solution.knots[path.best].sum())
        (0, 1)
    """
    settings, rows = prepare(counts, 1.0, k=k, **options)
    bins = rows.counts.shape[-1]
    if tau is None:
        static = settings, check_size("length", length, LONGEST_PATH)
        plain = jax.lax.stop_gradient(rows._replace(low=None, high=None, init=None))
        tau = map_stage(Stage(_ladder, static, bins, settings.precision), plain, rows.tau.ndim)
    tau = tau if isinstance(tau, jax.Array) else np.atleast_1d(np.asarray(tau, np.float64))
    lifted = {
        name: leaf[..., None] if name in PER_ROW else leaf[..., None, :]
        for name, leaf in rows._asdict().items()
        if leaf is not None
    }
    rows = line_up(Inputs(**lifted | {"tau": tau}))
    solution = as_solution(run(settings, rows), k)

    exposure = np.ones(bins, np.float32) if rows.exposure is None else rows.exposure
    if settings.penalty == "l1":
        df = (k + 1 + solution.knots.sum(-1)).astype(settings.dtype)
    else:
        rates = jnp.where(exposure > 0, exposure * jnp.exp(solution.theta), 0.0)
        strength = rows.tau[..., None]
        if rows.penalty_weights is not None:
            strength = strength * jnp.pad(
                rows.penalty_weights, [(0, 0)] * rows.tau.ndim + [(0, k + 1)]
            )
        degree = np.full((1,) * rows.tau.ndim, k, np.int32)
        df = jnp.asarray(smoother_trace(settings, rates, strength, rows.gaps, degree))
    aic, best = _scores(solution, rows.counts, exposure, df)
    return Path(jnp.broadcast_to(jnp.asarray(rows.tau), aic.shape), aic, solution, df, best)
