"""Draws and refits replicates, one to a row.

Counts are resampled as gamma variables, which is the Bayesian bootstrap of a histogram: the cost
does not depend on n, and counts need not be whole. Each replicate also draws its k and τ.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from htf_jax._arrays import Codes, NdArray, Pair, Rows, cast_floats, namespace
from htf_jax._binning.binned import Binned
from htf_jax._binning.blocks import inflation
from htf_jax._density.curve import Curve, build_curve
from htf_jax._density.record import Candidates, Choice, Smoothing
from htf_jax._keys import from_words
from htf_jax._rowwise import by_size, resized, take
from htf_jax._runtime.rows import map_rows
from htf_jax._runtime.tiles import sweeping
from htf_jax._selection.candidates import Smoother, select
from htf_jax._selection.ladder import NOISE_LEVEL

# A band about flattened peaks would miss them, so τ is divided by 4 up to the first of these
# sizes and by 3 from the second: small samples are flattened more.
SIZES, UNDERSMOOTHING = (500.0, 2000.0), (4.0, 3.0)
# The default's relaxed penalty flattens less. Its candidates are drawn with their weights to this
# power, which admits rougher ones, and each τ is divided by this to the power k + ½.
WEIGHT_POWER, NARROWING, REPLICATE_GAP = 0.5, 1.3, 0.04
RELAXED_POWER, TAU_CAP, RELAXED_PRIOR, RICH = 1.0, 1e9, 1.0, 0.0
# Empty bins must vary too. Their prior count is 0.03 a bin, but in all at most 0.2·√n.
PRIOR = (0.03, 0.2)
TRIES = 2  # of the gamma sampler's test, which passes 95% or more; the draw after them is kept

Draws = Float[NdArray, "tries rows length"]


class Seeds(NamedTuple):
    """All that a replicate's random numbers depend on."""

    key: UInt32[NdArray, "*batch 2"]
    variable: Int[NdArray, "*batch"]  # the density's place in its batch
    replicate: Int[NdArray, "*batch"]


class Parent(NamedTuple):
    """What a replicate is drawn from."""

    binned: Binned
    support: Pair
    pilot: Candidates
    relaxation: Float[NdArray, "rows families differences"] | None
    df: Float[NdArray, " rows"]
    status: Codes
    seeds: Seeds


class Refits(NamedTuple):
    """What differs between replicates."""

    counts: Rows
    curve: Curve
    choice: Choice
    status: Codes


def _noise(seeds: Seeds, size: int, platform: str) -> tuple[jax.Array, jax.Array]:
    """Normal and exponential draws for a tile of rows."""

    def one(key: NdArray, variable: NdArray, replicate: NdArray) -> tuple[jax.Array, jax.Array]:
        own = jax.random.fold_in(jax.random.fold_in(from_words(key), variable), replicate)
        (first, second), shape = jax.random.split(own), (size, TRIES + 1)
        return jax.random.normal(first, shape), jax.random.exponential(second, shape)

    return jax.vmap(one)(*seeds)


def gamma(shape: Rows, normal: Draws, exponential: Draws) -> Rows:
    """Marsaglia and Tsang's sampler. JAX's own, in float32, is too coarse at large counts."""
    xp, small = namespace(shape), shape < 1
    d = shape + small - 1 / 3
    root = xp.maximum(1 + normal / xp.sqrt(9 * d), 1e-9)
    cube = root * root * root
    result = cube[-1]
    for i in reversed(range(TRIES)):
        passed = -exponential[i] < normal[i] ** 2 / 2 + d * (1 - cube[i] + 3 * xp.log(root[i]))
        result = xp.where(passed, cube[i], result)
    return d * result * xp.exp(-exponential[-1] * (small / xp.maximum(shape, 1e-30))) * (shape > 0)


def _resampled(binned: Binned, normal: Draws, exponential: Draws, share: float) -> Rows:
    """New counts: a gamma variable for each bin, or one for each block of dependent values."""
    xp, bins = namespace(normal), binned.bins[:, None]
    noise = 1.0 if binned.noise is None else binned.noise
    total = (binned.counts / noise).sum(1, keepdims=True)
    prior = (
        xp.minimum(PRIOR[0] * bins, PRIOR[1] * xp.sqrt(total))
        * (binned.widths[:, 1] / bins)
        * share
    )
    own = normal[..., : binned.slots], exponential[..., : binned.slots]
    if binned.blocks is None:
        return gamma(binned.counts / noise + prior, *own) * noise
    factor, others = inflation(binned.blocks), slice(binned.slots, None)
    weights = gamma(
        1 / factor + 0 * binned.blocks[..., 0], normal[..., others], exponential[..., others]
    )
    drawn, held = (weights[:, None] @ binned.blocks)[:, 0] * factor, binned.blocks.sum(1)
    ratio = xp.where(held > 0, drawn / xp.where(held > 0, held, 1.0), 1.0)
    counts = binned.counts * ratio
    return counts * (binned.counts.sum(1) / counts.sum(1))[:, None] + gamma(prior, *own) * noise


def _refit(smoothing: Smoothing, slots: int, parent: Parent) -> Refits:
    xp, binned, pilot = namespace(parent.status), parent.binned.with_slots(slots), parent.pilot
    size = slots + 1 + (0 if binned.blocks is None else binned.blocks.shape[1])
    noise = map_rows(sweeping(_noise, size, slots, "float32"), parent.seeds, 1)
    normal, exponential = (xp.asarray(x.transpose(2, 0, 1).copy(), float) for x in noise)
    relaxation = parent.relaxation
    counts = _resampled(
        binned, normal[..., 1:], exponential[..., 1:], 1.0 if relaxation is None else RELAXED_PRIOR
    )
    tails = binned.tails * (exponential[:2, :, 0].T + 1e-6)
    tails /= (1 - binned.tails.sum(1) + tails.sum(1))[:, None]

    passed = xp.cumsum(pilot.weight ** (1 if relaxation is None else WEIGHT_POWER), 1)
    level = xp.exp(-exponential[-1, :, :1]) * passed[:, -1:] * (1 - 1e-9)
    which = (passed < level).sum(1, keepdims=True)
    degree, scale, tau, _ = (take(x, which) for x in pilot)
    smoother = Smoother(binned._replace(counts=counts), smoothing)
    if relaxation is None:
        total = binned.counts.sum(1, keepdims=True)
        tau = tau / xp.interp(total, np.array(SIZES), np.array(UNDERSMOOTHING))
        fits = smoother.solve(drawn := Candidates(degree, scale, tau, xp.ones_like(tau)))
        found = smoother.result(drawn, fits, smoother.df(drawn, fits))
    else:
        top = (
            xp.asarray(NOISE_LEVEL)[degree]
            * xp.sqrt(smoother.total)
            * (1.0 * smoother.bins) ** degree
        )
        tau = xp.minimum(tau, TAU_CAP ** (degree + 0.5) * top) / (
            NARROWING + RICH * parent.df[:, None] / xp.sqrt(smoother.total)
        ) ** (degree + 0.5)
        drawn = Candidates(degree, scale, tau, xp.ones_like(tau))
        weights = (
            select(relaxation, which * relaxation.shape[1] // pilot.tau.shape[1]) ** RELAXED_POWER
        )
        weights = resized(weights, smoother.differences, 1)
        fits, df = smoother.approximate(drawn, weights, xp.asarray(REPLICATE_GAP))
        found = smoother.result(drawn, fits, df, rough=True)

    full = parent.binned.slots
    status = xp.where(parent.status == 0, found.status, parent.status)
    log_counts, binned = resized(found.log_counts, full, 0.0), parent.binned._replace(tails=tails)
    curve = build_curve(log_counts, binned, parent.support, status, smoothing.periodic)
    choice = found.choice._replace(knots=resized(found.choice.knots, full, False))
    return Refits(resized(counts, full, 0.0), curve, choice, status)


def refit_rows(parent: Parent, smoothing: Smoothing) -> Refits:
    """A replicate of each row."""
    rows, binned = (cast_floats(parent, float),), parent.binned
    return by_size(binned.own_slots(), binned.slots, partial(_refit, smoothing), rows)
