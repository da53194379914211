"""Draws one density on one pair of axes. `htf_jax.plotting` describes the options."""

from typing import Any, NamedTuple

import numpy as np

from htf_jax._arrays import NdArray
from htf_jax._density.describing import spreading
from htf_jax._density.functionals import hdi
from htf_jax._density.view import Outline, View
from htf_jax._inputs.numbers import read_points

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.ticker import FixedLocator, NullLocator
except ImportError as error:
    raise ImportError("Plotting needs Matplotlib: install the extra 'plot'.") from error

Shading = tuple[NdArray, ...]  # a band: x, and its lower and upper limits

PLAIN_TEXT = {"parse_math": False, "usetex": False}
HEADROOM = 1.6  # bars and bands may stretch the view to this multiple of the curve's peak
# A pole runs off the top, which is at most this many times the height of the tallest tenth of x.
TALLEST_POLE = 8.0
MOST_ATOM_LABELS, MOST_TICKS = 4, 6
DURATIONS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s", "ms": "ms", "µs": "us"}


class Style(NamedTuple):
    """What to draw beside the curve, and how."""

    histogram: bool
    hdi: float | None
    logx: bool | None
    logy: bool | None
    line: dict[str, Any]
    labels: bool = True  # of the atoms


class Ruler:
    """Turns the user's numbers, dates or durations into what an axis takes."""

    def __init__(self, outline: Outline, view: View) -> None:
        self.view, self.time = view, outline.labels.time or ""
        self.ends, self.unit, self.ticks = outline.shown([view.low, view.high]), "", 1.0
        if self.time.startswith("timedelta"):
            span = np.ptp(self.ends)
            long = (name for name, code in DURATIONS.items() if span >= np.array(3, f"m8[{code}]"))
            self.unit = next(long, "ns")
            self.length = np.array(1, f"m8[{DURATIONS.get(self.unit, 'ns')}]")
            self.ticks = float(self.length / np.ones((), self.time))

    def place(self, x: NdArray) -> NdArray:
        """Points on the axis."""
        return np.asarray(x) / self.length if self.unit else np.asarray(x)

    def height(self, pdf: NdArray) -> np.ndarray:
        """A density per unit of the axis."""
        return np.asarray(pdf) * self.ticks

    def mark(self, ax: Axes, name: str, limits: bool = True) -> None:
        """Sets the scale, the ticks and the limits of the axis of that name."""
        view, axis = self.view, getattr(ax, f"{name}axis")
        if view.scale != "linear":
            options = {"linear_width": view.width} if view.scale == "asinh" else {}
            getattr(ax, f"set_{name}scale")(view.scale, **options)
        if view.scale == "asinh":
            _decades(axis, view)
        if limits:
            getattr(ax, f"set_{name}lim")(*self.place(self.ends))
        if self.time.startswith("date"):
            axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
        if self.unit and not axis.get_label_text():
            axis.set_label_text(self.unit)


def _decades(axis: Axis, view: View) -> None:
    """Ticks at zero and at a few powers of ten."""
    first, last = np.log10([3 * view.width, max(-view.low, view.high, 3 * view.width)])
    both = 1 + (min(-view.low, view.high) > 3 * view.width)
    stride = max(np.ceil(both * (last - first) / MOST_TICKS), 1)
    powers = 10.0 ** np.arange(np.ceil(first + (stride - 1) / 2), last + 1, stride)
    axis.set_major_locator(FixedLocator(np.r_[-powers[::-1], 0, powers].tolist()))
    axis.set_minor_locator(NullLocator())


def region(outline: Outline, level: float, x: np.ndarray) -> np.ndarray:
    """Which of the points lie in the highest-density region."""
    record, labels = outline.record, outline.labels
    found = hdi(record, labels, level, None)
    low, high = (read_points(end, "x", labels.time, record.domain.offset) for end in found)
    return ((x[:, None] >= low) & (x[:, None] <= high)).any(1)


def peak_of(view: View, x: np.ndarray, y: np.ndarray, on_spike: np.ndarray) -> float:
    """The height that a linear axis should show: the curve's peak, unless that is a pole."""
    if on_spike.all() or not (y := y[~on_spike]).any():
        return 0.0
    across = np.interp(view.grid(), x[~on_spike], y, 0, 0)
    tall = across[across > 0]
    pole = (across > y.max() / TALLEST_POLE).mean() < 0.01 and len(tall) > len(across) / 4
    return min(y.max(), TALLEST_POLE * np.quantile(tall, 0.9)) if pole else y.max()


def _label_atoms(outline: Outline, ax: Axes, ruler: Ruler, colour: object) -> None:
    x, mass = outline.atoms
    middle = np.median(ruler.view.grid())
    for row, i in enumerate(np.argsort(-mass)[:MOST_ATOM_LABELS]):
        ax.annotate(
            f"{mass[i]:.1%}",
            (ruler.place(outline.shown(x[i])), 0.97 - 0.09 * row * (len(x) > 2)),
            (-3 if x[i] > middle else 3, 0),
            ("data", "axes fraction"),
            "offset points",
            va="top",
            ha="right" if x[i] > middle else "left",
            color=colour,
            fontsize="small",
        )


def draw_panel(
    outline: Outline, ax: Axes, view: View, ruler: Ruler, band: Shading | None, style: Style
) -> tuple[float, float]:
    """Draws the curve and what goes with it. Returns the limits of the heights worth showing."""
    x, y, on_spike = outline.curve(view)
    at, y = ruler.place(outline.shown(x)), ruler.height(y)
    (line,) = ax.plot(at, y, **style.line)
    fill = {"color": line.get_color(), "linewidth": 0}
    logy = view.scale != "linear" if style.logy is None else style.logy
    inner = y[(x > outline.edges[0]) & (x < outline.edges[-1]) & (y > 0) & ~on_spike]
    peak = top = inner.max(initial=0) if logy else peak_of(view, x, y, on_spike)
    if outline.mass[~outline.spikes].sum() < 0.01:  # there are only atoms
        peak = top = y.max()
    if style.histogram and outline.labels.smoothing.rule != "joint":  # which has no counts
        heights, cuts = outline.bars()
        heights, places = ruler.height(heights), ruler.place(outline.shown(cuts))
        ax.fill_between(
            places, np.r_[heights, heights[-1]], step="post", color="0.85", lw=0, zorder=0
        )
        top = max(top, heights.max())
        if notes := spreading(outline.record):
            note = ", ".join(notes).replace("=", " ")
            ax.annotate(
                note,
                (1, 1),
                (0, 2),
                "axes fraction",
                "offset points",
                ha="right",
                color="0.4",
                size="x-small",
            )
    if style.hdi is not None:
        ax.fill_between(at, y, where=region(outline, style.hdi, x), alpha=0.2, **fill)
    if band is not None:
        lower, upper = ruler.height(band[1]), ruler.height(band[2])
        ax.fill_between(ruler.place(band[0]), lower, upper, alpha=0.25, **fill)
        peak = max(peak, np.nanquantile(upper, 0.95))  # an atom's band may run off the top too
        top = max(top, np.nanmax(upper))
    if style.labels:
        _label_atoms(outline, ax, ruler, line.get_color())
    if logy:
        ax.set_yscale("log")
        return inner.min(initial=peak) / 3, 3 * min(top, HEADROOM * peak)
    return 0.0, 1.08 * min(top, HEADROOM * peak)


def draw_path(
    tau: NdArray, aic: NdArray, df: NdArray, best: NdArray, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    """Draws one path's AIC, less its minimum, against τ, and marks the choice. Returns the axes."""
    if np.ndim(tau) != 1:
        raise ValueError("Plot one path at a time: jax.tree.map(lambda x: x[i], paths) is path i.")
    ax = plt.gca() if ax is None else ax
    tau, excess = np.asarray(tau), np.asarray(aic - aic[best])
    (line,) = ax.plot(tau, excess, **{"marker": "."} | style)
    label = f"τ = {tau[best]:.3g}, df = {float(df[best]):.3g}"
    ax.axvline(tau[best], color=line.get_color(), linestyle=":", label=label)
    ax.set(xscale="log", xlabel="τ", ylabel="AIC above its minimum")
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(-1, 2 * np.nanmax(excess) + 1)
    ax.legend()
    return ax
