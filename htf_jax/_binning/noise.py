"""How much the counts vary beyond Poisson counts: through weights, and through repeated values."""

import numpy as np

from htf_jax._arrays import Column, Rows, namespace
from htf_jax._binning.binned import Binned
from htf_jax._rowwise import only_where, possibly, running_sum, take

CHI_SQUARED_MEDIAN = 0.455
MOST_ABOVE_MEDIAN = 1.5  # roughness that only a few bins show is real shape, as in a sawtooth
FEWEST_ROUGH_BINS = 16  # with fewer, roughness cannot be told from shape
ROUGHNESS_VARIANCE = 5.3  # times the number of bins: that of the mean squared fourth difference
SIGNIFICANT = 2.0  # in standard errors: a smaller excess over 1 is chance
NOISE_WINDOW = 0.04  # the share of the bins, each way, over which the weights are compared
LEAST_NOISE = 0.1  # of the whole sample's: light weights must not outvote the bulk of the mass


def beyond_chance(factor: Column, variance: Column) -> Column:
    """A factor above 1, less what an estimate of this variance could show by chance."""
    xp = namespace(factor)
    excess = xp.maximum(factor - 1, 1e-9)
    return 1 + xp.maximum(excess - SIGNIFICANT**2 * variance / excess, 0.0)


def with_noise(binned: Binned, variances: Rows) -> Binned:
    """Gives each bin the ratio of variance to count near it, which is Σw²/Σw."""
    xp, smoothed = namespace(variances), binned.in_use & ~binned.unsmoothed
    tables = xp.stack([variances, binned.counts], 1) * smoothed[:, None]
    whole = xp.maximum(tables.sum(2, keepdims=True), 1e-30)
    radius = xp.ceil(NOISE_WINDOW * binned.bins).astype(int)
    near = running_sum(running_sum(tables, radius), radius) + 1e-4 * whole
    noise = xp.maximum(near[:, 0] / near[:, 1], LEAST_NOISE * whole[:, 0] / whole[:, 1])
    own = xp.where(variances > 0, variances, 1.0) / xp.where(binned.counts > 0, binned.counts, 1.0)
    return binned._replace(noise=xp.where(smoothed, noise, own))


def dispersion(counts: Rows, exposure: Rows, repeats: Column) -> Column:
    """How much more the counts vary than Poisson counts: both ties and roughness must say so."""
    xp, slots = namespace(counts), counts.shape[1]
    if slots < FEWEST_ROUGH_BINS:
        return xp.ones_like(repeats)
    stencil = np.array([1, -4, 6, -4, 1])[:, None, None]  # a smooth shape hardly moves this
    a, x = (xp.stack([t[:, i : slots - 4 + i] for i in range(5)]) for t in (exposure, counts))
    usable = (a > 0).all(0)
    factor = stencil * a.min(0) / xp.where(usable, a, 1.0) * usable
    squares, variance = (factor * x).sum(0) ** 2, (factor**2 * x).sum(0)
    ratio = squares / xp.maximum(variance, 1e-30)
    order = xp.argsort(ratio)
    passed = xp.cumsum(take(variance, order), 1)
    middle = (passed < passed[:, -1:] / 2).sum(1, keepdims=True)
    total = xp.maximum(passed[:, -1:], 1)
    median = take(ratio, take(order, middle)) / CHI_SQUARED_MEDIAN
    found = xp.minimum(squares.sum(1, keepdims=True) / total, MOST_ABOVE_MEDIAN * median)
    # Empty bins say nothing of roughness, and light ones little, so count the bins as Kish would.
    share = ((variance / total) ** 2).sum(1, keepdims=True)
    found = beyond_chance(found, ROUGHNESS_VARIANCE * share)
    return xp.where(share < 1 / FEWEST_ROUGH_BINS, xp.minimum(found, repeats), 1.0)


def with_dispersion(binned: Binned, repeats: Column) -> Binned:
    """Divides the counts by the factor by which repeated values make them vary more."""
    if not possibly(repeated := repeats[:, 0] > 1):
        return binned
    noise = 1.0 if binned.noise is None else binned.noise
    rows = binned.counts / noise, binned.widths[:, 1] * ~binned.unsmoothed / noise, repeats
    factor = only_where(repeated, dispersion, rows, 0 * repeats + 1)
    return binned._replace(counts=binned.counts / factor, dispersion=factor[:, 0])
