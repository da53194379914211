"""`fit_censored`: a density from observations known only to lie in intervals.

The loss is the Poisson form of the censored likelihood: the total rate, less the log of the rate
within each interval. It couples the bins, so it goes through the general proximal solver.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from htf_jax._arrays import NdArray, check_choice, check_size, is_traced
from htf_jax._binning.binned import Domain, plain_histogram, standard_units
from htf_jax._density.curve import build_curve, log_sum
from htf_jax._density.density import Density
from htf_jax._density.record import Candidates, Choice, Labels, Record, Smoothing
from htf_jax._inputs.containers import read_samples
from htf_jax._inputs.numbers import Values, read_points
from htf_jax._inputs.samples import Bounds, read_bounds
from htf_jax._runtime.settings import in_float64, standard_promotion
from htf_jax._selection.candidates import softmin
from htf_jax._selection.ladder import noise_ladder
from htf_jax._solvers.smooth import solve_proximal
from htf_jax._solvers.solve import Solution
from htf_jax._status import Status

MOST_BINS = 2048
# Where observations are open-ended, this many bins grow outwards by this ratio to hold their mass.
OUTER_BINS, GROWTH = 32, 1.2
LADDER = 8  # values of τ
DF_COST, TEMPERATURE = 2.0, 2.0  # members are weighted by exp(−(loss + DF_COST·df)/TEMPERATURE)
RESOLUTION = 16  # limits are rounded to this part of a bin, so that cost hardly grows with n
TOLERANCE = 0.01  # in log likelihood: far below what the weights can tell apart


class _Observed(NamedTuple):
    """Exact counts by bin, and distinct intervals as fractional bin numbers."""

    counts: Float[NdArray, " bins"]
    widths: Float[NdArray, " bins"]
    limits: Float[NdArray, "2 intervals"]
    repeats: Float[NdArray, " intervals"]


def _loss(theta: Array, seen: _Observed) -> Array:
    rate = seen.widths * jnp.exp(theta)
    below = jnp.cumsum(jnp.pad(rate, (1, 0)))
    low, high = jnp.interp(seen.limits, jnp.arange(len(below), dtype=below.dtype), below)
    return rate.sum() - seen.counts @ theta - seen.repeats @ jnp.log(high - low + 1e-14 * below[-1])


def _metric(theta: Array, seen: _Observed) -> Array:
    return jnp.exp(theta) * seen.widths


@partial(jax.jit, static_argnames="k")
def _solve_ladder(seen: _Observed, start: Array, tau: Array, k: int) -> tuple[Solution, Array]:
    positions = jnp.cumsum(seen.widths) - seen.widths / 2

    def one(tau: Array) -> tuple[Solution, Array]:
        found = solve_proximal(
            _loss, start, tau, k=k, args=(seen,), metric=_metric, positions=positions, tol=TOLERANCE
        )
        return found, _loss(found.theta, seen)

    return jax.vmap(one)(tau)


def _edges(low: np.ndarray, high: np.ndarray, support: np.ndarray, bins: int) -> np.ndarray:
    """Even bins near the finite limits, widening with the data's tails and beyond open ends."""
    limits = np.r_[low[np.isfinite(low)], high[np.isfinite(high)]]
    start, stop = limits.min(), limits.max()
    centre = np.median(limits)
    width = 4 * np.median(abs(limits - centre)) or stop - start
    first, last = np.arcsinh((np.array([start, stop]) - centre) / width)
    edges = centre + width * np.sinh(np.linspace(first, last, bins + 1))
    edges[[0, -1]] = start, stop
    outwards = np.cumsum(GROWTH ** np.arange(OUTER_BINS))
    below = start - (edges[1] - start) * outwards[::-1]
    above = stop + (stop - edges[-2]) * outwards
    extend = np.isinf([low, high]).any(1) | (
        np.isfinite(support) & (support >= below[0]) & (support <= above[-1])
    )
    return np.unique(
        np.clip(
            np.r_[below[: OUTER_BINS * extend[0]], edges, above[: OUTER_BINS * extend[1]]], *support
        )
    )


def _observe(low: np.ndarray, high: np.ndarray, edges: np.ndarray) -> _Observed:
    bins = len(edges) - 1
    limits = np.interp([low, high], edges, np.arange(bins + 1))
    narrow = limits[1] - limits[0] < 2 / RESOLUTION
    counts = np.bincount(np.minimum(limits.mean(0)[narrow].astype(int), bins - 1), minlength=bins)
    wider = np.round(limits[:, ~narrow] * RESOLUTION) / RESOLUTION
    limits, repeats = np.unique(wider, axis=1, return_counts=True)
    # Padded to a power of two, so that similar samples share one compiled solver.
    extra = 2 ** max(len(repeats), 255).bit_length() - len(repeats)
    limits = np.c_[limits, np.tile([[0.0], [bins]], extra)]
    return _Observed(
        1.0 * counts,
        np.diff(edges) / np.median(np.diff(edges)),
        limits,
        np.pad(1.0 * repeats, (0, extra)),
    )


def _read(
    lower: Values, upper: Values, bounds: Bounds | None
) -> tuple[np.ndarray, Domain, int, str | None]:
    """Checked limits in standard units, their domain, how many are missing, and their type."""
    if is_traced(lower, upper):
        raise ValueError("fit_censored places its bins by the values, so it cannot run under jit.")
    table = read_samples(lower, -1, "low")
    low = np.asarray(table.values, np.float64)
    high = read_points(upper, "high", table.time, table.offset)
    if low.ndim != 1 or low.shape != np.shape(high):
        raise ValueError(
            f"low and high must be rows of one length, not {low.shape} and {np.shape(high)}."
        )
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    if (backwards := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise ValueError(
            f"low must be below high, or equal and finite; {backwards.sum():,} pairs are not."
        )
    support = read_bounds(bounds, None, table)
    if (outside := (high < support[0]) | (low > support[1])).any():
        raise ValueError(f"{Status.OUT_OF_BOUNDS.advice} There are {outside.sum():,}.")
    known = np.isfinite(low) | np.isfinite(high)
    low, high = np.maximum(low[known], support[0]), np.minimum(high[known], support[1])
    if not known.any() or low.max() <= high.min():
        raise ValueError(
            "All the intervals share a point, or there are none, so they fix no density."
        )
    finite = np.r_[low, high][np.isfinite(np.r_[low, high])]
    origin, scale = (x[0, 0] for x in standard_units(np.array([[finite.min(), finite.max()]])))
    domain = Domain(table.offset, origin, scale, (support - origin) / scale)
    return (np.array([low, high]) - origin) / scale, domain, int((~known).sum()), table.time


@standard_promotion
def fit_censored(
    low: Values,
    high: Values,
    *,
    k: int = 1,
    tau: float | str = "auto",
    bins: int = 100,
    bounds: Bounds | None = None,
) -> Density:
    """Estimates one density from values each known to lie between `low` and `high`.

    Beyond the last finite limit the data fix only the total mass; its shape there continues the
    curve. The result cannot be bootstrapped, and the fit does not run under `jit`.

    Args:
        low: Lower limits: −∞ or missing where a value is left-censored.
        high: Upper limits: ∞ or missing where it is right-censored, and `low` where it is exact.
        k: The degree of the pieces of the log density, 0 to 3.
        tau: The strength of the penalty, or `"auto"` to average over it.
        bins: How many bins lie between the finite limits.
        bounds: `(low, high)`, outside which there is no mass. Either may be `None`.

    Examples:
        >>> life = np.random.default_rng(0).exponential(size=2000)
        >>> seen = np.minimum(life, 1.0)  # the study ends at time 1
        >>> density = htf.fit_censored(seen, np.where(life > 1, np.inf, life), bounds=(0, None))
        >>> float(density.mean().round(1))
        1.0
    """
    check_choice("k", k, (0, 1, 2, 3))
    if tau != "auto" and (isinstance(tau, str) or not 0 < tau < np.inf):
        raise ValueError(f"tau must be 'auto' or a positive number, not {tau!r}.")
    bins = check_size("bins", bins, MOST_BINS, least=k + 2)
    (lower, upper), domain, missing, time = _read(low, high, bounds)
    edges = _edges(lower, upper, np.asarray(domain.support), bins)
    seen, size = _observe(lower, upper, edges), np.array(len(lower), float)
    ladder = (
        noise_ladder(np.array(k), size, np.array(bins), np.linspace(0, 1, LADDER))
        if tau == "auto"
        else np.array([tau], float)
    )
    start = np.full(len(seen.widths), np.log(size / seen.widths.sum()))
    found, loss = jax.tree.map(np.asarray, in_float64(_solve_ladder)(seen, start, ladder, k))
    if not found.converged.any():
        raise ValueError(
            f"The censored fit did not converge. Try fewer bins, or k=1. {found.advice[0]}"
        )

    df = k + 1.0 + found.knots.sum(-1)
    weight = softmin(np.where(found.converged, loss + DF_COST * df, np.inf) / TEMPERATURE)
    used, best = weight > 0, weight.argmax()
    log_counts = log_sum(found.theta[used] + np.log(weight[used, None] * seen.widths), 0)[0]
    # The histogram shows each interval's share spread by the fit.
    expected = np.exp(log_counts) - np.asarray(
        in_float64(jax.grad(_loss))(log_counts - np.log(seen.widths), seen)
    )
    rows = edges[None], np.maximum(expected, 0)[None], np.full(1, len(expected), np.int32)
    binned, status = plain_histogram(*rows, domain.support[None]), np.zeros(1, np.int32)
    with np.errstate(all="ignore"):
        curve = build_curve(log_counts[None], binned, domain.support[None], status, False)
    knots = np.pad(found.knots[best], ((k + 1) // 2, k + 1 - (k + 1) // 2))
    degree = np.full(len(ladder), k, np.int32)
    choice = Choice(degree[0], ladder[best], knots, weight @ df)
    fitted = jax.tree.map(lambda x: x[0], (status, binned, curve))
    pilot = Candidates(degree, 0 * degree, ladder, weight)
    record = Record._make([domain, size, size, np.int32(missing), *fitted, choice, pilot])
    return Density(jax.tree.map(np.asarray, record), Labels(Smoothing(k, "censored"), time))
