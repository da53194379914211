"""Rules that choose one fit: the paper's AIC, on a path or five values, and cross-validation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from htf_jax._density.record import Members
from htf_jax._estimation.automatic import PILOT_TEMPERATURE
from htf_jax._estimation.ladder import first_knot, l1_ladder, l2_ladder
from htf_jax._estimation.members import Smoothed, Smoother, half_deviance, softmin
from htf_jax._keys import from_words

PATH_LENGTH = {"aic": 64, "cv": 32}  # whole tiles of the solver
# The paper's five values are these multiples of λ* = n·‖Δ⁻‖∞/bins, which it finds to be 0.148·n.
GRID = 0.148 * 10.0 ** np.arange(2, -3, -1)
FOLDS = 5


def _members(smoother: Smoother, ladders: list[Any]) -> Members:
    xp = smoother.xp
    degree = xp.asarray(np.repeat(smoother.smoothing.degrees, len(ladders[0])))
    return Members(degree, xp.zeros_like(degree), xp.concatenate(ladders))


def _path(smoother: Smoother, length: int) -> Members:
    xp, degrees = smoother.xp, smoother.smoothing.degrees
    mean = smoother.counts.sum() / smoother.length
    if smoother.smoothing.penalty == "l2":
        return _members(
            smoother, [l2_ladder(xp, smoother.binned.bins, mean, k, length) for k in degrees]
        )
    # As many lanes as the path has, so that both share one compiled solver.
    stiff = _members(smoother, [np.full(length, np.inf)] * len(degrees))
    residuals = smoother.counts - xp.exp(smoother.solve(stiff, tol=0.0).log_counts[::length])
    ladders = []
    for k, residual in zip(degrees, residuals, strict=True):
        real = xp.arange(len(residual) - k - 1) < smoother.length - k - 1
        top = first_knot(xp, residual, smoother.positions[0], 1.0 * real, k)
        ladders.append(l1_ladder(xp, top, mean, length))
    return _members(smoother, ladders)


@jax.jit
def _thin(key: Any, counts: Any) -> Any:
    """Deals whole counts at random into the folds."""
    shares = jnp.full((len(counts), FOLDS), 1 / FOLDS, jnp.float32)
    return jax.random.multinomial(from_words(key), counts, shares, dtype=jnp.float32).T


def _held_out_loss(smoother: Smoother, members: Members, key: Any) -> Any:
    """Thinning a Poisson count gives independent Poisson counts, so each fold tests the others."""
    xp, counts, size = smoother.xp, smoother.binned.counts, len(members.tau)
    whole = xp.ceil(counts - 1e-9)
    narrow = whole.astype(np.float32)
    with jax.enable_x64(False):
        dealt = xp.asarray(_thin(key, narrow))
    dealt = dealt.astype(counts.dtype)
    held = smoother.laid_out(dealt / xp.maximum(dealt.sum(0), 1.0) * counts)
    kept = 1 - 1 / FOLDS
    training = xp.repeat(xp.maximum(smoother.counts - held, 0.0), size, 0)
    folded = Members(*(xp.tile(part, FOLDS) for part in members[:3]))
    # The loss shrinks with the counts, and τ follows it so that the smoothing stays the same.
    fits = smoother.solve(folded._replace(tau=folded.tau * kept), training)
    predicted = fits.log_counts + np.log((1 - kept) / kept)
    loss = half_deviance(xp, predicted, xp.repeat(held, size, 0)).sum(-1)
    return xp.minimum(loss, 1e200).reshape(FOLDS, size).sum(0)


def choose(smoother: Smoother, tau: Any, key: Any) -> Smoothed:
    """The one member that the rule prefers."""
    xp, (_, rule, *_), degrees = smoother.xp, smoother.smoothing, smoother.smoothing.degrees
    if rule == "fixed":
        members = _members(smoother, [tau[None]] * len(degrees))
    elif rule == "aic-grid":
        members = _members(smoother, [GRID * smoother.binned.counts.sum()] * len(degrees))
    else:
        members = _path(smoother, PATH_LENGTH[rule])
    fits = smoother.solve(members)
    df = smoother.df(members, fits)
    score = xp.where(fits.status == 0, fits.misfit + df, np.inf)
    if rule == "cv":
        score = xp.where(fits.status == 0, _held_out_loss(smoother, members, key), np.inf)
    pilot = members._replace(weight=softmin(xp, score / PILOT_TEMPERATURE))
    best = xp.argsort(xp.round(score, 6), stable=True)[:1]
    chosen = Members(*(part[best] for part in members[:3]))._replace(weight=xp.ones(1))
    return smoother.result(chosen, jax.tree.map(lambda x: x[best], fits), df[best], pilot)
