"""What pandas, Polars, Arrow and PyTorch objects hold. None of those libraries is imported here."""

from collections.abc import Hashable
from functools import lru_cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow
    import torch

Series: TypeAlias = "pandas.Series | polars.Series | pyarrow.ChunkedArray"
Frame: TypeAlias = "pandas.DataFrame | polars.DataFrame | pyarrow.Table"

FRAME_LIBRARIES = ("pandas", "polars", "pyarrow")


@lru_cache
def _package(kind: type) -> str:
    known = (*FRAME_LIBRARIES, "torch", "xarray", "arviz")
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((name for name in packages if name in known), "")


def library(value: object) -> str:
    """The package that defines the type of `value`, or one of its bases."""
    kind: type = type(value)
    return _package(kind)


def is_frame(value: object) -> bool:
    """Whether `value` is a table of named columns. A lazy one is refused."""
    if type(value).__name__ == "LazyFrame":
        raise TypeError("A LazyFrame holds no values yet. Call its collect() first.")
    return library(value) in FRAME_LIBRARIES and hasattr(value, "columns")


def is_series(value: object) -> bool:
    """Whether `value` is one column, or an index."""
    sized = library(value) in FRAME_LIBRARIES and hasattr(value, "__len__")
    return sized and not is_frame(value) and (hasattr(value, "dtype") or hasattr(value, "type"))


def columns_of(frame: Frame) -> list[tuple[Hashable, Series]]:
    """Each column, with its name."""
    if library(frame) == "pyarrow":
        return list(zip(frame.column_names, frame.columns, strict=True))
    if library(frame) == "polars":
        return [(column.name, column) for column in frame.get_columns()]
    return list(frame.items())


def type_of(series: Series) -> object:
    """The column's type, in its library's own terms."""
    return series.type if library(series) == "pyarrow" else series.dtype


def as_list(series: Series) -> list[object]:
    """The column's items as Python objects."""
    return series.to_pylist() if library(series) == "pyarrow" else list(series)


def categories_of(series: Series) -> list[object]:
    """A categorical column's categories in their order; none for any other."""
    if library(series) == "pyarrow":
        chunks = getattr(series, "chunks", [series])
        return [x for c in chunks if hasattr(c, "dictionary") for x in c.dictionary.to_pylist()]
    ordered = library(series) == "pandas" or type(series.dtype).__name__ == "Enum"
    return list(getattr(series.dtype, "categories", ())) if ordered else []


def from_series(series: Series) -> np.ndarray:
    """A column as a masked array, with its integers intact."""
    kind = str(type_of(series)).lower()
    if library(series) == "pandas":
        missing, dtype = np.asarray(series.isna()), series.dtype
        if getattr(dtype, "tz", None) is not None:
            return series.to_numpy(f"datetime64[{dtype.unit}]")
        if hasattr(dtype, "numpy_dtype") and dtype.kind in "biuf":
            return np.ma.masked_array(series.to_numpy(dtype.numpy_dtype, na_value=0), missing)
        return np.ma.masked_array(series.to_numpy(), missing)
    if kind.startswith(("struct", "list", "array", "fixed_size_list", "dictionary")):
        raise TypeError(f"A column of dtype {type_of(series)} does not hold plain numbers.")
    missing = np.asarray(series.is_null())
    if kind.endswith("int128"):  # NumPy has no such type
        return np.array(as_list(series), object)
    if kind.startswith(("int", "uint", "bool")):
        series = series.fill_null(False if kind.startswith("bool") else 0)
    return np.ma.masked_array(np.asarray(series), missing)


def from_tensor(tensor: "torch.Tensor") -> np.ndarray:
    """A tensor's values, without its gradient. Floats that NumPy lacks are widened."""
    tensor = tensor.detach().cpu()
    return (
        tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor
    ).numpy()
