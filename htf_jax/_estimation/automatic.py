"""The default: average many fits by their evidence, relax the penalty where they bend, repeat.

A family is a degree and a scale, and holds a ladder of values of τ. The constants were tuned on
the densities of the accuracy benchmark; halving or doubling one moves its score by about 1%.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from htf_jax._density.record import Members
from htf_jax._estimation.members import Fits, Smoothed, Smoother, softmin

# (degree, scale): how many members. Together they fill one tile of the solver.
FAMILIES = {(0, 0): 4, (1, 0): 7, (2, 0): 7, (1, 1): 7, (2, 1): 7}
MEMBERS = sum(FAMILIES.values())
# By degree: noise alone makes no knot once τ is about this multiple of √n·spanᵏ.
QUIET = np.array([1.2, 0.15, 0.015, 1e-3])
FINEST = 0.17  # times n^(−1/4): the share of the span that the lowest rung resolves
STEP_DF = 1.25  # of a step, whose place is chosen more freely than a corner's
TOLERANCE = 0.02  # of the objective, where a large n would allow that much: weights cannot tell
FAINT_KNOT = 0.02  # a knot that costs less penalty than this counts in part
WARP_COST = 1.5  # in log likelihood, for having chosen the warp
# Over n, for the warp and times df²: either can flatter a handful of points greatly.
FEW_COST = (40.0, 2.0)
PILOT_TEMPERATURE = 2.0  # the pilot's weights are exp(−AIC/this)
REACH = 0.025  # the share of the bins, each way, over which the pilot's bends are averaged
LEAST_BEND = 0.2  # of the mean bend: it limits the penalty where the pilot is straight
# The second ladder runs from ABOVE^(1 + k/2) times the pilot's τ down to BELOW times it.
ABOVE, BELOW = 8.0, 0.4
# The final score is loss + 1.6·df + 5·log df. The first knots cost most, so that simple shapes
# stay simple while rich ones keep their detail.
DF_COST, LOG_DF_COST, TEMPERATURE = 1.6, 5.0, 1.8


def families(k: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each family's degree and scale, and each member's family."""
    sizes = FAMILIES if k is None else {(k, scale): MEMBERS // 2 for scale in (0, 1)}
    degree, scale = np.array(list(sizes)).T
    return degree, scale, np.repeat(np.arange(len(sizes)), list(sizes.values()))


def noise_ladder(xp: Any, k: Any, total: Any, bins: Any, rung: Any) -> Any:
    """From the τ at which noise makes no knot (rung 0) to one that resolves detail (rung 1)."""
    finest = xp.maximum(FINEST * xp.maximum(total, 1.0) ** -0.25, FINEST / bins)
    return QUIET[k] * xp.sqrt(total) * (1.0 * bins) ** k * finest ** (rung * (k + 0.5))


def _solve(smoother: Smoother, members: Members, weights: Any) -> tuple[Fits, Any]:
    """The fits, and degrees of freedom that are continuous in the counts."""
    xp, fits = smoother.xp, smoother.solve(members, weights=weights, tol=TOLERANCE)
    # However small τ is, a knot that stands out from one bin's noise counts in full.
    price = xp.maximum(
        members.tau[:, None] * weights, xp.sqrt(smoother.counts.sum() / smoother.length)
    )
    knots = xp.minimum(price * abs(fits.jumps[:, : weights.shape[-1]]) / FAINT_KNOT, 1.0).sum(-1)
    return fits, members.degree + 1 + xp.where(
        members.degree == 0, STEP_DF, 1.0
    ) * knots / smoother.turns


def _relaxation(smoother: Smoother, bends: Any, positions: Any, degree: np.ndarray) -> Any:
    """Each family's penalty weights, which fall where its pilot bends more than on average."""
    xp, size, order = smoother.xp, bends.shape[-1], degree[:, None] + 1
    index = np.arange(size)
    ahead = xp.take_along_axis(positions, np.minimum(index + order, size - 1), -1)
    room = xp.where(index < smoother.length - order, (ahead - positions) / order, 0.0)
    tables, reach = xp.stack([bends, room]), xp.ceil(REACH * smoother.binned.bins).astype(np.int64)
    for _ in range(2):  # two boxes make a triangle
        total = xp.cumsum(xp.pad(tables, ((0, 0), (0, 0), (1, 0))), -1)
        window = (
            total[..., xp.minimum(index + reach + 1, size)]
            - total[..., xp.maximum(index - reach, 0)]
        )
        tables = xp.maximum(window, 0.0) * (room > 0)
    local = tables[0] / xp.maximum(tables[1], 1e-30)
    mean = bends.sum(-1, keepdims=True) + 1e-6 / (1.0 * smoother.binned.bins) ** (order - 1)
    mean /= xp.maximum(room.sum(-1, keepdims=True), 1e-30)
    return (1 + LEAST_BEND) / (local / mean + LEAST_BEND)


def _twice(xp: Any, solve: Callable[[Any], Any], revise: Callable[[Any], Any], plan: Any) -> Any:
    """Both passes' plans and results. Under JAX it is a loop, so that the solver compiles once."""
    if xp is np:
        first = solve(plan)
        revised = revise(first)
        return (plan, first), (revised, solve(revised))

    def step(plan: Any, _: None) -> Any:
        found = solve(plan)
        return revise(found), (plan, found)

    both = jax.lax.scan(step, plan, length=2)[1]
    return tuple(jax.tree.map(itemgetter(i), both) for i in (0, 1))


def average(smoother: Smoother) -> Smoothed:
    """The default estimate of a histogram."""
    xp, bins = smoother.xp, smoother.binned.bins
    degree, scale, family = families(smoother.smoothing.k)
    belongs = family == np.arange(len(degree))[:, None]
    rung = (np.arange(MEMBERS) - belongs.argmax(1)[family]) / (belongs.sum(1) - 1)[family]
    k, total = degree[family], xp.maximum(smoother.counts.sum() / smoother.turns, 1e-9)
    ladder = noise_ladder(xp, k, total, bins, rung)
    members = Members(xp.asarray(k), xp.asarray(scale[family]), ladder)
    differences = len(smoother.counts) - smoother.k - 1

    def score(fits: Fits, df: Any, cost: Any) -> Any:
        few = (FEW_COST[0] * members.scale + FEW_COST[1] * df**2) / xp.maximum(total, 1.0)
        return xp.minimum(fits.misfit + cost + WARP_COST * members.scale + few, 1e200)

    def solve(plan: tuple[Any, Any]) -> tuple[Fits, Any]:
        return _solve(smoother, members._replace(tau=plan[0]), plan[1][family])

    def revise(found: tuple[Fits, Any]) -> tuple[Any, Any]:
        fits, df = found
        within = softmin(xp, xp.where(belongs, score(fits, df, df) / PILOT_TEMPERATURE, np.inf))
        relaxed = _relaxation(smoother, abs(within @ fits.jumps), smoother.positions[scale], degree)
        centre = xp.exp(within @ xp.log(ladder))[family]
        top = centre * ABOVE ** (1 + k / 2)
        # The top rung is stiff enough to offer the plain polynomial, if the data allow it.
        stiff = ABOVE / 2 * xp.maximum(noise_ladder(xp, k, total, bins, 0), top)
        tau = xp.where(rung == 0, stiff, top * (BELOW * centre / top) ** rung)
        return tau, relaxed[:, :differences]

    plain = ladder, xp.ones((len(degree), differences))
    (_, (first, first_df)), ((tau, relaxed), (fits, df)) = _twice(xp, solve, revise, plain)
    pilot = members._replace(
        weight=softmin(xp, score(first, first_df, first_df) / PILOT_TEMPERATURE)
    )
    weight = softmin(xp, score(fits, df, DF_COST * df + LOG_DF_COST * xp.log(df)) / TEMPERATURE)
    return smoother.result(members._replace(tau=tau, weight=weight), fits, df, pilot, relaxed)
