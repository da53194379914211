"""Histograms as the estimator receives them. Their tables are padded to a fixed number of slots."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from htf_jax._arrays import Column, NdArray, Pair, Rows, namespace
from htf_jax._rowwise import clip, resized, steps

# Slots come in powers of two, so that samples of many sizes share a few compiled solvers.
SLOTS = np.array([128, 256, 512, 1024, 2048], np.int32)
FEWEST_SLOTS, MOST_SLOTS = int(SLOTS[0]), int(SLOTS[-1])
SIDES = np.array([-1, 1], np.int8)  # the directions of the two tails
LONGEST_DECAY = 2.0  # in ranges of the bins; a tail that would need more holds less mass
THINNEST = 1e-9  # of a bin on a smoothing scale, where the mean is 1
# So that float32 can hold a sample, its unit is at most this many times its finest detail, as long
# as its range is at most this many units.
COARSEST_UNIT, WIDEST_RANGE = 1e10, 1e15
HEAVIEST_TAIL = 1 / 3  # the mass beyond each of two points


class Domain(NamedTuple):
    """A density's standard units, ((x − offset) − origin)/scale, and its support in them."""

    offset: Float[NdArray, "*batch"]  # the digits of a large integer or date that origin lacks
    origin: Float[NdArray, "*batch"]
    scale: Float[NdArray, "*batch"]
    support: Float[NdArray, "*batch 2"]

    @property
    def zero(self) -> Float[NdArray, "*batch 1"]:
        """Where x = 0 lies."""
        return (-(self.offset + self.origin) / self.scale)[..., None]


class Binned(NamedTuple):
    """Slots past `bins` repeat the last edge, and have no count and no width."""

    edges: Float[NdArray, "*batch slots+1"]
    counts: Float[NdArray, "*batch slots"]  # after weights and dispersion
    widths: Float[NdArray, "*batch 2 slots"]  # on the plain scale and the warped one, with mean 1
    unsmoothed: Bool[NdArray, "*batch slots"]  # bins that keep their own count, such as atoms
    bins: Int[NdArray, "*batch"]
    tails: Float[NdArray, "*batch 2"]  # the mass beyond each end
    dispersion: Float[NdArray, "*batch"]
    heaps: Float[NdArray, "*batch"]  # the spacing of those that were spread, or 0
    tail_power: Float[NdArray, "*batch 2"]  # ξ, if a tail's mass falls as x^(−1/ξ); else 0
    tail_decay: Float[NdArray, "*batch 2"]  # its scale; the longest allowed, if its power is 0
    tail_end: Float[NdArray, "*batch 2"]  # the support, or zero where a tail should not cross it
    # Each count's variance over its mean, if the observations are weighted.
    noise: Float[NdArray, "*batch slots"] | None = None
    # If they are dependent: how each count is shared among blocks that are not, or nearly not.
    blocks: Float[NdArray, "*batch blocks slots"] | None = None

    @property
    def slots(self) -> int:
        return self.counts.shape[-1]

    @property
    def in_use(self) -> Bool[NdArray, "*batch slots"]:
        """Which slots are bins."""
        return namespace(self.bins).arange(self.slots) < self.bins[..., None]

    def own_slots(self) -> Int[NdArray, "*batch"]:
        """The slots that each histogram would have on its own, whatever its batch."""
        return namespace(self.bins).maximum(slots_for(self.bins), self.bins)

    def with_slots(self, slots: int) -> "Binned":
        """The same histograms in more slots, or in fewer."""
        if slots == self.slots:
            return self
        return self._replace(
            edges=resized(self.edges, slots + 1, self.edges[..., -1:]),
            counts=resized(self.counts, slots, 0),
            widths=resized(self.widths, slots, 0),
            unsmoothed=resized(self.unsmoothed, slots, False),
            noise=None if self.noise is None else resized(self.noise, slots, 1),
            blocks=None if self.blocks is None else resized(self.blocks, slots, 0),
        )


def paper_bins(size: NdArray) -> NdArray:
    """The paper's rule, 10·n^0.4."""
    return (10 * size**0.4).round().astype(int)


def slots_for(bins: NdArray) -> NdArray:
    """The power of two that holds `bins`, within the limits."""
    xp = namespace(bins)
    return xp.asarray(SLOTS).take((bins[..., None] > SLOTS[:-1]).sum(-1))


def unit_widths(widths: Float[NdArray, "rows scales slots"], bins: NdArray) -> NdArray:
    """Widths on two scales, with mean 1 over each row's bins, and 0 in its other slots."""
    xp, (rows, _, slots), bins = namespace(widths), widths.shape, bins[:, None, None]
    widths = xp.where(in_use := xp.arange(slots) < bins, widths, 0.0)
    widths = xp.maximum(widths / widths.sum(-1, keepdims=True) * bins, THINNEST)
    return xp.where(in_use, widths, xp.zeros((rows, 2, slots)))


def ends_of(table: Rows) -> Pair:
    """The first and last entries."""
    return table[..., :: table.shape[-1] - 1]


def open_ends(edges: Rows, support: Pair) -> Bool[NdArray, "rows 2"]:
    """Whether there is room for a tail below the first edge, and above the last."""
    return SIDES * (support - ends_of(edges)) > 0


def plain_histogram(
    edges: Rows,
    counts: Rows,
    bins: NdArray,
    support: Pair,
    widths: NdArray | None = None,
    tails: NdArray | None = None,
) -> Binned:
    """Counts taken as they stand. By default each open end's tail has the mass 1/(n + 1)."""
    xp = namespace(counts)
    if tails is None:
        tails = xp.minimum(1 / (counts.sum(1, keepdims=True) + 1), HEAVIEST_TAIL)
    none = 0 * (tails := open_ends(edges, support) * tails)
    widths = unit_widths(steps(edges)[:, None] if widths is None else widths, bins)
    return Binned(
        edges,
        counts,
        widths,
        counts < 0,
        bins,
        tails,
        xp.ones(len(counts)),
        xp.zeros(len(counts)),
        none,
        LONGEST_DECAY * steps(ends_of(edges)) + none,
        support,
    )


def standard_units(span: Pair, detail: Column | float = np.inf) -> tuple[Column, Column]:
    """An origin and a scale for each range, chosen so that standardising loses no digits.

    The scale is about the range, or less if that dwarfs the `detail`, as a fill value of 1e38 does.
    """
    low, high, limits = span[:, :1], span[:, 1:], np.finfo(span.dtype)
    half = clip(high / 2 - low / 2, 4 * limits.tiny, limits.max / 4)
    half = clip(half / WIDEST_RANGE, COARSEST_UNIT * detail, half)
    power = (half.view(f"i{span.dtype.itemsize}") >> limits.nmant << limits.nmant).view(span.dtype)
    return clip(0 * low, low, high), 2 * power
