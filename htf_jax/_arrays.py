"""Types, tracing and size limits: what every layer needs to know about its arrays."""

import operator
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

# Concrete work on a CPU is done in NumPy, and any other in JAX, so most arrays may be either.
NdArray: TypeAlias = jax.Array | np.ndarray
Tree = TypeVar("Tree")

# The stages of a fit work on rows, one per sample. A column broadcasts against their tables.
Rows = Float[NdArray, "rows length"]
Column = Float[NdArray, "rows 1"]
Pair = Float[NdArray, "rows 2"]
Flags = Bool[NdArray, " rows"]
Codes = Int[NdArray, " rows"]

# Limits sit above real use and below what would exhaust a workstation without warning.
MAX_BINS = 2**20
MAX_BATCH = 10**7
MAX_REPLICATES = 10**6
MAX_CELLS = 2**31  # rows times bins in one result


def namespace(*arrays: object) -> ModuleType:
    """The module whose functions leave these arrays where they are."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # the first is quick
            return jnp
    return np


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_readable(tree: PyTree) -> bool:
    """Whether this process can look at the values in `tree`."""
    return not is_traced(tree) and all(
        isinstance(x, NdArray | np.generic) and getattr(x, "is_fully_addressable", True)
        for x in jax.tree.leaves(tree)
    )


def cast_floats(tree: Tree, dtype: np.dtype | type | str) -> Tree:
    """`tree`, with its floating-point leaves in this type."""
    return jax.tree.map(lambda x: x if x.dtype.kind in "biu" else x.astype(dtype, copy=False), tree)


def check_real(array: NdArray, message: str) -> NdArray:
    """`array`, or a `TypeError` unless it holds floats, integers or booleans."""
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(message.replace("{dtype}", str(array.dtype)))
    return array


def real_array(value: object, name: str) -> NdArray:
    """`value` as a real array. NumPy input stays on the host, so that it keeps its precision."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    return check_real(array, name + " must hold real numbers, not dtype {dtype}.")


def float_type(array: NdArray) -> np.dtype:
    """The type of results computed from `array`: its own float type, float32 at the least."""
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    return np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))


def check_size(name: str, value: object, limit: int, least: int = 1) -> int:
    """`value` as an integer within its limits; raises before any memory is taken."""
    try:
        size = operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, not {size}.")
    if size > limit:
        raise ValueError(f"{name} is {size:,}, above its limit of {limit:,}.")
    return size


def check_choice(name: str, value: object, choices: tuple[str | int, ...]) -> None:
    """Raises unless `value` is one of `choices`, which must be known while tracing."""
    if not isinstance(value, str | int | np.integer) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_level(level: object) -> None:
    """Raises unless a concrete `level` is a share."""
    if not is_traced(level) and not np.all((np.asarray(level) > 0) & (np.asarray(level) < 1)):
        raise ValueError(f"level must lie strictly between 0 and 1, not {level}.")
