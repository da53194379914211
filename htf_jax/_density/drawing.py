"""Lays out one density, or a batch: as panels, overlaid, as ridges or as violins."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from htf_jax._arrays import cast_floats, check_choice
from htf_jax._density import queries
from htf_jax._density.panel import (
    HEADROOM,
    PLAIN_TEXT,
    Axes,
    Ruler,
    Shading,
    Style,
    draw_panel,
    peak_of,
    plt,
    region,
)
from htf_jax._density.record import Labels, Record, row_of
from htf_jax._density.view import Outline, View, common_view
from htf_jax._messages import warn
from htf_jax._status import Status

KINDS = ("panels", "overlay", "ridge", "violin")
MOST_PANELS, FIRST_FEW = 144, 36  # a larger batch shows only its first few
RIDGE_HEIGHT, VIOLIN_WIDTH = 1.5, 0.42  # in rows
LONGEST_LEGEND = 6  # a longer one stands beside the axes
VISIBLE = 1e-3  # of its peak: where a ridge or a violin ends


class Member(NamedTuple):
    """One density of the batch."""

    name: str
    outline: Outline | None  # None if it failed
    band: Shading | None
    status: int


def text(name: Hashable) -> str:
    """A name as it is shown."""
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _members(record: Record, labels: Labels, band: Shading | None, most: int) -> list[Member]:
    batch, members = record.status.shape, []
    limits = None if band is None else np.broadcast_arrays(*map(np.asarray, band))
    for _, index in zip(range(most), np.ndindex(batch), strict=False):
        own = cast_floats(jax.tree.map(np.asarray, row_of(record, index)), float)
        name = text(labels.names[index[-1]] if labels.names else index)
        shading = None if limits is None else tuple(x[(..., *index)] for x in limits)
        members.append(
            Member(name, None if own.status else Outline(own, labels), shading, int(own.status))
        )
    return members


def fault(status: int) -> str:
    """Why there is nothing to draw."""
    return Status(status).name.lower().replace("_", " ")


def _label(member: Member) -> str:
    return member.name if member.outline else f"{member.name} ({fault(member.status)})"


def _own_view(view: View, outline: Outline, first: Outline) -> View:
    shift = float(first.record.domain.offset - outline.record.domain.offset)
    return view._replace(low=view.low + shift, high=view.high + shift)


def _alone(member: Member, ax: Axes, style: Style) -> None:
    if member.outline is None:
        ax.text(0.5, 0.5, fault(member.status), ha="center", transform=ax.transAxes)
        return
    fresh, view = not ax.has_data(), member.outline.view(style.logx)
    ruler = Ruler(member.outline, view)
    limits = draw_panel(member.outline, ax, view, ruler, member.band, style)
    ruler.mark(ax, "x", fresh)
    if fresh:
        ax.set_ylim(*limits)
        # Later curves on these axes may widen the view, unless that would bring back a spike.
        ax.set_autoscaley_on(ax.get_yscale() == "linear" and ax.dataLim.y1 <= 2 * limits[1])


def grid_of_axes(size: int, ax: np.ndarray | None, inches: tuple[float, float]) -> np.ndarray:
    """The given axes, or else a new figure's, for so many panels."""
    if not size:
        raise ValueError("The batch is empty, so there is nothing to plot.")
    if ax is None:
        columns = math.ceil(size**0.5)
        rows = math.ceil(size / columns)
        figure = plt.figure(figsize=(inches[0] * columns, inches[1] * rows), layout="constrained")
        ax = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(size)])
    if np.size(ax) < size:
        raise ValueError(f"ax has {np.size(ax)} axes for {size} densities.")
    return ax


def note_the_rest(ax: Axes | np.ndarray, drawn: int, size: int) -> None:
    """Says so, if only some of a batch were drawn."""
    if drawn < size:
        note = f"The first {drawn} of {size:,} densities"
        np.ravel(ax)[0].figure.suptitle(note)
        warn(f"{note} are drawn. Index the batch to see others.")


def _panels(
    members: list[Member], shape: tuple[int, ...], ax: np.ndarray | None, style: Style
) -> np.ndarray:
    panels = grid_of_axes(len(members), ax, (2.8, 2.0))
    ax = panels.reshape(shape) if ax is None else panels
    for panel, member in zip(np.ravel(ax), members, strict=False):
        _alone(member, panel, style._replace(line={"label": member.name} | style.line))
        panel.set_title(member.name, fontsize="medium", pad=11, **PLAIN_TEXT)
    return ax


def _colours(size: int) -> Sequence[object]:
    cycle = plt.rcParams["axes.prop_cycle"].by_key().get("color", [])
    return cycle if size <= len(cycle) else list(plt.get_cmap("viridis")(np.linspace(0, 0.9, size)))


def _overlay(
    members: list[Member], ax: Axes, view: View, ruler: Ruler, first: Outline, style: Style
) -> None:
    limits, handles, fresh = [], [], not ax.has_data()
    for member, colour in zip(members, _colours(len(members)), strict=False):
        line = (
            {"label": _label(member)}
            | ({} if {"c", "color"} & set(style.line) or not fresh else {"color": colour})
            | style.line
        )
        if member.outline is None:
            ax.plot([], [], **line)
        else:
            own = style._replace(histogram=False, labels=False, line=line)
            seen = _own_view(view, member.outline, first)
            limits.append(draw_panel(member.outline, ax, seen, ruler, member.band, own))
        handles.append(ax.lines[-1])
    ruler.mark(ax, "x", fresh)
    limits += [] if fresh else [ax.get_ylim()]
    ax.set_ylim(np.min(limits), np.max(limits))
    ax.set_ylabel(ax.get_ylabel() or "density")
    earlier = [x for x in ax.lines if x not in handles and not x.get_label().startswith("_")]
    names = [line.get_label() for line in (*earlier, *handles)]
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": math.ceil(len(names) / 18)}
    place = beside if len(names) > LONGEST_LEGEND else {}
    legend = ax.legend([*earlier, *handles], ["x"] * len(names), frameon=False, **place)
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set(text=name, **PLAIN_TEXT)


def _stacked(
    members: list[Member],
    ax: Axes,
    view: View,
    ruler: Ruler,
    first: Outline,
    style: Style,
    violin: bool,
) -> None:
    """Ridges down the page, or violins across it. Each is scaled to its own peak."""
    fill, size = ax.fill_betweenx if violin else ax.fill_between, len(members)
    rows = np.arange(size) if violin else np.arange(size)[::-1]
    for order, (member, row, colour) in enumerate(zip(members, rows, _colours(size), strict=False)):
        if (outline := member.outline) is None:
            continue
        seen, own = _own_view(view, outline, first), outline.view(None)
        seen = seen._replace(low=max(seen.low, own.low), high=min(seen.high, own.high))
        x, y, on_spike = outline.curve(seen)
        y = y * seen.stretch(x)  # so that areas are masses on a curved axis too
        peak = peak_of(seen, x, y, on_spike) or y.max()
        unit = (VIOLIN_WIDTH if violin else RIDGE_HEIGHT if size > 1 else 1) / peak
        unit /= 1 if member.band is None else HEADROOM
        shown = np.flatnonzero(y > VISIBLE * peak)
        x, y = (
            t[max(shown[0] - 1, 0) : shown[-1] + 2] for t in (x, np.minimum(y, 1.15 * peak) * unit)
        )
        at, line = ruler.place(outline.shown(x)), {"color": colour, "linewidth": 1.2} | style.line
        paint = {"color": line["color"], "linewidth": 0, "zorder": 2 + order / size}
        fill(at, row - y * violin, row + y, **paint | {"color": "white"}, alpha=0.75)
        fill(at, row - y * violin, row + y, **paint, alpha=0.35 if style.hdi is None else 0.15)
        if style.hdi is not None:
            fill(
                at,
                row - y * violin,
                row + y,
                where=region(outline, style.hdi, x),
                **paint,
                alpha=0.4,
            )
        for side in (1, -1)[: 1 + violin]:
            ax.plot(*(row + side * y, at)[:: 1 if violin else -1], zorder=paint["zorder"], **line)
            if member.band is not None:
                factor = unit * (1.0 if seen.scale == "linear" else seen.stretch(member.band[0]))
                limits = (
                    row + side * np.minimum(b * factor, HEADROOM * peak * unit)
                    for b in member.band[1:]
                )
                fill(ruler.place(member.band[0]), *limits, **paint, alpha=0.3)
        if violin:
            quartiles = ruler.place(
                queries.ask(queries.ppf, outline.record, outline.labels, [0.25, 0.5, 0.75])
            )
            ax.plot(
                [row] * 2, quartiles[::2], color="0.2", linewidth=3, zorder=4, solid_capstyle="butt"
            )
            ax.plot(
                [row],
                quartiles[1:2],
                "o",
                color="white",
                markeredgecolor="0.2",
                markersize=5,
                zorder=5,
            )
    ruler.mark(ax, "y" if violin else "x")
    names, ticks = list(map(_label, members)), ax.xaxis if violin else ax.yaxis
    slanted = violin and size * max(map(len, names)) > 50
    ticks.set_ticks(
        rows, names, **PLAIN_TEXT, **({"rotation": 40, "ha": "right"} if slanted else {})
    )
    ax.set(
        **{"xlim": (-0.6, size - 0.4)}
        if violin
        else {"ylim": (-0.1, size - 1 + 1.2 * RIDGE_HEIGHT)}
    )
    ax.spines[["top", "right", *["left"] * (not violin)]].set_visible(False)
    ticks.set_tick_params(length=0)


def draw(
    record: Record,
    labels: Labels,
    ax: Axes | np.ndarray | None,
    *,
    kind: str | None = None,
    histogram: bool = True,
    band: Shading | None = None,
    hdi: float | None = None,
    logx: bool | None = None,
    logy: bool | None = None,
    **line: object,
) -> Axes | np.ndarray:
    """Draws one density, or a batch."""
    batch, style = record.status.shape, Style(histogram, hdi, logx, logy, line)
    check_choice("kind", kind := kind or "panels", KINDS)
    kind = "overlay" if kind == "panels" and batch and isinstance(ax, Axes) else kind
    if not (size := math.prod(batch)):
        raise ValueError("The batch is empty, so there is nothing to plot.")
    members = _members(record, labels, band, size if size <= MOST_PANELS else FIRST_FEW)
    if kind == "panels" and not batch:
        _alone(members[0], ax := plt.gca() if ax is None else ax, style)
    elif kind == "panels":
        ax = _panels(members, batch if len(members) == size else (len(members),), ax, style)
    else:
        if not (outlines := [member.outline for member in members if member.outline]):
            raise ValueError("No density of the batch was fitted, so there is nothing to plot.")
        if ax is None:
            long = 1.5 + 0.4 * len(members)
            shape = {"ridge": (6.4, max(long, 3)), "violin": (max(long, 5), 4.2)}.get(
                kind, (6.4, 4.2)
            )
            ax = plt.subplots(figsize=shape, layout="constrained")[1]
        view = common_view(outlines, logx)
        shared = members, ax, view, Ruler(outlines[0], view), outlines[0], style
        _overlay(*shared) if kind == "overlay" else _stacked(*shared, kind == "violin")
    note_the_rest(ax, len(members), size)
    return ax
