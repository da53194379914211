"""Smooths a censored histogram.

The loss is the Poisson form of the censored likelihood: the total rate, less the log of the rate
within each interval. It couples the bins, so it goes through the general proximal solver.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from htf_jax._arrays import NdArray, Rows, namespace
from htf_jax._binning.binned import Binned
from htf_jax._binning.intervals import Censored
from htf_jax._density.record import Choice
from htf_jax._rowwise import add_up, clip, preceded, resized, steps, take
from htf_jax._runtime.rows import map_rows
from htf_jax._runtime.tiles import Job
from htf_jax._solvers.smooth import solve_proximal
from htf_jax._solvers.solve import Solution

TOLERANCE = 0.01  # in log likelihood: far below what the weights can tell apart
LANES = 8  # one program serves a ladder, a batch and the bootstrap


class CensoredProblem(NamedTuple):
    """Rows to solve. Slots of no width are padding."""

    seen: Censored
    widths: Float[NdArray, "*batch slots"]
    start: Float[NdArray, "*batch slots"]
    tau: Float[NdArray, "*batch"]


def censored_widths(binned: Binned) -> Rows:
    """The bins' widths, in units of their median."""
    xp, widths = namespace(binned.edges), steps(binned.edges)
    ordered, bins = xp.sort(xp.where(binned.in_use, widths, np.inf)), binned.bins[:, None]
    return widths / take(ordered, (bins - np.array([0, 1])) // 2).mean(1, keepdims=True)


def _within(rate: Rows, seen: Censored) -> tuple[Rows, Rows, Rows]:
    """The rate in each interval; and each limit's bin and its place there."""
    xp, (rows, slots) = namespace(rate), rate.shape
    limits = seen.limits.reshape(rows, -1)
    index = clip(limits.astype(np.int32), 0, slots - 1)
    below = take(xp.cumsum(preceded(0, rate), 1), index) + (limits - index) * take(rate, index)
    low, high = xp.split(below, 2, 1)
    return high - low + 1e-14 * rate.sum(1, keepdims=True), index, limits - index


def expected_counts(rate: Rows, seen: Censored) -> Rows:
    """The exact counts, and each interval's count shared out by the rate."""
    xp, (inside, index, part) = namespace(rate), _within(rate, seen)
    gain = xp.hstack([seen.intervals / inside, -seen.intervals / inside])
    starts, partial = (add_up(index, x, rate.shape[1]) for x in (gain, gain * part))
    return seen.exact + rate * (xp.cumsum(starts, 1) - partial)


def _rate(theta: Array, widths: Array) -> Array:
    return widths * jnp.exp(jnp.where(widths > 0, theta, 0.0))


@jax.custom_jvp
def _loss(theta: Array, seen: Censored, widths: Array) -> Array:
    rate, one = _rate(theta, widths), jax.tree.map(lambda x: x[None], seen)
    return (
        rate.sum() - seen.exact @ theta - seen.intervals @ jnp.log(_within(rate[None], one)[0][0])
    )


@_loss.defjvp
def _slope(
    primals: tuple[Array, Censored, Array], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """JAX's own rule would scatter in float64 after the 64-bit context has ended."""
    theta, seen, widths = primals
    rate, one = _rate(theta, widths), jax.tree.map(lambda x: x[None], seen)
    return _loss(*primals), (rate - expected_counts(rate[None], one)[0]) @ tangents[0]


def _kernel(tile: CensoredProblem, k: int, platform: str) -> tuple[Solution, Array]:
    def one(row: CensoredProblem) -> tuple[Solution, Array]:
        gaps, args = jnp.where(row.widths > 0, row.widths, 1.0), (row.seen, row.widths)
        found = solve_proximal(
            _loss,
            row.start,
            row.tau,
            k=k,
            args=args,
            metric=lambda theta, _, widths: _rate(theta, widths) + 1e-9 * (widths == 0),
            positions=jnp.cumsum(gaps) - gaps / 2,
            tol=TOLERANCE,
        )
        return found, _loss(found.theta, *args)

    lanes = max(len(leaf) for leaf in jax.tree.leaves(tile))
    return jax.vmap(one)(
        jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape[1:])).astype(float), tile)
    )


def solve_censored(problem: CensoredProblem, k: int) -> tuple[Solution, NdArray]:
    """The fits, and their losses."""
    job = Job(_kernel, k, problem.widths.shape[-1], LANES, one_program=True)
    return map_rows(job, problem, problem.tau.ndim)


def describe_fit(found: Solution, problem: CensoredProblem, k: int) -> Choice:
    """The knots, at the middle of the bins that each difference spans, and the df."""
    xp, slots = namespace(found.knots), problem.widths.shape[-1]
    knots = found.knots & (problem.widths[..., k + 1 :] > 0)
    centred = resized(
        xp.pad(knots, [(0, 0)] * problem.tau.ndim + [((k + 1) // 2, 0)]), slots, False
    )
    df = k + 1.0 + knots.sum(-1)
    return Choice(xp.full(df.shape, k, np.int32), problem.tau + 0 * df, centred, df)
