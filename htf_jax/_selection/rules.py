"""Rules that choose one fit: the paper's AIC, on a path or five values, and cross-validation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from htf_jax._arrays import NdArray, Rows
from htf_jax._density.record import Candidates, Smoothing
from htf_jax._keys import from_words
from htf_jax._rowwise import first_least
from htf_jax._selection.candidates import (
    Each,
    Smoothed,
    Smoother,
    blend,
    half_deviance,
    select,
    softmin,
)
from htf_jax._selection.families import CANDIDATES, PILOT_TEMPERATURE
from htf_jax._selection.ladder import first_knot, l1_ladder, l2_ladder

PATH_LENGTH = {"aic": 64, "cv": 32, "aic-grid": 5, "fixed": 1}
PAPER_TAU = 0.148  # times n: the middle of the paper's five values, λ* = n·‖Δ⁻‖∞/bins
FOLDS = 5

Keys = UInt32[NdArray, "rows 2"]


def fits_per_row(smoothing: Smoothing) -> int:
    """How many fits of one histogram the rule holds at once."""
    if smoothing.rule == "auto":
        return CANDIDATES
    folds = FOLDS if smoothing.rule == "cv" else 1
    return PATH_LENGTH[smoothing.rule] * len(smoothing.degrees) * folds


def _candidates(smoother: Smoother, ladders: list[Rows]) -> Candidates:
    xp, degree = smoother.xp, np.repeat(smoother.smoothing.degrees, ladders[0].shape[1])
    return Candidates(*xp.broadcast_arrays(degree, 0 * degree, xp.hstack(ladders), 1.0))


def _path(smoother: Smoother, length: int) -> list[Rows]:
    xp, degrees, mean = smoother.xp, smoother.smoothing.degrees, smoother.total / smoother.bins
    if smoother.smoothing.penalty == "l2":
        return [l2_ladder(smoother.bins, mean, k, length) for k in degrees]
    # As many lanes as the path has, so that both share one compiled solver.
    stiff = _candidates(smoother, [xp.full((len(mean), length), np.inf)] * len(degrees))
    fitted = smoother.solve(stiff, tol=0.0).log_counts[:, ::length]
    residuals, ladders = smoother.counts - xp.exp(fitted), []
    for i, k in enumerate(degrees):
        real = 1.0 * smoother.has_difference(np.array(k))[:, 0, : -k - 1]
        top = first_knot(residuals[:, i], smoother.gaps[:, 0], real, k)
        ladders.append(l1_ladder(top, mean, length))
    return ladders


@jax.jit
@jax.vmap
def _thin(key: UInt32[jax.Array, " 2"], counts: jax.Array) -> Float[jax.Array, "folds bins"]:
    """Deals whole counts at random into the folds."""
    shares = jnp.full((len(counts), FOLDS), 1 / FOLDS, jnp.float32)
    return jax.random.multinomial(from_words(key), counts, shares, dtype=jnp.float32).T


def _held_out_loss(smoother: Smoother, candidates: Candidates, keys: Keys) -> Each:
    """Thinning a Poisson count gives independent Poisson counts, so each fold tests the others."""
    xp, counts, (rows, size) = smoother.xp, smoother.binned.counts, candidates.tau.shape
    whole, kept = xp.ceil(counts - 1e-9).astype(np.float32), 1 - 1 / FOLDS
    with jax.enable_x64(False):
        dealt = xp.asarray(_thin(keys, whole))
    share = dealt.astype(counts.dtype) / xp.maximum(dealt.sum(1, keepdims=True), 1.0)
    held = xp.repeat(smoother.laid_out(share * counts[:, None]), size, 1)
    # The loss shrinks with the counts, and τ follows it so that the smoothing stays the same.
    folded = jax.tree.map(
        lambda x: xp.tile(x, FOLDS), candidates._replace(tau=candidates.tau * kept)
    )
    fits = smoother.solve(folded, xp.maximum(smoother.counts - held, 0.0))
    predicted = fits.log_counts + np.log((1 - kept) / kept)
    return half_deviance(predicted, held).sum(2).reshape(rows, FOLDS, size).sum(1)


def choose(smoother: Smoother, tau: Float[NdArray, " rows"] | None, keys: Keys | None) -> Smoothed:
    """The one candidate that the rule prefers: among those of a given τ, or by folds from keys."""
    xp, rule, degrees = smoother.xp, smoother.smoothing.rule, smoother.smoothing.degrees
    if tau is not None:
        ladders = [tau[:, None].astype(float)] * len(degrees)
    elif rule == "aic-grid":
        total = smoother.binned.counts.sum(1, keepdims=True)
        ladders = [PAPER_TAU * 10.0 ** np.arange(2, -3, -1) * total] * len(degrees)
    else:
        ladders = _path(smoother, PATH_LENGTH[rule])
    fits = smoother.solve(candidates := _candidates(smoother, ladders))
    df = smoother.df(candidates, fits)
    score = fits.half_deviance + df if keys is None else _held_out_loss(smoother, candidates, keys)
    score = xp.where(fits.status == 0, score, np.inf)
    pilot = candidates._replace(weight=softmin(score / PILOT_TEMPERATURE))
    best = first_least(xp.round(score, 6))
    candidates, fits, df = jax.tree.map(lambda x: select(x, best), (candidates, fits, df))
    return smoother.result(candidates, blend(candidates.weight, fits, df))._replace(pilot=pilot)
