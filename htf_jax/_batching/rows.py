"""One fast path for leading batch axes and for a user's own `vmap`, nested or not.

Rows are cut into tiles. A tile stays in cache, bounds the working memory, and stops as soon as
its own slowest row does.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from htf_jax._arrays import is_traced, new_array, wide
from htf_jax._batching.devices import find_layout, is_spread, on_each_device, vary_together
from htf_jax._batching.streams import map_tiles
from htf_jax._batching.threads import threaded
from htf_jax._operators.kernel import quick_jit

# XLA vectorises a loop over 64 lanes well; it unrolls shorter ones into scalar code.
CPU_LANES = 64
# Rows times bins in a tile. It should stay in cache, but below 8 lanes a sweep is too slow, so
# long histograms get up to some 200 MB of working tables.
CACHED_CELLS, FEWEST_LANES, CPU_CELLS = 66_000, 8, 2**19
ACCELERATOR_CELLS = 2**22


class Job(NamedTuple):
    """`kernel(tile, settings, platform)` maps rows to rows. A leaf with one row is shared."""

    kernel: Callable[[Any, Any, str], Any]
    settings: Any
    cells: int  # the size of a row, in bins
    cpu_lanes: int = CPU_LANES
    # For the solver alone: a second streamed job in a program, as in a gradient, would undo both.
    streamed: bool = False

    def lanes(self, platform: str) -> int:
        """The most rows in a tile."""
        if platform == "cpu":
            cached = 2 ** (max(CACHED_CELLS // self.cells, FEWEST_LANES).bit_length() - 1)
            return max(1, min(self.cpu_lanes, cached, CPU_CELLS // self.cells))
        return max(1, ACCELERATOR_CELLS // self.cells)


def batch_shape(rows: Any, axes: int) -> tuple[int, ...]:
    """The first `axes` axes of the leaves, broadcast together."""
    return np.broadcast_shapes(*(leaf.shape[:axes] for leaf in jax.tree.leaves(rows)))


def _flatten(xp: Any, leaf: Any, batch: tuple[int, ...]) -> Any:
    own, core = leaf.shape[: len(batch)], leaf.shape[len(batch) :]
    if math.prod(own) == 1:
        return leaf.reshape(1, *core)
    return xp.broadcast_to(leaf, batch + core).reshape(math.prod(batch), *core)


def _in_tiles(job: Job, platform: str, size: int, rows: Any) -> Any:
    if size == 1 or size <= job.lanes(platform):
        return job.kernel(rows, job.settings, platform)
    lanes = job.lanes(platform)

    def solved(start: Any) -> Any:
        def cut(leaf: Any) -> Any:
            return leaf if len(leaf) == 1 else lax.dynamic_slice_in_dim(leaf, start, lanes)

        return job.kernel(jax.tree.map(cut, rows), job.settings, platform)

    # The last tile is moved back to overlap the one before, so nothing is padded.
    starts = np.minimum(np.arange(0, size, lanes, dtype=np.int32), size - lanes)
    whole = size // lanes

    def join(tiles: Any) -> Any:
        body = tiles[:whole].reshape(whole * lanes, *tiles.shape[2:])
        return body if size % lanes == 0 else jnp.concatenate([body, tiles[-1, -(size % lanes) :]])

    if job.streamed and platform == "cpu":
        return jax.tree.map(join, map_tiles(solved, starts, lanes, job.cells))
    return jax.tree.map(join, lax.map(solved, starts))


@partial(jax.jit, static_argnums=(0, 1, 2))
@wide
def _staged(job: Job, axes: int, layout: Any, rows: Any) -> Any:
    if layout is not None:
        return on_each_device(partial(_staged, job, axes, None), rows, layout)
    batch = batch_shape(rows, axes)
    size = math.prod(batch)
    flat = jax.tree.map(lambda leaf: _flatten(jnp, leaf, batch), vary_together(rows))
    if size == 0:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), flat)
        like = jax.eval_shape(partial(_in_tiles, job, "cpu", 1), one)
        return jax.tree.map(lambda x: jnp.zeros(batch + x.shape[1:], x.dtype), like)
    cpu, other = (partial(_in_tiles, job, name, size) for name in ("cpu", "accelerator"))
    found = lax.platform_dependent(flat, cpu=cpu, default=other)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


@partial(quick_jit, static_argnums=(0, 1))
def _one_tile(job: Job, platform: str, tile: Any) -> Any:
    return job.kernel(tile, job.settings, platform)


def _from_host(job: Job, batch: tuple[int, ...], rows: Any) -> Any:
    """Tiles of a few fixed widths, over all cores: a new batch size seldom compiles anything."""
    size = math.prod(batch)
    flat = jax.tree.map(lambda leaf: _flatten(np, np.asarray(leaf), batch), rows)
    lanes = min(job.lanes("cpu"), next(n for n in (1, 8, 32, CPU_LANES, size) if n >= size))

    def tile(start: int) -> Any:
        index = np.arange(start, start + lanes).clip(max=size - 1)
        return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[index], flat)

    if size == lanes:  # one full tile needs no cutting or joining
        found = _one_tile(job, "cpu", flat)
        return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(batch + leaf.shape[1:]), found)
    like = _one_tile.eval_shape(job, "cpu", tile(0))
    found = jax.tree.map(lambda x: np.empty((size, *x.shape[1:]), x.dtype), like)

    def work(start: int) -> None:
        parts = jax.tree.leaves(_one_tile(job, "cpu", tile(start)))
        for whole, part in zip(jax.tree.leaves(found), parts, strict=True):
            whole[start : start + lanes] = np.asarray(part)[: size - start]

    threaded(work, range(0, size, lanes))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


def runs_on_host(tree: Any) -> bool:
    """Whether `tree` is concrete, and work on it would run at once on one CPU device."""
    if is_traced(tree) or is_spread(tree) or is_traced(probe := new_array()):
        return False
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return all(d.platform == "cpu" for x in arrays or [probe] for d in x.devices())


@wide
def map_rows(job: Job, rows: Any, axes: int) -> Any:
    """The job's results for rows whose leaves have `axes` batch axes, each full or of size 1.

    Concrete rows on a CPU give NumPy arrays.
    """
    batch = batch_shape(rows, axes)
    if math.prod(batch) and runs_on_host(rows):
        return _from_host(job, batch, rows)
    if not is_traced(rows):
        return _staged(job, axes, find_layout(rows, batch), rows)

    @custom_vmap
    def mapped(rows: Any) -> Any:
        return _staged(job, axes, find_layout(rows, batch), rows)

    @mapped.def_vmap
    @wide
    def rule(size: int, is_mapped: Any, rows: Any) -> Any:
        rows = jax.tree.map(lambda x, has_axis: x if has_axis else x[None], rows, is_mapped[0])
        found = jax.tree.map(jnp.asarray, map_rows(job, rows, axes + 1))
        return found, jax.tree.map(lambda _: True, found)

    return mapped(rows)
