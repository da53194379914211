"""`fit_joint` and `fit_joint_counts`: from users' arguments to a `JointDensity`."""

import math
from collections.abc import Callable, Hashable
from typing import NoReturn

import jax
import numpy as np

from htf_jax._arrays import NdArray, check_choice, check_size, is_traced
from htf_jax._binning.checking import Samples
from htf_jax._density.record import MAX_SLOTS, Labels
from htf_jax._fitting.fit import read_adjust
from htf_jax._fitting.reporting import report_failures
from htf_jax._fitting.running import lined_up
from htf_jax._inputs.containers import Axis, Table, read_samples
from htf_jax._inputs.histograms import check_not_normalised, read_counts
from htf_jax._inputs.libraries import is_frame, is_series
from htf_jax._inputs.matching import Names, per_observation
from htf_jax._inputs.numbers import Values, centred, read_numbers
from htf_jax._inputs.samples import Bounds, read_bounds, read_edges, read_weights
from htf_jax._joint.density import JointDensity
from htf_jax._joint.merging import TABLE_CELLS
from htf_jax._joint.pipeline import Options, Request, cells_for, fit_pairs, fit_tables
from htf_jax._joint.record import JOINT, Caption, Captions, JointRecord
from htf_jax._rowwise import steps
from htf_jax._runtime.settings import standard_promotion
from htf_jax._runtime.stages import Stage, map_stage
from htf_jax._runtime.threads import serial_blas

TWO_ONLY = (
    "fit_joint takes two variables, as fit_joint(x, y). Densities of three or more are out of "
    "scope; htf_jax.plotting.corner draws every pair."
)
MOST_TABLE_CELLS = 2**24
WORK = 32  # a row's working memory, in tables of its cells

JointBounds = tuple[Bounds | None, Bounds | None]


def _both_bounds(bounds: JointBounds | None) -> JointBounds:
    bounds = (None, None) if bounds is None else bounds
    if not (
        hasattr(bounds, "__len__")
        and len(bounds) == 2
        and all(x is None or hasattr(x, "__len__") and len(x) == 2 for x in bounds)
    ):
        raise ValueError(f"bounds must be ((x_low, x_high), (y_low, y_high)); got {bounds!r}.")
    return bounds


def _read_variable(values: Values, axis: Axis, name: str) -> tuple[Table, Caption]:
    """One axis of observations may stand beside a batch, whatever `axis` is."""
    one = is_series(values) or getattr(values, "ndim", 0) == 1
    table, label = read_samples(values, None if one else axis, name), getattr(values, "name", None)
    return table, Caption(None if label is None or is_frame(values) else str(label), table.time)


def _pair_names(x: Table, y: Table) -> tuple[Table, Names | None]:
    """Columns of the same names are matched by name, and others by position. Returns y too."""
    if x.names is None or y.names is None:
        return y, x.names or y.names
    if len(x.names) == len(set(y.names)) == len(y.names) and set(x.names) == set(y.names):
        order = np.array([y.names.index(name) for name in x.names])
        leaves = {field: getattr(y, field)[order] for field in ("values", "offset", "rounding")}
        return y._replace(**leaves, names=x.names), x.names
    size = max(len(x.names), len(y.names))
    return y, tuple((x.names[i % len(x.names)], y.names[i % len(y.names)]) for i in range(size))


@jax.custom_jvp
def _constant(request: Request) -> Request:
    return request


@_constant.defjvp
def _refuse(primals: object, tangents: object) -> NoReturn:
    raise NotImplementedError(
        "A joint fit has no derivative in its data. Wrap them in jax.lax.stop_gradient."
    )


def _run(
    function: Callable[..., JointRecord],
    options: Hashable,
    request: Request,
    cells: int,
    names: Names | None,
    captions: Captions,
) -> JointDensity:
    request, batch = lined_up(request, (*request.x.tables, *request.y.tables), request.counts)
    check_size("The batch size times the cells", math.prod(batch) * cells**2, MAX_SLOTS)
    stage = Stage(function, options, WORK * cells**2 + 8 * request.x.values.shape[-1])
    held = _constant(request) if is_traced(request) else request
    with serial_blas():
        record = map_stage(stage, held, len(batch))
    joint = JointDensity(record, Labels(JOINT, names=names), captions)
    report_failures(joint)
    return joint


@standard_promotion
def fit_joint(
    x: Values,
    y: Values | None = None,
    *more: object,
    bounds: JointBounds | None = None,
    weights: Values | None = None,
    axis: Axis = None,
    adjust: Values = 1.0,
    correlated: bool = False,
    nan_policy: str = "omit",
) -> JointDensity:
    """Estimates the joint density of two variables, or of each pair in a batch.

    It works under `jit` and `vmap`, and has no derivative in the samples.

    Args:
        x: The first variable: whatever `fit` takes.
        y: The second. Their batches broadcast, and pandas objects are matched by index.
        *more: Refused: three or more variables are out of scope.
        bounds: `((x_low, x_high), (y_low, y_high))`. Any of them may be `None`.
        weights: Relative weights.
        axis: The axis of the observations, as in `fit`.
        adjust: Above 1 is smoother and below 1 rougher, as with a kernel's bandwidth.
        correlated: Whether the pairs are in the order of a time series or Markov chain.
        nan_policy: `"omit"` leaves out and counts each pair that lacks a value; `"raise"` refuses.

    Raises:
        ValueError: If one concrete pair cannot be fitted, as when a variable is constant, the two
            are collinear, or there are under five points. A batch warns, and fits its other rows.

    Examples:
        >>> x, y = np.random.default_rng(0).normal(size=(2, 1500))
        >>> float(htf.fit_joint(x, y).pdf(0.0, 0.0).round(1))
        0.2
    """
    if y is None or more:
        raise ValueError(TWO_ONLY)
    check_choice("nan_policy", nan_policy, ("omit", "raise"))
    first, x_caption = _read_variable(x, axis, "x")
    aligned = per_observation(y, x, first.dims, "y") if is_series(y) or is_frame(y) else y
    second, y_caption = _read_variable(aligned, axis, "y")
    sizes = zip(first.batch[::-1], second.batch[::-1], strict=False)
    if first.values.shape[-1] != second.values.shape[-1] or any(
        len({a, b} - {1}) > 1 for a, b in sizes
    ):
        shapes = f"{first.values.shape} and {second.values.shape}"
        raise ValueError(f"x and y must be of one length, and broadcast; they hold {shapes}.")
    second, names = _pair_names(first, second)
    larger = (x, first) if first.values.size >= second.values.size else (aligned, second)
    shares = None if weights is None else read_weights(weights, *larger)

    def rows(table: Table, limits: Bounds | None) -> Samples:
        support = read_bounds(limits, None, table)
        return Samples(
            table.values, table.offset, support, table.rounding, shares, padding=table.padding
        )

    x_bounds, y_bounds = _both_bounds(bounds)
    request = Request(rows(first, x_bounds), rows(second, y_bounds), read_adjust(adjust, names))
    options = Options(nan_policy == "raise", bool(correlated))
    cells = cells_for(first.values.shape[-1])
    return _run(fit_pairs, options, request, cells, names, (x_caption, y_caption))


@standard_promotion
def fit_joint_counts(
    counts: Values,
    x_edges: Values,
    y_edges: Values,
    *,
    bounds: JointBounds | None = None,
    adjust: Values = 1.0,
) -> JointDensity:
    """Estimates a joint density from a table, as `numpy.histogram2d` gives it, or from a batch.

    Args:
        counts: Frequencies, shape `(..., x_bins, y_bins)`. Do not normalise them.
        x_edges: Increasing edges, shape `(..., x_bins + 1)`.
        y_edges: The same for y.
        bounds: As in `fit_joint`. Without them, tails go on beyond the edges.
        adjust: As in `fit_joint`.

    Examples:
        >>> x, y = np.random.default_rng(0).normal(size=(2, 1500))
        >>> float(htf.fit_joint_counts(*np.histogram2d(x, y, 24)).pdf(0.0, 0.0).round(1))
        0.2
    """
    values, limits = read_counts(counts, "counts"), _both_bounds(bounds)
    shapes = np.shape(x_edges), np.shape(y_edges)  # type: ignore[arg-type]
    if values.ndim < 2 or [s[-1:] for s in shapes] != [(n + 1,) for n in values.shape[-2:]]:
        raise ValueError(
            "x_edges and y_edges must each have one more entry than counts on its last two axes; "
            f"the shapes are {shapes[0]}, {shapes[1]} and {values.shape}."
        )
    check_size("The table's number of cells", math.prod(values.shape[-2:]), MOST_TABLE_CELLS)

    def margin(
        edges: Values, limits: Bounds | None, across: int
    ) -> tuple[Samples, NdArray, Caption]:
        found, sums = read_numbers(edges, "edges"), values.astype(float).sum(across)
        table = Table(sums, centred(found)[1], np.zeros(()), found.time)
        cuts, support = read_edges(edges, table), read_bounds(limits, None, table)
        rows = Samples(sums, table.offset, support, table.rounding, None, cuts)
        return rows, cuts, Caption(None, found.time)

    x, x_cuts, x_caption = margin(x_edges, limits[0], -1)
    y, y_cuts, y_caption = margin(y_edges, limits[1], -2)
    check_not_normalised(x.values, x_cuts, (values * steps(y_cuts)[..., None, :]).sum(-1))
    request = Request(x, y, read_adjust(adjust, None), values)
    return _run(fit_tables, None, request, TABLE_CELLS, None, (x_caption, y_caption))
