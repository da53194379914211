"""The two scales on which a sample is smoothed, and where its bins go.

One scale is the data's own. The other is the arcsinh or shifted logarithm that makes the sample
most nearly normal. On both, a gap that dwarfs the rest of the sample is shortened.
"""

from typing import Any, NamedTuple

import numpy as np

from htf_jax._binning.ordered import LEVELS, PROBES, Ordered

_FAR = LEVELS[0] * 0.5 ** np.arange(18, 0, -1)
RUNGS = np.concatenate([_FAR, LEVELS, 1 - _FAR[::-1]])  # quantiles that reach into the tails
SHIFTS = 32  # logarithms tried from each end
# The arcsinh scales tried, in interquartile ranges. The last is as good as no warp.
WIDTHS = 2.0 ** np.r_[-4:2.5:0.5, 12]
LONG_GAPS = 8  # each of this many gaps may be as long as the rest of the sample, at most
CELLS = 32  # equally full cells, whose widths show where bins are needed
FOLLOWING = 0.75  # the share of the bins that is placed by the square root of the density
MOST_UNEVEN = 1e5  # a scale on which bins differ more in width gives way to the other


class Scales(NamedTuple):
    """Both scales, through their values at a ladder of quantiles."""

    xp: Any
    centre: Any
    width: Any
    rungs: Any
    plain: Any
    warped: Any

    def warp(self, x: Any) -> Any:
        return self.xp.arcsinh((x - self.centre) / self.width)

    def grid(self, share: Any, total: Any) -> Any:
        """Points that cut these shares of the bins."""
        xp = self.xp
        even = (self.plain + self.warped) / 2
        cells = xp.clip(xp.floor(total / 16 + 1e-6), 1, CELLS)
        cuts = xp.interp(xp.minimum(np.arange(CELLS + 1) / cells, 1), np.r_[0, RUNGS, 1], even)
        need = xp.cumsum(xp.sqrt(xp.maximum(xp.diff(cuts, prepend=0.0), 0.0)))
        place = FOLLOWING * xp.interp(even, cuts, need / need[-1]) + (1 - FOLLOWING) * even
        return self.centre + self.width * xp.sinh(xp.interp(share, place, self.warp(self.rungs)))

    def widths(self, edges: Any, smoothed: Any) -> Any:
        """The widths of the bins on each scale."""
        xp = self.xp
        plain = xp.diff(xp.interp(edges, self.rungs, self.plain))
        warped = xp.diff(xp.interp(self.warp(edges), self.warp(self.rungs), self.warped))
        widths = xp.stack([plain, warped])
        evenness = xp.where(smoothed, widths, np.inf).min(1) / widths.max(1)
        given_up = (evenness < 1 / MOST_UNEVEN) & (evenness < evenness[::-1])
        return xp.where(given_up[:, None], widths[::-1], widths)


def _best_warp(xp: Any, x: Any, weight: Any, start: Any, stop: Any) -> tuple[Any, Any]:
    """The centre and width under which a normal law fits `x` best, Jacobian included."""
    span = stop - start
    kept = xp.sort(xp.where(weight > 0, x, np.inf))
    last = (weight > 0).sum() - 1
    low, high = kept[last // 4], kept[last - last // 4]
    spread = xp.where(high > low, high - low, span)
    centres, widths = [xp.full(len(WIDTHS), (low + high) / 2)], [spread * WIDTHS]
    for end, side in ((start, -1), (stop, 1)):
        nearest = xp.where(abs(x - end) > 0, abs(x - end), span).min()
        shifts = nearest / 2 * (20 * span / nearest) ** np.linspace(0, 1, SHIFTS)
        centres.append(end + side * shifts)
        widths.append(shifts / 64)  # so far out, an arcsinh is a logarithm
    centre, width = xp.concatenate(centres)[:, None], xp.concatenate(widths)[:, None]
    u, weight = xp.arcsinh((x - centre) / width), weight / weight.sum()
    variance = (u - (u @ weight)[:, None]) ** 2 @ weight
    misfit = xp.log(variance) / 2 + xp.log(xp.hypot(x - centre, width)) @ weight
    best = xp.argsort(xp.where(variance > 0, xp.round(misfit - xp.log(spread), 9), np.inf))[0]
    return centre[best, 0], width[best, 0]


def _shortened(xp: Any, rungs: Any) -> Any:
    """The rungs from 0 to 1, with the longest gaps cut down."""
    gaps = xp.maximum(xp.diff(rungs), 0.0)
    long = xp.minimum((gaps > 0).sum() // 4 + 1, LONG_GAPS)
    rest = xp.cumsum(xp.sort(gaps))[len(gaps) - 1 - long]
    many = (gaps > 0).sum() >= LONG_GAPS
    place = xp.cumsum(xp.pad(xp.where(many & (rest > 0), xp.minimum(gaps, rest), gaps), (1, 0)))
    return place / place[-1]


def find_scales(sample: Ordered, ordinary: Any, start: Any, stop: Any) -> Scales:
    """The scales between `start` and `stop`; only `ordinary` probes choose the warp."""
    xp = sample.xp
    inner = xp.clip(sample.quantile(RUNGS), start, stop)
    rungs = xp.concatenate([start[None], inner, stop[None]])
    # A quarter of the probes, placed symmetrically, is enough for two moments.
    some = np.r_[1 : PROBES // 2 : 4, PROBES // 2 + 2 : PROBES : 4]
    weight = 1.0 * (ordinary[some] | (ordinary[some].sum() < 8))
    centre, width = _best_warp(xp, inner[len(_FAR) + some], weight, start, stop)
    warped = _shortened(xp, xp.arcsinh((rungs - centre) / width))
    return Scales(xp, centre, width, rungs, _shortened(xp, rungs), warped)
