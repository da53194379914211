"""Histograms as users hold them: arrays, or the objects of boost-histogram, hist and uproot."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from htf_jax._arrays import NdArray, is_traced
from htf_jax._inputs.containers import crossed_names, observations_last
from htf_jax._inputs.matching import Names
from htf_jax._inputs.numbers import Values, read_numbers
from htf_jax._messages import warn


class Traits(Protocol):
    circular: bool
    discrete: bool


class HistogramAxis(Protocol):
    traits: Traits

    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> tuple[float, float] | int | str: ...


class Plottable(Protocol):
    """The part of the UHI protocol that is read."""

    kind: str
    axes: Sequence[HistogramAxis]

    def values(self, flow: bool = False) -> np.ndarray: ...
    def variances(self) -> np.ndarray | None: ...


class Counted(NamedTuple):
    """A histogram's parts, with its bins on the last axis."""

    counts: Values
    edges: Values
    variances: Values | None
    periodic: bool = False
    names: Names | None = None


def read_plottable(histogram: Plottable) -> Counted:
    """One axis gives the bins, and any axes of categories a named batch."""
    if histogram.kind != "COUNT":
        raise ValueError("A profile histogram holds means, not counts, so it has no density.")
    axes = list(histogram.axes)
    items = [[axis[i] for i in range(len(axis))] for axis in axes]
    binned = [i for i, axis in enumerate(axes) if not axis.traits.discrete]
    whole = (i for i, own in enumerate(items) if not isinstance(own[0], str))
    binned = binned or [i for i in whole if (np.diff(np.array(items[i])) == 1).all()][-1:]
    if len(binned) != 1:
        raise ValueError(
            f"The histogram has {len(binned)} numeric axes, and fit_counts needs one. "
            "Project it onto one first."
        )
    (axis,), values, variances = binned, histogram.values(), histogram.variances()
    bins = np.array(items.pop(axis), float)
    # A whole number stands for the cell around it.
    edges = np.r_[bins[:, 0], bins[-1, 1]] if bins.ndim > 1 else np.r_[bins, bins[-1] + 1] - 0.5
    with suppress(TypeError):  # the protocol does not promise the flow bins
        if (outside := histogram.values(flow=True).sum() - values.sum()) > 1e-9 * values.sum():
            warn(f"The histogram's flow bins hold {outside:.6g}. The density describes the rest.")
    if variances is None:
        warn(
            "The histogram has weights but no variances, so its values are taken as plain counts. "
            "Fill it with a Weight storage."
        )
    plain = variances is None or np.array_equal(variances, values)
    names = crossed_names(items) if items else None
    shape = (len(names), -1) if names else (-1,)
    counts = observations_last(np.asarray(values), (axis,)).reshape(shape)
    spread = None if plain else observations_last(np.asarray(variances), (axis,)).reshape(shape)
    return Counted(counts, edges, spread, bool(axes[axis].traits.circular), names)


def read_counts(counts: Values, name: str) -> NdArray:
    """Counts or variances, with NaN where they are masked."""
    values, missing, _ = read_numbers(counts, name)
    return values if missing is None else np.where(missing, np.nan, values)


def check_not_normalised(counts: NdArray, edges: NdArray, heights: NdArray | None = None) -> None:
    """Warns of shares, percentages or densities in place of counts.

    For the margin of a table, `heights` are its integrals along the other axis.
    """
    if is_traced(counts, edges, heights):
        return
    counts = np.asarray(counts, float)
    with np.errstate(all="ignore"):
        total = counts.sum(-1)
        area = ((counts if heights is None else heights) * np.diff(edges)).sum(-1)
        unit = (abs(total - 1) < 0.01) | (abs(total - 100) < 1e-3) | (abs(area - 1) < 0.01)
        suspect = (counts != counts.round()).any(-1) & (unit | (total > 0) & (total < 2))
    if suspect.any():
        warn(
            "These values look normalised, but fit_counts needs counts: their size sets the "
            "smoothing. Pass the raw counts, or weighted ones with their variances."
        )
