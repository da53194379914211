"""What part of a density to show, and on what scale. It needs no Matplotlib."""

from typing import NamedTuple

import numpy as np

from htf_jax._arrays import NdArray
from htf_jax._density import queries
from htf_jax._density.functionals import atom_table
from htf_jax._density.record import Labels, Record
from htf_jax._inputs.numbers import in_user_units

GRID_POINTS, POINTS_PER_BIN = 400, 3
MARGIN = 0.05  # of the range, beyond the bins
FURTHEST = 1e290  # an axis and its margins must stay within the floats
HEAVY = 12.0  # a range this many times the central 80% hides the bulk on a linear axis
# A linear axis is given up if the central half of the mass would take less than this share of it.
CRAMPED = 0.04
TALLEST_BAR = 6.0  # an atom's bin that is more than this many times the curve's peak is a spike
BARS = 2.5  # times n^0.4: the histogram merges bins into about this many bars


class View(NamedTuple):
    """A range of x, in ticks from the offset."""

    low: float
    high: float
    scale: str = "linear"  # or "log", or "asinh"
    width: float = 1.0  # of the nearly linear part of an asinh axis

    def grid(self) -> np.ndarray:
        """Points that are evenly spaced on the axis."""
        if self.scale == "asinh":
            ends = np.arcsinh(np.array([self.low, self.high]) / self.width)
            return self.width * np.sinh(np.linspace(ends[0], ends[1], GRID_POINTS))
        return (np.geomspace if self.scale == "log" else np.linspace)(
            self.low, self.high, GRID_POINTS
        )

    def stretch(self, x: NdArray) -> NdArray | float:
        """How much of x a small step along the axis covers, up to a constant."""
        return 1.0 if self.scale == "linear" else np.hypot(x, self.width * (self.scale == "asinh"))


class Outline:
    """One concrete density, measured for drawing. x is in ticks from the offset."""

    def __init__(self, record: Record, labels: Labels) -> None:
        self.record, self.labels = record, labels
        binned, bins = record.binned, int(record.binned.bins)
        self.edges = self._ticks(binned.edges[: bins + 1])
        self.mass = np.exp(record.curve.log_mass[record.curve.body(binned.slots)][:bins])
        z, share = (x[:bins] for x in atom_table(record))
        height = self.mass / (width := np.diff(binned.edges[: bins + 1]))
        others = height[np.isnan(z) & (self.mass > 0.1 / bins)].max(initial=0)
        beside = np.maximum(np.r_[0, width[:-1]], np.r_[width[1:], 0])
        narrow = (width < beside / 4) | (width < width.sum() / 200)
        atom = np.pad(np.isfinite(z), 1)
        alone = atom[1:-1] & ~atom[:-2] & ~atom[2:]  # atoms in neighbouring cells make bars
        self.spikes = alone & (narrow | (height > TALLEST_BAR * others) & (others > 0))
        self.atoms = self._ticks(z[self.spikes]), share[self.spikes]

    def _ticks(self, z: NdArray) -> np.ndarray:
        with np.errstate(over="ignore"):
            x = self.record.domain.origin + self.record.domain.scale * np.asarray(z)
        return np.clip(x, -FURTHEST, FURTHEST)

    def shown(self, ticks: NdArray | list[float]) -> NdArray:
        """Points as the user's numbers or dates."""
        return in_user_units(np.asarray(ticks), self.record.domain.offset, self.labels.time)

    def quantiles(self, *levels: float) -> np.ndarray:
        """Of the mass outside the spikes."""
        below = np.r_[0, np.cumsum(np.where(self.spikes, 0, self.mass) + 1e-12)]
        return np.interp(levels, below / below[-1], self.edges)

    def curve(self, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points in view, the density there, and which of them lie on a spike."""
        domain, edges = self.record.domain, self.edges
        places = (np.arange((len(edges) - 1) * POINTS_PER_BIN) + 0.5) / POINTS_PER_BIN
        x = np.r_[np.interp(places, np.arange(len(edges)), edges), view.grid()]
        first, last = domain.origin + domain.scale * domain.support
        x = np.unique(np.clip(x, max(view.low, first), min(view.high, last)))
        start, stop = edges[:-1][self.spikes], edges[1:][self.spikes]
        on_spike = ((x[:, None] >= start) & (x[:, None] <= stop)).any(1)
        y = queries.ask(queries.pdf, self.record, self.labels, self.shown(x))
        return x, np.asarray(y), on_spike

    def bars(self) -> tuple[np.ndarray, np.ndarray]:
        """The heights and edges of the histogram, without its spikes."""
        binned, bins = self.record.binned, len(self.mass)
        size = float(
            self.record.size if binned.noise is None else (binned.counts / binned.noise).sum()
        )
        group = max(1, round(bins / BARS / size**0.4))
        cuts = np.linspace(0, bins, bins // group + 1).round().astype(int)
        own = np.flatnonzero(binned.unsmoothed[:bins] & ~self.spikes)  # these are not merged
        cuts = np.unique(np.r_[cuts, own, own + 1])
        counts = np.where(self.spikes, 0, binned.counts[:bins])
        mass = np.add.reduceat(counts, cuts[:-1]) / binned.counts.sum()
        return mass / np.diff(binned.edges[cuts]) / self.record.domain.scale, self.edges[cuts]

    def view(self, logx: bool | None) -> View:
        """The range and the scale that show the shape best."""
        return common_view([self], logx)


def _best_view(points: np.ndarray, atoms: np.ndarray, logx: bool | None, may_curve: bool) -> View:
    """The view for a distribution with these quantiles, which are evenly spaced from 0 to 1."""
    low, q2, q10, q25, q50, q75, q90, q98, high = np.percentile(
        points, [0, 2, 10, 25, 50, 75, 90, 98, 100]
    )
    stretch, may_curve = (high - low) / (q90 - q10), may_curve and logx is None
    wide = q10 > 0 and q98 > HEAVY * q10 and (stretch > HEAVY / 2 or q75 > HEAVY**2 * q25 > 0)
    at_one_end = q75 < high / 2  # a logarithm would crush whatever lies near the top
    if logx or (may_curve and wide and at_one_end and low > 0):
        if high <= 0:
            raise ValueError("logx=True needs a density with mass above zero.")
        low = points[points > 0].min()
        return View(low / (high / low) ** MARGIN, high * (high / low) ** MARGIN, "log")
    start, stop = low, high
    if stretch > HEAVY:
        marks = [q2 - (q90 - q10) / 2, q98 + (q90 - q10) / 2, *atoms]
        start, stop = np.clip([min(marks), max(marks)], low, high)
    quarters, little = np.diff([low, q25, q50, q75, high]), CRAMPED * (stop - start)
    cramped, two_poles = min(q75 - q25, 2.6 * quarters.min()) < little, max(quarters[::3]) < little
    width = np.quantile(abs(points), 0.1)
    if may_curve and cramped and 0 < width < little and not two_poles:
        ends = np.arcsinh(np.array([low, high]) / width)
        low, high = width * np.sinh(ends + MARGIN * np.ptp(ends) * np.array([-1, 1]))
        return View(low, high, "asinh", float(width))
    return View(start - MARGIN * (stop - start), stop + MARGIN * (stop - start))


def common_view(outlines: list[Outline], logx: bool | None) -> View:
    """One view for several densities, in the ticks of the first: that of their even mixture."""
    first, levels = outlines[0], np.linspace(0, 1, 201)
    shifts = [o.record.domain.offset - first.record.domain.offset for o in outlines]
    points = np.array([o.quantiles(*levels) + x for o, x in zip(outlines, shifts, strict=True)])
    atoms = np.concatenate([o.atoms[0] + x for o, x in zip(outlines, shifts, strict=True)])
    view = _best_view(points, atoms, logx, not (first.labels.time or first.record.domain.offset))
    if view.scale != "linear" or len(outlines) == 1:
        return view
    # Each keeps its own bulk in view, and none of their stray values sets the range.
    q2, q10, q90, q98 = np.percentile(points, [2, 10, 90, 98], 1)
    low, high = np.r_[q2 - (q90 - q10), atoms].min(), np.r_[q98 + (q90 - q10), atoms].max()
    return View(np.clip(view.low, low, q10.min()), np.clip(view.high, q90.max(), high))
