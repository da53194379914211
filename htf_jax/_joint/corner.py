"""`corner`: every variable of a table, and every pair of them."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from htf_jax._arrays import check_level, check_size
from htf_jax._density.drawing import fault, text
from htf_jax._density.panel import PLAIN_TEXT, Axes, Ruler, peak_of, plt
from htf_jax._fitting.fit import fit
from htf_jax._inputs.containers import Axis, Table, flattened, read_samples, unwrapped
from htf_jax._inputs.numbers import Values
from htf_jax._inputs.samples import Bounds, read_bounds, read_weights
from htf_jax._joint.contours import MASSES, Side, draw_contours
from htf_jax._joint.fit import fit_joint
from htf_jax._messages import listing

MOST_VARIABLES = 24
PANEL, MOST_INCHES = 1.9, 18.0
TICKS = 4


def _limits(bounds: Mapping[Hashable, Bounds] | Bounds | None, table: Table) -> np.ndarray:
    """Each variable's pair. A name stands for all the parts of a variable that has several."""
    names = table.names or ()
    if not isinstance(bounds, Mapping):
        return np.broadcast_to(read_bounds(bounds, None, table), (len(names), 2))
    keys = [x[0] if isinstance(x, tuple) and x not in bounds else x for x in names]
    if unknown := [key for key in bounds if key not in keys]:
        raise ValueError(
            f"bounds names {listing(unknown)}, but the variables are {listing(names, 24)}."
        )
    return np.array([read_bounds(bounds.get(key), None, table) for key in keys])


def corner(
    samples: Values,
    *,
    axis: Axis = None,
    bounds: Mapping[Hashable, Bounds] | Bounds | None = None,
    weights: Values | None = None,
    correlated: bool = False,
    adjust: float = 1.0,
    masses: Sequence[float] = MASSES,
    fill: bool = True,
    axes: np.ndarray | None = None,
    **style: object,
) -> np.ndarray:
    """Draws every variable on the diagonal, and every pair below it. Returns the square of axes.

    All the pairs are fitted as one batch. One that cannot be fitted says why in its panel.

    Args:
        samples: A frame, a dict of draws, a posterior, or an array with a column for each
            variable. At most 24 variables.
        axis: The axis of the observations, as in `fit`; for a plain table, 0.
        bounds: `{name: (low, high)}` for the variables that have any, or as in `fit`.
        weights: Relative weights, or a column's name.
        correlated: As in `fit`.
        adjust: As in `fit`.
        masses: The masses that the contours enclose.
        fill: Whether to shade between the contours.
        axes: The axes of an earlier corner plot of the same variables, to draw over it.
        **style: Passed to `Axes.plot`: a colour, a line width or a line style.
    """
    check_level(masses)
    samples = unwrapped(samples)
    plain = axis is None and getattr(samples, "ndim", 2) == 2 and not hasattr(samples, "dims")
    table = read_samples(
        samples, 0 if plain else axis, without=[weights] * isinstance(weights, str)
    )
    shares = None if weights is None else read_weights(weights, samples, table)
    if shares is not None and shares.ndim > 1:
        raise ValueError("A corner plot takes one weight for each observation, for all variables.")
    table = table if table.names else flattened(table, list(map(range, table.batch or (1,))))
    size = check_size("The number of variables", len(table.values), MOST_VARIABLES, least=2)
    values = np.asarray(table.values) + table.offset[:, None]
    low, high = _limits(bounds, table._replace(offset=np.zeros(()))).T
    up, across = np.tril_indices(size, -1)
    options: PyTree = {"axis": 1, "weights": shares, "correlated": correlated, "adjust": adjust}
    singles = fit(values, bounds=(low, high), **options)
    limits = (low[across], high[across]), (low[up], high[up])
    joints = fit_joint(values[across], values[up], bounds=limits, **options)

    if fresh := axes is None:
        inches = min(PANEL * size + 0.6, MOST_INCHES)
        axes = plt.subplots(size, size, figsize=(inches, inches), layout="constrained")[1]
    assert axes is not None
    if axes.shape != (size, size):
        raise ValueError(f"axes must have shape {(size, size)}, not {axes.shape}.")
    sides = [Side.of(one, None) if one.converged else None for one in singles]
    for i, (side, one) in enumerate(zip(sides, singles, strict=True)):
        _diagonal(axes[i, i], side, int(one.status), fresh, style)
    for joint, i, j in zip(joints, up.tolist(), across.tolist(), strict=True):
        if joint.converged and (x := sides[j]) and (y := sides[i]):
            draw_contours(joint, axes[i, j], (x, y), masses, fill, style)
        else:
            _blank(axes[i, j], int(joint.status), sides[j], sides[i])
    if fresh:
        _arrange(axes, list(map(text, table.names or ())))
    return axes


def _blank(ax: Axes, status: int, *sides: Side | None) -> None:
    ax.text(0.5, 0.5, fault(status), ha="center", color="0.4", transform=ax.transAxes)
    for side, name in zip(sides, "xy", strict=False):
        if side is not None:
            Ruler(*side).mark(ax, name)


def _diagonal(
    ax: Axes, side: Side | None, status: int, fresh: bool, style: dict[str, object]
) -> None:
    if side is None:
        return _blank(ax, status)
    view, (x, heights, on_spike) = side.view, side.outline.curve(side.view)
    heights = heights * view.stretch(x)
    top = 1.1 * (peak_of(view, x, heights, on_spike) or heights.max())
    (line,) = ax.plot(x, heights, **{"linewidth": 1.2} | style)
    ax.fill_between(x, heights, color=line.get_color(), alpha=0.15, linewidth=0)
    Ruler(*side).mark(ax, "x", fresh)
    ax.set_ylim(0, top if fresh else max(top, ax.get_ylim()[1]))


def _arrange(axes: np.ndarray, names: list[str]) -> None:
    """Labels and ticks on the outer panels only."""
    for (i, j), ax in np.ndenumerate(axes):
        bottom, left = i == len(names) - 1, j == 0 and i > 0
        ax.set_visible(j <= i)
        for axis in ax.xaxis, ax.yaxis:
            if axis.get_scale() == "linear":
                axis.get_major_locator().set_params(nbins=TICKS)
            axis.get_offset_text().set_visible(bottom if axis is ax.xaxis else left)
        ax.tick_params(
            which="both", labelbottom=bottom, labelleft=left, left=i != j, labelsize="small"
        )
        ax.set_xlabel(names[j] * bottom, **PLAIN_TEXT)
        ax.set_ylabel(names[i] * left, **PLAIN_TEXT)
    axes[0, 0].figure.align_labels()
