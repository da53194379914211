"""The default: average many fits by their evidence, relax the penalty where they bend, repeat.

A family is a degree and a scale, and holds a ladder of values of τ.
"""

import os
from typing import Any

import numpy as np

from htf_jax._density.record import Members
from htf_jax._estimation.members import Fits, Smoothed, Smoother, softmin

E = lambda n, d: float(os.environ.get(n, d))
# (degree, scale): how many members. Together they fill one tile of the solver.
FAMILIES = {(0, 0): 4, (1, 0): 7, (2, 0): 7, (1, 1): 7, (2, 1): 7}
MEMBERS = sum(FAMILIES.values())
# Noise alone makes no knot once τ is about this multiple of √n·spanᵏ.
QUIET = np.array([E("Q0", 1.2), E("Q1", 0.15), E("Q2", 0.015), 1e-3])
DEBUG: dict = {}


def families(k: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each family's degree and scale, and each member's family."""
    sizes = FAMILIES if k is None else {(k, scale): MEMBERS // 2 for scale in (0, 1)}
    degree, scale = np.array(list(sizes)).T
    return degree, scale, np.repeat(np.arange(len(sizes)), list(sizes.values()))


def _df(smoother: Smoother, members: Members, fits: Fits, weights: Any) -> Any:
    """Counts a faint knot in part, so that the estimate is continuous in the counts."""
    paid = members.tau[:, None] * weights * abs(fits.jumps[:, : weights.shape[-1]])
    knots = smoother.xp.minimum(paid / E("FK", 0.02), 1.0).sum(-1)
    return members.degree + 1 + knots / smoother.turns


def _relaxation(smoother: Smoother, bends: Any, positions: Any, degree: Any) -> Any:
    """Penalty weights that fall where the pilot's differences, `bends`, are large."""
    xp, span = smoother.xp, smoother.binned.bins
    size, rows = bends.shape[-1], []
    for bend, at, k in zip(bends, positions, degree, strict=True):
        # A difference stands at the middle of the bins that it spans.
        at = xp.concatenate([at, at[-1] + np.arange(1, k + 2)])
        at = (at[:size] + at[k + 1 :]) / 2
        real = xp.arange(size) < smoother.length - k - 1
        room = xp.gradient(at) * real
        reach = E("RE", 0.02) * span * (room / xp.maximum(room.sum() / real.sum(), 1e-9)) ** E("RP", 0)
        tables = xp.stack([bend, room])
        for _ in range(2):
            total = xp.cumsum(tables, -1) - tables / 2
            tables = xp.stack([xp.interp(at + reach, at, t) - xp.interp(at - reach, at, t) for t in total]) * real
            tables = tables / xp.maximum(tables[1], 1e-300) * room
        local = xp.maximum(tables[0], 0) / xp.maximum(room, 1e-300)
        mean = (bend.sum() + 1e-9 / span**k) / xp.maximum(room.sum(), 1e-9)
        rows.append((1 + E("FL", 0.2)) / (local / mean + E("FL", 0.2)) ** E("PO", 1))
    return xp.stack(rows)


def average(smoother: Smoother) -> Smoothed:
    """The default estimate of a histogram."""
    xp, bins = smoother.xp, smoother.binned.bins
    degree, scale, family = families(smoother.smoothing.k)
    belongs = family == np.arange(len(degree))[:, None]
    rung = (np.cumsum(belongs, 1) - 1)[family, np.arange(MEMBERS)] / (belongs.sum(1) - 1)[family]
    k, total = degree[family], xp.maximum(smoother.counts.sum() / smoother.turns, 1e-9)
    quiet = QUIET[k] * xp.sqrt(total) * (1.0 * bins) ** k
    finest = E("FI", 0.3) * total ** -E("FP", 0.25)
    members = Members(xp.asarray(k), xp.asarray(scale[family]), quiet * xp.minimum(finest, 0.3) ** (rung * (k + 0.5)))
    differences = len(smoother.counts) - smoother.k - 1

    weights = xp.ones((MEMBERS, differences))
    fits = smoother.solve(members, weights=weights)
    df = _df(smoother, members, fits, weights)
    score = fits.misfit + E("A1", 1) * df + E("WP", 1) * members.scale
    pilot = members._replace(weight=softmin(xp, score / E("T1", 2)))
    DEBUG["pilot"] = members, fits, df

    within = softmin(xp, xp.where(belongs, score / E("T1", 2), np.inf))
    bends = abs(within @ fits.jumps)
    relaxed = _relaxation(smoother, bends, smoother.positions[scale], degree)[:, :differences]
    centre = xp.exp(within @ xp.log(members.tau))[family]
    top = centre * E("UP", 8) ** (k * E("UK", .5) + 1)
    tau = xp.where(rung == 0, xp.maximum(quiet, top) * 4, top * (centre * E("DN", 1) / top) ** rung)
    members = members._replace(tau=tau)
    weights = relaxed[family]
    fits = smoother.solve(members, weights=weights)
    df = _df(smoother, members, fits, weights)
    score = fits.misfit + E("A2", 2) * df + E("WP", 1) * members.scale
    members = members._replace(weight=softmin(xp, score / E("T2", 2.5)))
    DEBUG["final"] = members, fits, df
    return smoother.result(members, fits, df, pilot, relaxed)
