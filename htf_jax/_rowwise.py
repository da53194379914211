"""Row-by-row operations for NumPy and JAX alike. Every difference between the two is here.

Concrete data on a CPU is binned and drawn in NumPy, which keeps float64 and compiles nothing.
The same code runs in JAX under a transformation, where no shape or branch may depend on a value.
"""

import math
from collections.abc import Callable
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree, Shaped

from htf_jax._arrays import Flags, NdArray, Rows, Tree, namespace

Points = Float[NdArray, "rows *points"]
Indices = Int[NdArray, "rows *points"]


def take(table: Shaped[NdArray, "*rows length"], index: Indices) -> Shaped[NdArray, "*points"]:
    """Each row's entries at its own indices. An index out of range gives one of no meaning."""
    *rows, length = table.shape
    if namespace(table, index) is jnp:
        flat = index.reshape(*index.shape[: len(rows)], math.prod(index.shape[len(rows) :]))
        found = jnp.take_along_axis(table, flat, -1, mode="clip")
        return found.reshape(*found.shape[:-1], *index.shape[len(rows) :])
    if table.size > length:  # NumPy is quickest with one flat index
        shape = *rows, *[1] * (index.ndim - len(rows))
        index = index + np.arange(0, table.size, length).reshape(shape)
    return table.ravel().take(index, mode="clip")


def clip(x: NdArray, low: NdArray | float, high: NdArray | float) -> NdArray:
    """`numpy.clip`, whose own checks take longer than a small table does."""
    xp = namespace(x, low, high)
    return xp.minimum(xp.maximum(x, low), high)


def steps(table: NdArray) -> NdArray:
    """`numpy.diff`, likewise."""
    return table[..., 1:] - table[..., :-1]


def halves(table: Rows) -> tuple[Rows, Rows]:
    """The first half of each row, and the second."""
    return table[:, : table.shape[1] // 2], table[:, table.shape[1] // 2 :]


def preceded(first: float, table: NdArray) -> NdArray:
    """`table`, with one more entry at the start of its last axis."""
    if isinstance(table, jax.Array):  # XLA fuses a pad with its neighbours, but not a join
        return lax.pad(table, table.dtype.type(first), [(0, 0, 0)] * (table.ndim - 1) + [(1, 0, 0)])
    whole = np.empty((*table.shape[:-1], table.shape[-1] + 1), table.dtype)
    whole[..., 0], whole[..., 1:] = first, table
    return whole


def running_sum(table: NdArray, radius: Int[NdArray, "*rows"]) -> NdArray:
    """The sum of the entries within `radius` of each, along the last axis."""
    xp, length = namespace(table, radius), table.shape[-1]
    total, index = preceded(0, table).cumsum(-1), xp.arange(length)
    if xp is np and len(same := set(radius.ravel().tolist())) == 1:  # one index is quicker
        start, stop = (total.take(index + x, -1, mode="clip") for r in same for x in (-r, r + 1))
    else:
        radius = radius.reshape(radius.shape + (1,) * (table.ndim - radius.ndim))
        start, stop = (take(total, clip(index + x, 0, length)) for x in (-radius, radius + 1))
    return xp.maximum(stop - start, 0.0)


def search(table: Rows, x: Points) -> Indices:
    """How many entries of each sorted row lie below each of its points. NaN sorts last."""
    if namespace(table, x) is np:
        return np.array([row.searchsorted(points) for row, points in zip(table, x, strict=True)])
    length = table.shape[1]

    def halve(found: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        trial = jnp.minimum(found + stride, length)
        return jnp.where(take(table, trial - 1) < x, trial, found), None

    strides = jnp.asarray(2 ** np.arange(length.bit_length(), dtype=np.int32)[::-1])
    return lax.scan(halve, jnp.zeros_like(x + table[0, 0], np.int32), strides)[0]


def interpolate(x: Rows, knots: Rows, values: Rows) -> Rows:
    """`numpy.interp`, row by row."""
    if namespace(x, knots, values) is np:
        return np.array([np.interp(*row) for row in zip(x, knots, values, strict=True)])
    around = jnp.clip(search(knots, x), 1, knots.shape[1] - 1)[:, None] - np.array([[1], [0]])
    x0, x1, y0, y1 = (t[:, i] for t in (take(knots, around), take(values, around)) for i in (0, 1))
    return jnp.where(x >= x1, y1, jnp.where(x <= x0, y0, y0 + (x - x0) / (x1 - x0) * (y1 - y0)))


def add_up(index: Indices, amounts: Rows, length: int) -> Rows:
    """`numpy.bincount`, row by row."""
    xp, rows = namespace(index, amounts), len(index)
    flat = index + length * xp.arange(rows, dtype=index.dtype)[:, None]
    size = {"minlength" if xp is np else "length": rows * length}
    return xp.bincount(flat.ravel(), amounts.ravel(), **size).reshape(rows, length)


def first_places(index: Indices) -> Indices:
    """For each entry, where in its row the same one first occurs. Entries are below the length."""
    xp, (rows, length) = namespace(index), index.shape
    places, found = xp.arange(length) + 0 * index, xp.full((rows, length), length)
    where = np.arange(rows)[:, None], index
    if xp is np:
        np.minimum.at(found, where, places)
    return take(found if xp is np else found.at[where].min(places), index)


def first_least(values: Rows) -> Int[NdArray, "rows 1"]:
    """`argmin`, which JAX cannot lower for float64 when the caller's 64-bit mode is off."""
    if isinstance(values, np.ndarray):
        return values.argmin(1, keepdims=True)
    least, last = values <= values.min(1, keepdims=True), values.shape[1] - 1
    return jnp.where(least, jnp.arange(last + 1), last).min(1, keepdims=True)


def resized(table: NdArray, length: int, fill: float | NdArray) -> NdArray:
    """`table`, cut or extended to `length` along its last axis."""
    xp, extra = namespace(table), length - table.shape[-1]
    if extra <= 0:
        return table[..., :length]
    return xp.concatenate([table, xp.full((*table.shape[:-1], extra), fill, table.dtype)], -1)


def possibly(flags: NdArray | bool) -> bool:
    """Whether any flag is set; in JAX, always. It guards work that changes only flagged entries."""
    return isinstance(flags, jax.Array) or bool(np.count_nonzero(flags))


def only_where(flags: Flags, work: Callable[..., Tree], rows: PyTree, otherwise: Tree) -> Tree:
    """`work(*rows)` in the flagged rows and `otherwise` in the rest, at no cost if none is."""
    if isinstance(flags, jax.Array):

        def merged(found: Tree) -> Tree:
            return jax.tree.map(lambda a, b: jnp.where(flags, a.T, b.T).T, found, otherwise)

        return lax.cond(flags.any(), lambda: merged(work(*rows)), lambda: merged(otherwise))
    if not (number := np.count_nonzero(flags)):
        return otherwise
    if number == len(flags):
        return work(*rows)
    index = np.flatnonzero(flags)
    found, whole = work(*jax.tree.map(itemgetter(index), rows)), jax.tree.map(np.array, otherwise)
    for part, table in zip(jax.tree.leaves(found), jax.tree.leaves(whole), strict=True):
        table[index] = part
    return whole


def by_size(
    sizes: Int[NdArray, " rows"], most: int, work: Callable[..., Tree], rows: PyTree
) -> Tree:
    """`work(size, *rows)`, for the rows of each size together. JAX takes the `most` for all."""
    if isinstance(sizes, jax.Array):
        return work(most, *rows)
    if len(distinct := set(sizes.tolist())) == 1:
        return work(*distinct, *rows)
    groups = {size: np.flatnonzero(sizes == size) for size in sorted(distinct)}
    parts = [work(size, *jax.tree.map(itemgetter(i), rows)) for size, i in groups.items()]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *part: np.concatenate(part)[order], *parts)


def running_maximum(table: NdArray) -> NdArray:
    """The largest entry so far, along the last axis."""
    if isinstance(table, jax.Array):
        return lax.cummax(table, table.ndim - 1)
    return np.maximum.accumulate(table, -1)


def repeated(step: Callable[[Tree], Tree], state: Tree, times: int) -> Tree:
    """`step`, applied so many times. JAX compiles it once."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.scan(lambda state, _: (step(state), None), state, length=times)[0]
    for _ in range(times):
        state = step(state)
    return state
