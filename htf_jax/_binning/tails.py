"""What the counts say of the tails beyond them: how slowly they fall, and whether zero ends them.

Take quantiles whose tail masses fall by a constant ratio r. If the mass beyond x falls as
x^(−1/ξ), the gaps between them grow by r^(−ξ); in an exponential tail they stay equal. So ξ is a
slope, which no outlier can move.

A power tail beside a rounded peak, as Student's, has not settled where a sample ends: the slope is
still rising, as a lognormal's is still falling. So a part of its change, from the shoulder to the
tail, is added again.
"""

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import Column, NdArray, Pair, Rows, namespace
from htf_jax._binning.binned import SIDES, Binned, ends_of
from htf_jax._rowwise import clip, interpolate, preceded, steps

LAYERS = 6  # the gaps between those quantiles
# The first leaves this times n^(2/3) values beyond it, but at most this share.
TAIL_COUNT, WIDEST_TAIL = 2.0, 0.25
DEEPEST_COUNT = 2.0  # and the last this many values
# In standard errors: the slope must be this far above 0, and this near those of the outer layers.
POWER_EVIDENCE, POWER_AGREEMENT = 0.8, 1.5
LIGHT_DECAY = 1.3  # an exponential tail falls over at most this many times the layers' own length
FURTHER_RISE = 1.0  # times the share of the sample in the layers: the part that is added again
MOST_RISE = 0.7  # about a rounded peak's: more comes from a valley or a second hump in the shoulder
SETTLED = 0.5  # a slope this steep has stopped rising
# The slope is the likeliest under a prior exp(−this·ξ), or a small sample's chance extremes would
# often deny it a variance.
RARITY = 4.0
# A slighter slope is raised to the first of these, since it has further to rise. The second keeps
# the furthest pieces within float32's range.
POWERS = (0.18, 2.0)
FEWEST_FOR_TAILS = 100  # a smaller sample cannot tell a power from a few outliers
# A sample comes close to zero if that is within this share of its near half, plus a few gaps.
NEAR_ZERO, NEAR_GAPS = 0.25, 8.0


Layers = Float[NdArray, "rows 2 layers"]


def _power(gaps: Layers, beyond: Rows) -> Pair:
    """ξ, from all the layers, kept within what the outer ones alone allow."""
    xp, layer, ratios = namespace(gaps), np.arange(LAYERS), -steps(namespace(gaps).log(beyond))
    shoulder = xp.log(gaps[..., 1] / gaps[..., 0]) / ratios[:, :1]
    gaps, counts, log_ratio = gaps[..., 2:], -steps(beyond[:, 2:]), ratios[:, 2:3]
    weights = counts[:, None, None] * (layer >= np.array([[0], [2]]))
    shares = weights / weights.sum(3, keepdims=True)
    depth, logs = (
        table - xp.vecdot(shares, table)[..., None]
        for table in (layer * log_ratio[..., None, None], xp.log(gaps)[:, :, None])
    )
    information, slopes = xp.vecdot(weighted := weights * depth, depth), xp.vecdot(weighted, logs)
    slopes /= information
    # Gaps that do not grow evenly point to a cluster, and not to a power.
    scatter = (xp.vecdot(weights * logs, logs) - slopes**2 * information)[..., :1] / (LAYERS - 2)
    errors = xp.maximum(scatter, 1.0) / xp.sqrt(information)
    power = xp.minimum(slopes[..., 0], slopes[..., 1] + POWER_AGREEMENT * errors[..., 1])
    share = FURTHER_RISE * beyond[:, 2:3] / (2 * beyond[:, :1])
    rise = share * clip(power - shoulder, -MOST_RISE, MOST_RISE)
    power += xp.minimum(rise, xp.maximum(SETTLED - power, 0.0))
    power -= RARITY / information[..., 0]
    return xp.where(power > POWER_EVIDENCE * errors[..., 0], clip(power, *POWERS), 0.0)


def _decay(gaps: Layers, inside: Layers, power: Pair, log_ratio: Column) -> Pair:
    """The generalised Pareto scale at the ends, from layers that start this far inside them."""
    xp = namespace(gaps)
    growth = xp.maximum(power, 1e-9)[..., None]
    return (growth * (gaps / xp.expm1(growth * log_ratio[..., None]) + inside)).sum(2) / LAYERS


def with_tails(binned: Binned, counts: Rows, zero: Column) -> Binned:
    """Sets each tail's power, decay and end, from the observed counts without their atoms."""
    xp, ends = namespace(zero, counts), ends_of(binned.edges)
    below = preceded(0, counts).cumsum(1)
    size = xp.maximum(total := below[:, -1:], 1.0)
    widest = xp.minimum(TAIL_COUNT * size ** (2 / 3), WIDEST_TAIL * size)
    log_ratio = xp.log(xp.maximum(widest / DEEPEST_COUNT, 1.01)) / LAYERS
    beyond = widest * xp.exp(-log_ratio * np.arange(LAYERS + 1))
    # Two more layers, from the median out to those, make the shoulder.
    beyond = xp.concatenate([half := size / 2, xp.sqrt(half * widest), beyond], 1)
    found = interpolate(xp.concatenate([beyond, total - beyond], 1), below, binned.edges)
    median, levels = found[:, :1], found.reshape(len(found), 2, -1)
    gaps = abs(steps(levels)) + np.finfo(found.dtype).tiny
    # An extreme that recurs leaves its tail next to no mass, and is a limit rather than a tail.
    judged = (binned.tails * size * binned.dispersion[:, None] > 0.1) & (size >= FEWEST_FOR_TAILS)
    power = xp.where(judged, _power(gaps, beyond), 0.0)
    own = _decay(gaps[..., 2:], xp.abs(ends[..., None] - levels[..., 2:-1]), power, log_ratio)
    light = xp.where(judged, xp.minimum(LIGHT_DECAY * own, binned.tail_decay), binned.tail_decay)

    room = SIDES * (zero - ends)
    near = (room >= 0) & (room <= (NEAR_ZERO + NEAR_GAPS / size) * abs(median - ends))
    end = xp.where(near & (SIDES * (binned.tail_end - zero) > 0), zero, binned.tail_end)
    return binned._replace(
        tail_power=power, tail_decay=xp.where(power > 0, own, light), tail_end=end
    )
