"""How rows are cut into tiles.

A tile stays in cache, bounds the working memory, and stops as soon as its own slowest row does.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from htf_jax._arrays import NdArray, namespace

# XLA vectorises a loop over 64 lanes well; it unrolls shorter ones into scalar code.
CPU_LANES = 64
# Rows times bins in a tile, which should stay in cache. Fewer lanes than this gain nothing on one.
CACHED_CELLS, FEWEST_LANES = 66_000, 8
ACCELERATOR_CELLS = 2**22


class Job(NamedTuple):
    """`kernel(tile, settings, platform)` maps rows to rows. A leaf with one row is shared."""

    kernel: Callable[..., PyTree]
    settings: Hashable
    cells: int  # the size of a row, in bins
    cpu_lanes: int  # the most rows in a tile on a CPU
    precision: str = "float64"
    # Whether the host uses one program for any batch, so that no row's rounding depends on it.
    one_program: bool = False
    width: int = 1  # the lanes that a row fills

    def for_groups(self, size: int, parts: int) -> "Job":
        """The same tiles, for rows that each hold so many of this job's, cut into so many parts."""
        lanes = max(self.cpu_lanes // size, 1)
        return self._replace(cells=size * self.cells, cpu_lanes=lanes, width=size * parts)

    def lanes(self, platform: str) -> int:
        """The most rows in a tile."""
        return self.cpu_lanes if platform == "cpu" else max(1, ACCELERATOR_CELLS // self.cells)


def sweeping(kernel: Callable[..., PyTree], settings: Hashable, bins: int, precision: str) -> Job:
    """A job that sweeps over the bins of all a tile's rows together."""
    cached = min(CPU_LANES, 2 ** (CACHED_CELLS // bins).bit_length() // 2)
    return Job(kernel, settings, bins, cached if cached >= FEWEST_LANES else 1, precision)


def batch_shape(rows: PyTree, axes: int) -> tuple[int, ...]:
    """The first `axes` axes of the leaves, broadcast together."""
    shapes = {leaf.shape[:axes] for leaf in jax.tree.leaves(rows)}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def flatten(leaf: NdArray, batch: tuple[int, ...]) -> NdArray:
    """`leaf` with one batch axis, of size 1 if all rows share it."""
    own, core = leaf.shape[: len(batch)], leaf.shape[len(batch) :]
    if math.prod(own) == 1:
        return leaf.reshape(1, *core)
    leaf = leaf if own == batch else namespace(leaf).broadcast_to(leaf, batch + core)
    return leaf.reshape(math.prod(batch), *core)


def run_tile(job: Job, platform: str, rows: PyTree, start: jax.Array) -> PyTree:
    """The job's results for one tile of the flattened rows, from a traced `start`."""
    lanes = job.lanes(platform)

    def cut(leaf: jax.Array) -> jax.Array:
        return leaf if len(leaf) == 1 else lax.dynamic_slice_in_dim(leaf, start, lanes)

    return job.kernel(jax.tree.map(cut, rows), job.settings, platform)
