"""Reads an array, a frame, a dict of draws or an xarray object as one table of samples."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from htf_jax._arrays import MAX_BATCH, NdArray, check_size, namespace
from htf_jax._inputs.libraries import (
    Frame,
    Series,
    as_list,
    columns_of,
    is_frame,
    is_series,
    library,
    type_of,
)
from htf_jax._inputs.matching import Names
from htf_jax._inputs.numbers import Numbers, Values, centred, read_numbers, rounding_of
from htf_jax._messages import warn
from htf_jax._rowwise import resized

if TYPE_CHECKING:
    import xarray

Axis: TypeAlias = int | str | Sequence[int | str] | None

MOSTLY = 0.5  # a text column is named in a warning if this share of it reads as numbers
DRAWS = ("chain", "draw")  # the axes of a posterior, as ArviZ and NumPyro have them


class Table(NamedTuple):
    """Samples with their observations on the last axis."""

    values: NdArray
    offset: np.ndarray
    rounding: np.ndarray
    time: str | None = None
    names: Names | None = None
    skipped: Names = ()
    padding: np.ndarray | None = None  # how many NaN only fill out each row
    axes: tuple[int, ...] = (0,)  # where the input held the observations
    observed: tuple[int, ...] = ()  # and their lengths
    dims: Names = ()  # and their names, if they had any

    @property
    def batch(self) -> tuple[int, ...]:
        return self.values.shape[:-1]


def observations_last(array: NdArray, axes: tuple[int, ...]) -> NdArray:
    """`array`, with those axes merged into its last."""
    kept = [i for i in range(array.ndim) if i not in axes]
    shape = *(array.shape[i] for i in kept), math.prod(array.shape[i] for i in axes)
    return array.transpose(*kept, *axes).reshape(shape)


def _as_tuple(axis: Axis) -> tuple[int | str, ...]:
    return tuple(axis) if isinstance(axis, list | tuple) else (cast(int, axis),)


def _read_axes(axis: Axis, shape: tuple[int, ...], dims: Names, name: str) -> tuple[int, ...]:
    if not shape:
        raise ValueError(f"{name} is a single point, which has no density. Pass an array.")
    if axis is None and len(shape) > 1:
        raise ValueError(
            f"{name} has shape {shape}, so say which axis holds the observations: "
            "axis=0 if each column is a variable, axis=-1 if each row is."
        )
    axes = []
    for one in _as_tuple(0 if axis is None else axis):
        if isinstance(one, str) and one not in dims:
            known = f"those are {dims}" if dims else "it has no named axes"
            raise ValueError(f"axis {one!r} is not a dimension of {name}: {known}.")
        number = dims.index(one) if isinstance(one, str) else one
        axes.append(check_size("axis", number, len(shape) - 1, least=-len(shape)) % len(shape))
    if len(set(axes)) < max(len(axes), 1):
        raise ValueError(f"axis must list at least one axis, and each once; got {axis}.")
    return tuple(axes)


def _read_array(samples: Values, axis: Axis, name: str, dims: Names = ()) -> Table:
    values, missing, time = read_numbers(samples, name)
    axes = _read_axes(axis, values.shape, dims, name)
    size = math.prod(length for i, length in enumerate(values.shape) if i not in axes)
    check_size("The batch size", size, MAX_BATCH, least=0)
    missing = None if missing is None else np.asarray(observations_last(missing, axes))
    rows, offset = centred(Numbers(observations_last(values, axes), missing, time))
    table = Table(rows, offset, np.full(offset.shape, rounding_of(values.dtype)), time)
    return table._replace(axes=axes, observed=tuple(values.shape[i] for i in axes))


def crossed_names(coordinates: Sequence[Sequence[Hashable]]) -> Names:
    """A name for each entry of a table with these coordinates: a tuple, unless it has one axis."""
    return tuple(x[0] if len(x) == 1 else x for x in itertools.product(*coordinates))


def flattened(table: Table, coordinates: Sequence[Sequence[Hashable]]) -> Table:
    """One batch axis, named by the coordinates along the table's own."""
    names = crossed_names(coordinates)
    values = table.values.reshape(len(names), table.values.shape[-1])
    offset, rounding = table.offset.ravel(), table.rounding.ravel()
    return table._replace(values=values, offset=offset, rounding=rounding, names=names)


def _read_data_array(array: "xarray.DataArray", axis: Axis, name: str, *first: Hashable) -> Table:
    axis = DRAWS if axis is None and set(DRAWS) <= set(array.dims) else axis
    table = _read_array(array.to_numpy(), axis, name, array.dims)
    table = table._replace(dims=tuple(array.dims[i] for i in table.axes))
    others = [array.get_index(d).tolist() for d in array.dims if d not in table.dims]
    return flattened(table, [[x] for x in first] + others) if first or others else table


def _joined(tables: list[Table], skipped: list[Hashable]) -> Table:
    """Named tables as one. The shorter are padded."""
    xp, lengths = namespace(*(t.values for t in tables)), [t.values.shape[1] for t in tables]
    values = xp.concatenate([resized(t.values.astype(float), max(lengths), np.nan) for t in tables])
    padding = np.repeat(max(lengths) - np.array(lengths), [len(t.values) for t in tables])
    return tables[0]._replace(
        values=values,
        offset=np.concatenate([t.offset for t in tables]),
        rounding=np.concatenate([t.rounding for t in tables]),
        names=tuple(name for t in tables for name in t.names or ()),
        skipped=tuple(skipped),
        padding=padding if padding.any() else None,
    )


def _read_variables(variables: Mapping[Hashable, Values], axis: Axis) -> Table:
    """A dict of arrays, or a Dataset. Variables that are not numbers on those axes are skipped."""
    tables, skipped, named = [], [], {x for x in _as_tuple(axis) if isinstance(x, str)}
    for key, variable in variables.items():
        name = f"Variable {key!r}"
        try:
            if library(variable) != "xarray":
                table = _read_array(
                    variable, 0 if axis is None else axis, name, DRAWS * (len(named) > 1)
                )
                table = flattened(table, [[key], *map(range, table.batch)])
            elif named <= set((array := cast("xarray.DataArray", variable)).dims):
                table = _read_data_array(array, axis, name, key)
            else:
                raise TypeError(name)
        except TypeError:
            skipped.append(key)
            continue
        skipped += [key] * (table.time is not None)
        tables += [table] * (table.time is None)
    if not tables:
        raise ValueError(f"No variable holds numbers along axis={axis!r}. They are {skipped}.")
    return _joined(tables, skipped)


def _reads_as_number(item: str) -> bool:
    try:
        float(item.replace(",", "").strip("%$€£ "))
    except ValueError:
        return False
    return True


def _holds_numbers_as_text(column: Series) -> bool:
    head = column.head(1000) if hasattr(column, "head") else column[:1000]
    items = [item for item in as_list(head) if isinstance(item, str)]
    return sum(map(_reads_as_number, items)) > MOSTLY * len(items)


def _read_frame(frame: Frame, without: Sequence[object]) -> Table:
    columns = [(name, column) for name, column in columns_of(frame) if name not in without]
    kept, skipped, suspect = [], [], []
    for name, column in columns:
        if getattr(type_of(column), "kind", "") == "c":
            raise TypeError(f"Column {name!r} has dtype {column.dtype}; take a real part first.")
        try:
            found = read_numbers(column, f"Column {name!r}")
        except (TypeError, ValueError):
            found = None
            suspect += [name] * bool(_holds_numbers_as_text(column))
        if found is None or found.time is not None or found.values.ndim != 1:
            skipped.append(name)
        else:
            kept.append((name, found))
    if not kept:
        kinds = ", ".join(f"{name!r} has dtype {type_of(column)}" for name, column in columns[:10])
        raise TypeError(
            f"The frame has no numeric column: {kinds}. Fit dates one column at a time."
        )
    if suspect:
        warn(
            f"Skipped columns that hold numbers stored as text: {', '.join(map(repr, suspect))}. "
            "Convert them to a numeric type to fit them."
        )
    values, offset = np.empty((len(kept), len(frame))), np.empty(len(kept))
    for i, (_, found) in enumerate(kept):
        values[i], offset[i] = centred(found)
    rounding = np.array([rounding_of(found.values.dtype) for _, found in kept])
    names = tuple(name for name, _ in kept)
    return Table(values, offset, rounding, None, names, tuple(skipped), observed=(len(frame),))


def unwrapped(samples: Values) -> Values:
    """The posterior's Dataset, if `samples` is ArviZ's whole result."""
    if library(samples) not in ("xarray", "arviz") or not hasattr(samples, "groups"):
        return samples
    group = getattr(samples, "posterior", samples)
    return group.to_dataset() if hasattr(group, "to_dataset") else group


def read_samples(
    samples: Values, axis: Axis, name: str = "samples", without: Sequence[object] = ()
) -> Table:
    """Any container as a table. A frame's columns that are named in `without` are left out."""
    if is_frame(samples):
        if axis not in (None, 0, -2):
            raise ValueError(f"A frame holds its observations on axis 0, not axis={axis!r}.")
        return _read_frame(samples, without)
    if isinstance(samples, Mapping):
        return _read_variables(samples, axis)
    if library(samples) == "xarray":
        return _read_data_array(cast("xarray.DataArray", samples), axis, name)
    label = getattr(samples, "name", None) if is_series(samples) else None
    return _read_array(samples, axis, f"Column {label!r}" if label else name)
