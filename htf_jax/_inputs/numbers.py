"""Reads one array of any kind as numbers."""

import datetime
import decimal
import numbers
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from htf_jax._arrays import NdArray, check_real, is_traced
from htf_jax._inputs.libraries import from_series, from_tensor, is_series, library

# Numbers, dates or durations: one, or an array, series, frame or iterable of them.
Values: TypeAlias = ArrayLike | jax.Array | datetime.date | datetime.timedelta | Iterable[object]

EXACT_INTEGERS = 2**53  # float64 holds every integer below this
LOW_BITS = 2**32
# Results in a unit of time are given in a finer one, since they fall between its ticks.
FINER_UNIT = {"W": "s", "D": "s", "h": "s", "m": "ms", "s": "ms", "ms": "us"}


class Numbers(NamedTuple):
    """An array of real numbers, and what is needed to read it as the user meant it."""

    values: NdArray
    missing: np.ndarray | None = None  # a mask, where the values' type has no NaN
    time: str | None = None  # the NumPy dtype whose ticks the values count


def is_missing(item: object) -> bool:
    """Whether this is one of the objects that stand for no value."""
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def _from_objects(array: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Python objects as the one type that holds them all, if there is one."""
    missing = missing | np.vectorize(is_missing, otypes=[bool])(array)
    present = array[~missing].tolist()
    kinds: dict[tuple[type, ...], DTypeLike] = {
        (numbers.Integral, np.bool_): np.int64,
        (numbers.Real, decimal.Decimal, np.bool_): np.float64,
        (datetime.date, np.datetime64): "datetime64",
        (datetime.timedelta, np.timedelta64): "timedelta64",
    }
    for kind, dtype in kinds.items():
        if all(isinstance(item, kind) for item in present):
            if dtype is np.int64 and any(abs(item) >= 2**63 for item in present):
                continue
            typed = np.array([_in_utc(item) for item in present], dtype)
            result = np.zeros(array.shape, typed.dtype)
            result[~missing] = typed
            return result, missing
    return array, missing


def _in_utc(item: object) -> object:
    if not isinstance(item, datetime.datetime) or item.tzinfo is None:
        return item
    return item.astimezone(datetime.UTC).replace(tzinfo=None)


def read_numbers(value: object, name: str) -> Numbers:
    """`value` as numbers; raises a `TypeError` that names the dtype if it holds anything else."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return Numbers(value)
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if is_series(value):
        value = from_series(value)
    elif library(value) == "torch":
        value = from_tensor(value)
    array: NdArray
    if isinstance(value, jax.Array):
        array, missing = value, None
    else:
        if isinstance(value, range | set | Iterator):
            value = list(value)
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} has rows of unequal length. Pad them with NaN.") from error
        missing = np.ma.getmaskarray(cast(np.ndarray, value)) if np.ma.is_masked(value) else None
    if isinstance(array, np.ndarray) and array.dtype == object:
        array, missing = _from_objects(
            array, np.zeros(array.shape, bool) if missing is None else missing
        )
    if array.dtype.kind in "mM":
        if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
            array = array.astype("datetime64[D]")
        missing = np.isnat(array) | (False if missing is None else missing)
        return Numbers(array.astype(np.int64), missing, str(array.dtype))
    remedy = "Convert text to numbers first, and take a real part of complex values."
    message = name + " must hold real numbers or dates, not dtype {dtype}. " + remedy
    return Numbers(check_real(array, message), missing)


@cache
def rounding_of(dtype: np.dtype) -> float:
    """The relative rounding error of a type, with a little to spare."""
    floating = jnp.issubdtype(dtype, jnp.floating)
    return max(float(jnp.finfo(dtype).eps) if floating else 0.0, 2.0**-52)


def minus(found: Numbers, offset: NdArray | float) -> np.ndarray:
    """The values less `offset`, in float64, with NaN where missing. Integers keep their digits."""
    values = np.asarray(found.values)
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        low = values % values.dtype.type(LOW_BITS)
        result = ((values - low).astype(np.float64) - offset) + low
    else:
        result = values.astype(np.float64) - offset
    return result if found.missing is None else np.where(found.missing, np.nan, result)


def centred(found: Numbers) -> tuple[NdArray, np.ndarray]:
    """Values that float64 holds exactly, with NaN for the missing, and each row's offset."""
    values, offset = found.values, np.zeros(found.values.shape[:-1])
    if values.dtype.kind in "iu" and values.size and not isinstance(values, jax.Array):
        present = True if found.missing is None else ~found.missing
        limits = np.iinfo(values.dtype)
        low = values.min(-1, where=present, initial=limits.max).astype(np.float64)
        high = values.max(-1, where=present, initial=limits.min).astype(np.float64)
        large = (np.maximum(-low, high) >= EXACT_INTEGERS) & (low <= high)
        offset = np.where(large, np.clip(0.0, low, high), 0.0)
    if found.missing is None and not offset.any():
        return values, offset
    return minus(found, offset[..., None]), offset


def read_points(value: object, name: str, time: str | None, offset: NdArray | float) -> np.ndarray:
    """Concrete points on a sample's axis, in its ticks and less its offset."""
    if time is not None and time.startswith("date") and np.asarray(value).dtype.kind == "U":
        value = np.asarray(value, "datetime64")
    found = read_numbers(value, name)
    if found.time is None:
        return minus(found, offset)
    if time is None or np.dtype(time).kind != np.dtype(found.time).kind:
        raise TypeError(f"{name} has dtype {found.time}, but the sample held {time or 'numbers'}.")
    given = np.asarray(found.values).astype(found.time)
    whole = given.astype(time)
    tick = np.ones((), np.dtype(time).str.replace("M", "m", 1))
    return minus(found._replace(values=whole.astype(np.int64)), offset) + (given - whole) / tick


def as_time(ticks: NdArray, offset: NdArray | float, time: str, span: bool = False) -> np.ndarray:
    """`offset + ticks` as dates or durations; with `span`, always as durations."""
    dtype = np.dtype(time)
    unit, multiple = np.datetime_data(dtype)
    finer = FINER_UNIT.get(unit, unit)
    ratio = np.array(multiple, f"m8[{unit}]") // np.array(1, f"m8[{finer}]")
    usable = abs((ticks + offset) * ratio) < 2.0**63 - 2048
    whole = np.where(usable, offset, 0).astype(np.int64) * ratio
    whole += np.round(np.where(usable, ticks, 0) * ratio).astype(np.int64)
    kind = "timedelta64" if span or dtype.kind == "m" else "datetime64"
    return np.where(usable, whole, np.iinfo(np.int64).min).astype(f"{kind}[{finer}]")[()]


def in_user_units(points: NdArray, offset: NdArray, time: str | None) -> NdArray:
    """Concrete points, measured from the offset, as the user's numbers or dates."""
    return (points + offset)[()] if time is None else as_time(points, offset, time)
