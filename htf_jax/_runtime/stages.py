"""Runs a stage of a fit, a function of whole rows, over a batch in bounded memory.

Concrete rows on a CPU go through NumPy, a chunk to a thread, so that only the fitting is ever
compiled. Any others go through JAX, by the same tiled and sharded path as the solver.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from htf_jax._arrays import cast_floats
from htf_jax._runtime import threads
from htf_jax._runtime.devices import stays_on_device
from htf_jax._runtime.host import gathered
from htf_jax._runtime.rows import is_captured, map_rows, runs_on_host
from htf_jax._runtime.tiles import ACCELERATOR_CELLS, Job, batch_shape

if TYPE_CHECKING:
    from tqdm import tqdm

CHUNK_CELLS = 2**18  # of NumPy's work: enough to hide Python's share, and near the cache's size


class Stage(NamedTuple):
    """`function(rows, settings)` maps leaves with one batch axis to others."""

    function: Callable[..., PyTree]
    settings: Hashable
    cells: int  # the size of a row's work, in bins
    precision: str = "float64"  # of the arithmetic in JAX


def _typed(found: PyTree, dtype: np.dtype) -> PyTree:
    kinds = {"f": dtype, "i": np.dtype(np.int32), "b": np.dtype(bool)}
    return jax.tree.map(lambda x: x.astype(kinds[x.dtype.kind], copy=False), found)


@partial(jax.jit, static_argnums=(1, 2))
def _in_jax(tile: PyTree, stage: Stage, dtype: np.dtype) -> PyTree:
    size = max(len(leaf) for leaf in jax.tree.leaves(tile))
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), tile)
    return _typed(stage.function(cast_floats(rows, float), stage.settings), dtype)


def _kernel(tile: PyTree, settings: tuple[Stage, np.dtype], platform: str) -> PyTree:
    return _in_jax(tile, *settings)


def _progress_bar(total: int) -> "tqdm":
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: install the extra 'progress'.") from error
    return tqdm(total=total)


def _in_numpy(
    stage: Stage, rows: PyTree, batch: tuple[int, ...], most: int, progress: bool
) -> PyTree:
    size, axes, (leaves, tree) = math.prod(batch), len(batch), jax.tree.flatten(rows)
    leaves = [
        np.broadcast_to(x, batch + x.shape[axes:]) if batch else np.asarray(x)[None] for x in leaves
    ]
    # A power of two fills the solver's tiles.
    chunk = min(most, 2 ** (math.ceil(size / threads.cores()) - 1).bit_length())

    def work(span: range) -> PyTree:
        index = slice(span.start, span.stop) if axes < 2 else np.unravel_index(span, batch)
        part = jax.tree.unflatten(tree, [np.ascontiguousarray(x[index]) for x in leaves])
        # As under XLA, a branch that `where` discards may overflow or divide by zero.
        with np.errstate(all="ignore"):
            part = stage.function(part, stage.settings)
        if bar is not None:
            bar.update(len(span))
        return _typed(part, np.dtype(float))

    with _progress_bar(size) if progress else nullcontext() as bar:
        return gathered(work, [range(size)[i : i + chunk] for i in range(0, size, chunk)], batch)


def map_stage(
    stage: Stage, rows: PyTree, axes: int, progress: bool = False, chunk: int | None = None
) -> PyTree:
    """The stage's results for rows whose leaves have `axes` batch axes, each full or of size 1.

    They are NumPy arrays, unless they must stay on the device. `chunk` limits the rows at once.
    """
    if math.prod(batch := batch_shape(rows, axes)) and runs_on_host(rows):
        chunk = chunk or 2 ** (max(CHUNK_CELLS // stage.cells, 1).bit_length() - 1)
        return _in_numpy(stage, rows, batch, chunk, progress)
    on_device = stays_on_device(rows)
    if not on_device and is_captured():  # constants under a caller's jit
        return threads.outside_trace(lambda: map_stage(stage, rows, axes, progress, chunk))
    dtype = (
        jax.dtypes.canonicalize_dtype(stage.precision) if on_device else np.dtype(stage.precision)
    )
    lanes = chunk or max(ACCELERATOR_CELLS // stage.cells, 1)
    found = map_rows(Job(_kernel, (stage, dtype), stage.cells, lanes, stage.precision), rows, axes)
    return found if on_device else jax.tree.map(np.asarray, found)
