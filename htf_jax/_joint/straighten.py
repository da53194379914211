"""Proposes coordinates for two variables, by how nearly normal they make the sample.

A normal law costs nothing under the penalty, and fills a lattice well. There are two proposals: the
best of the plain scales, with at most a straight shear, and the best of all the rest.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from htf_jax._arrays import Column, Flags, NdArray, Rows, namespace
from htf_jax._joint.axes import Pairs
from htf_jax._joint.chart import Shear
from htf_jax._rowwise import Indices, clip, first_least, repeated, search, take

PROBES = 1024  # the observations on which the proposals are judged
ROUNDS = 2  # of fitting the spread and the mean in turn
# The charges per observation, in log likelihood: for each warp; for a straight and a curved shear.
WARP_CHARGE, SHEAR_CHARGES = 0.05, (0.1, 0.2)
PARAMETER_CHARGE = 2.0  # and this in all, for each parameter
WIDEST_FUNNEL = 20.0  # the log spread changes by at most this much across the first scale
NARROWEST = 1e-12  # of a spread, on a scale
# Each is the scale of x, that of y, and whether they are swapped.
LAYOUTS = tuple(itertools.product((0, 1), repeat=3))


class Proposal(NamedTuple):
    """A choice of coordinates."""

    layout: Int[NdArray, "rows 3"]
    shear: Shear
    parameters: Column  # how many were fitted, beyond those of a normal law


def probes(weights: Rows, most: int) -> Indices:
    """Observations at even steps of their cumulative weight."""
    xp, number = namespace(weights), min(most, weights.shape[1])
    below = xp.cumsum(weights, 1)
    return search(below, (np.arange(number) + 0.5) / number * below[:, -1:])


def _regress(t: Rows, y: Rows, weights: Rows, degree: int) -> tuple[Float[NdArray, "rows 3"], Rows]:
    """Weighted least squares on powers of t, by Gram-Schmidt: the coefficients and the residual."""
    xp, unit = namespace(t), np.eye(3)
    found, basis = xp.zeros((len(t), 3)), list[tuple[Rows, Rows, Rows]]()
    for power in range(degree + 1):
        column, terms = t**power, unit[power] + 0 * found
        for earlier, own, dual in basis:
            overlap = (dual * column).sum(1, keepdims=True)
            column, terms = column - overlap * earlier, terms - overlap * own
        dual = weights * column
        dual = dual / (
            (dual * column).sum(1, keepdims=True) + 1e-14 * weights.sum(1, keepdims=True)
        )
        size = (dual * y).sum(1, keepdims=True)
        found, y = found + size * terms, y - size * column
        basis.append((column, terms, dual))
    return found, y


def _fit_shear(first: Rows, second: Rows, degree: int) -> Shear:
    """A normal regression. With a curved mean, the log spread has a slope too."""
    xp, t, slope = namespace(first), first - 0.5, 0 * first[:, :1]

    def refitted(slope: Column) -> Column:
        residual = _regress(t, second, xp.exp(-2 * slope * t), degree)[1]
        found = _regress(t, xp.log(xp.abs(residual) + NARROWEST), 1 + 0 * t, 1)[0][:, 1:2]
        return clip(found, -WIDEST_FUNNEL, WIDEST_FUNNEL)

    def steeper(slope: Column) -> Column:
        weights, lever = xp.exp(-2 * slope * t), t - t.mean(1, keepdims=True)
        squares = weights * (_regress(t, second, weights, degree)[1] ** 2 + NARROWEST**2)
        pull, stiffness = ((squares * lever**i).sum(1, keepdims=True) for i in (1, 2))
        return clip(slope + pull / (2 * stiffness + 1e-30), -WIDEST_FUNNEL, WIDEST_FUNNEL)

    if degree == 2:  # a regression of the log residuals comes near, and Newton's steps finish
        slope = repeated(steeper, repeated(refitted, slope, ROUNDS), ROUNDS)
    weights = xp.exp(-2 * slope * t)
    mean, residual = _regress(t, second, weights, degree)
    level = xp.log((weights * residual**2).mean(1, keepdims=True) + NARROWEST**2) / 2
    return Shear(mean, xp.hstack([level, slope, 0 * slope]))


def propose(pairs: Pairs) -> tuple[Proposal, Proposal, Flags]:
    """The plain proposal, the other, and whether the other is worth a trial."""
    xp, rows, index = namespace(pairs.weights), len(pairs.weights), probes(pairs.weights, PROBES)
    (x_scale, y_scale, swapped), size = np.array(LAYOUTS).T, pairs.weights.sum(1, keepdims=True)
    x, y = (take(v.values, index[:, None]) for v in pairs[:2])
    x, y = x[:, x_scale], y[:, y_scale]
    first, second = (xp.where(swapped[:, None], *pair) for pair in ((y, x), (x, y)))
    slopes = [take(v.log_slopes, index[:, None]).mean(2) for v in pairs[:2]]
    loss = xp.log(first.var(2) + NARROWEST**2) / 2 - slopes[0][:, x_scale] - slopes[1][:, y_scale]

    flat = [t.reshape(rows * len(LAYOUTS), -1) for t in (first, second)]
    fitted = (_fit_shear(flat[0], flat[1], degree) for degree in range(3))
    shears = jax.tree.map(lambda *c: xp.hstack([t.reshape(rows, -1, 3) for t in c]), *fitted)
    degree, warps = np.repeat(np.arange(3), len(LAYOUTS)), np.tile(x_scale + y_scale, 3)
    mean_place = xp.tile(first.mean(2) - 0.5, 3)
    loss = xp.tile(loss, 3) + shears.log_spread[..., 0] + shears.log_spread[..., 1] * mean_place
    parameters = warps + 2.0 * (degree == 2)
    loss += WARP_CHARGE * warps + np.array([0, *SHEAR_CHARGES])[degree]
    loss += PARAMETER_CHARGE * parameters / size
    loss += 1e-6 * np.tile(swapped, 3)  # so that rounding does not decide a tie

    def best(among: np.ndarray) -> tuple[Proposal, Column]:
        which = first_least(xp.where(among & (loss == loss), loss, np.inf))
        shear = jax.tree.map(lambda c: c[xp.arange(rows), which[:, 0]], shears)
        layout = xp.asarray(LAYOUTS)[which[:, 0] % len(LAYOUTS)]
        return Proposal(layout, shear, xp.asarray(parameters)[which]), take(loss, which)

    (plain, plain_loss), (other, other_loss) = best(parameters == 0), best(parameters > 0)
    return plain, other, (other_loss < plain_loss)[:, 0]
