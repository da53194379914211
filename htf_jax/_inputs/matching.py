"""Matches arguments to the sample by their labels, where both have labels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from htf_jax._arrays import is_traced, namespace
from htf_jax._inputs.libraries import Frame, Series, columns_of, is_frame, is_series, library
from htf_jax._inputs.numbers import Values, minus, read_numbers
from htf_jax._messages import listing

if TYPE_CHECKING:
    import xarray

Names = tuple[Hashable, ...]


def column_named(frame: Frame, name: Hashable, argument: str) -> Series:
    """The one column of that name."""
    found = [column for own, column in columns_of(frame) if own == name]
    if len(found) != 1:
        names = listing([own for own, _ in columns_of(frame)], 20)
        raise ValueError(f"{argument}={name!r} must name one column; the columns are {names}.")
    return found[0]


def _pandas_aligned(value: Series, samples: Series, argument: str) -> Series:
    for axis, (own, wanted) in enumerate(zip(value.axes, samples.axes, strict=False)):
        if own.equals(wanted):
            continue
        absent = wanted[~wanted.isin(own)] if axis == 0 else []
        if len(absent) or not own.is_unique:
            fault = f"lacks {listing(list(absent))}" if len(absent) else "repeats labels"
            raise ValueError(
                f"{argument} is matched to the samples by its index, which {fault}. "
                f"To match by position, pass {argument}.to_numpy()."
            )
        value = value.reindex(wanted) if axis == 0 else value
    return value


def _xarray_aligned(
    value: "xarray.DataArray", samples: "xarray.DataArray", dims: Names, argument: str
) -> np.ndarray:
    if set(value.dims) - set(dims):
        raise ValueError(f"{argument} has dimensions {value.dims}, but may have only {dims}.")
    shared = {
        d: samples.indexes[d] for d in value.dims if d in samples.indexes and d in value.indexes
    }
    try:
        value = value.sel({d: i for d, i in shared.items() if not i.equals(value.indexes[d])})
    except KeyError as error:
        raise ValueError(f"{argument} lacks some of the samples' coordinates: {error}") from None
    absent = {d: samples.sizes[d] for d in dims if d not in value.dims}
    return value.expand_dims(absent).transpose(*dims).to_numpy()


def per_observation(value: Values, samples: Values, dims: Names, argument: str) -> Values:
    """Weights or labels in the samples' own order. `dims` are the observations' dimensions."""
    if is_frame(samples) and isinstance(value, str):
        return column_named(samples, value, argument)
    if library(value) == library(samples) == "pandas" and hasattr(value, "axes"):
        return _pandas_aligned(value, samples, argument) if hasattr(samples, "axes") else value
    if library(value) == library(samples) == "xarray":
        given, whole = cast("tuple[xarray.DataArray, xarray.DataArray]", (value, samples))
        every = (
            tuple(whole.dims) if set(given.dims) - set(dims) and hasattr(whole, "shape") else dims
        )
        return _xarray_aligned(given, whole, every, argument)
    return value


def _labelled(value: object, names: Names) -> list[tuple[Hashable, object]] | None:
    """The parts of `value` with their labels; None if it has no labels to speak of."""
    if isinstance(value, Mapping):
        return list(value.items())
    if is_frame(value):
        parts = columns_of(value)
        return None if len(parts) == 1 and parts[0][0] not in names else parts
    if library(value) == "pandas" and is_series(value) and hasattr(value, "index"):
        parts = list(cast(Series, value).items())
        labels = {label for label, _ in parts}
        return (
            parts
            if labels == set(names) or all(isinstance(x, str | tuple) for x in labels)
            else None
        )
    return None


def per_density(value: Values, names: Names | None, argument: str) -> Values:
    """`value` with its labelled parts on the last axis, in the order of the densities' names.

    A name such as `(group, column)` also matches a part that is labelled by either.
    """
    if names is None or (parts := _labelled(value, names)) is None:
        return value
    given, found = dict(parts), list[object]()
    if len(given) < len(parts):
        if [label for label, _ in parts] != list(names):
            raise ValueError(f"{argument} repeats a name, so it cannot be matched by name.")
        return value
    for name in names:
        keys: Sequence[Hashable] = (name, *name[::-1]) if isinstance(name, tuple) else (name,)
        if not (keys := [key for key in keys if key in given]):
            raise ValueError(
                f"{argument} is matched by name, and lacks {name!r}. It has {listing(list(given))}."
            )
        found.append(given[keys[0]])
    if is_frame(value) or is_traced(found):
        read = [read_numbers(part, argument) for part in found]
        arrays = [x.values if x.missing is None else minus(x, 0.0) for x in read]
        return namespace(*arrays).stack(arrays, -1)
    return np.stack(np.broadcast_arrays(*map(np.asarray, found)), -1)
