"""Draws joint densities as contours that enclose given masses."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np

from htf_jax._arrays import NdArray, cast_floats, check_level
from htf_jax._density.density import Density
from htf_jax._density.drawing import FIRST_FEW, fault, grid_of_axes, note_the_rest, text
from htf_jax._density.panel import PLAIN_TEXT, Axes, Ruler, plt
from htf_jax._density.view import MARGIN, Outline, View
from htf_jax._inputs.matching import Names
from htf_jax._joint.record import Captions

MASSES = (0.5, 0.8, 0.95)
QUANTILES = 100  # of each variable, which are added to its even grid
STRAY = 1e-3  # the mass that may lie beyond each side of the view
DRAWS = 20_000  # that find the levels on a curved axis
OPACITY = (0.15, 0.65)  # of the outermost band, and of the innermost


class Joint(Protocol):
    """What a picture asks of a `JointDensity`, which imports this module."""

    @property
    def _captions(self) -> Captions: ...
    @property
    def status(self) -> NdArray: ...
    @property
    def names(self) -> Names | None: ...
    def _at(self, index: tuple[int, ...]) -> Self: ...
    def pdf(self, x: NdArray, y: NdArray) -> NdArray: ...
    def level(self, mass: NdArray) -> NdArray: ...
    def marginal(self, which: int) -> Density: ...
    def sample(self, key: int, shape: int) -> tuple[NdArray, NdArray]: ...


class Side(NamedTuple):
    """One axis of a picture."""

    outline: Outline
    view: View

    @classmethod
    def of(cls, density: Density, log: bool | None) -> "Side":
        record = cast_floats(jax.tree.map(np.asarray, density._record), float)
        view = (outline := Outline(record, density._labels)).view(log)
        # A scale that is curved both ways would split a ridge along zero in two.
        both_signs = min(-view.low, view.high) > max(-view.low, view.high) / 100
        view = outline.view(False) if both_signs else view
        if view.scale == "linear":  # contours stop well short of the extremes
            low, high = outline.quantiles(STRAY, 1 - STRAY)
            margin = MARGIN * (high - low)
            view = View(max(view.low, low - margin), min(view.high, high + margin))
        return cls(outline, view)

    def points(self) -> np.ndarray:
        """A grid within the view and the bounds, in ticks."""
        domain, (low, high, *_) = self.outline.record.domain, self.view
        first, last = domain.origin + domain.scale * domain.support
        dense = self.outline.quantiles(*np.linspace(0, 1, QUANTILES))
        return np.unique(
            np.r_[self.view.grid()[::2], high, dense].clip(max(low, first), min(high, last))
        )


def draw_contours(
    joint: Joint,
    ax: Axes,
    sides: tuple[Side, Side],
    masses: Sequence[float],
    fill: bool,
    style: dict[str, object],
) -> None:
    """On a curved axis the density is taken per unit of that axis, so that areas are masses."""
    (across, up), fresh = sides, not ax.has_data()
    x, y = across.points(), up.points()[:, None]
    heights = joint.pdf(across.outline.shown(x), up.outline.shown(y))
    heights = np.asarray(heights) * across.view.stretch(x) * up.view.stretch(y)
    shares = np.unique(masses)[::-1]
    if across.view.scale == up.view.scale == "linear":
        levels = np.asarray(joint.level(shares))
    else:
        u, v = joint.sample(0, DRAWS)
        drawn = joint.pdf(u, v) * across.view.stretch(u) * up.view.stretch(v)
        levels = np.quantile(drawn, 1 - shares)
    levels, rulers = np.unique(levels), [Ruler(*side) for side in sides]
    at = (r.place(s.outline.shown(t)) for r, s, t in zip(rulers, sides, (x, y[:, 0]), strict=True))
    grid = *at, heights
    (line,) = ax.plot([], [], **{"linewidth": 1.0} | style)  # for the colour cycle and a legend
    if fill:
        colours = [(line.get_color(), a) for a in np.linspace(*OPACITY, len(levels))]
        ax.contourf(*grid, [*levels, 2 * max(heights.max(), levels[-1])], colors=colours)
    pen = {"linewidths": line.get_linewidth(), "linestyles": line.get_linestyle()}
    ax.contour(*grid, levels, colors=[line.get_color()], **pen)
    for ruler, name in zip(rulers, "xy", strict=True):
        ruler.mark(ax, name, fresh)


def draw(
    joint: Joint,
    ax: Axes | np.ndarray | None,
    *,
    masses: Sequence[float] = MASSES,
    fill: bool = True,
    logx: bool | None = None,
    logy: bool | None = None,
    **style: object,
) -> Axes | np.ndarray:
    """Draws one joint density, or a panel for each of a batch."""
    check_level(masses)

    def alone(one: Joint, panel: Axes) -> None:
        if one.status:
            panel.text(0.5, 0.5, fault(int(one.status)), ha="center", transform=panel.transAxes)
            return
        for caption, label in zip(one._captions, (panel.set_xlabel, panel.set_ylabel), strict=True):
            if caption.name:
                label(caption.name, **PLAIN_TEXT)
        sides = Side.of(one.marginal(0), logx), Side.of(one.marginal(1), logy)
        draw_contours(one, panel, sides, masses, fill, style)

    if not joint.status.shape:
        alone(joint, ax := plt.gca() if ax is None else ax)
        return ax
    places = [
        index for _, index in zip(range(FIRST_FEW), np.ndindex(joint.status.shape), strict=False)
    ]
    shared = isinstance(ax, Axes)
    panels = np.full(len(places), ax) if shared else grid_of_axes(len(places), ax, (2.8, 2.6))
    for panel, index in zip(np.ravel(panels), places, strict=False):
        name = text(joint.names[index[-1]] if joint.names else index)
        alone(joint._at(index), panel)
        panel.set_title("" if shared else name, fontsize="medium", **PLAIN_TEXT)
    note_the_rest(panels, len(places), joint.status.size)
    return ax if shared else panels
