"""Runs a job on concrete rows on a CPU, on all its cores.

Programs have a few fixed shapes, so a new batch size seldom compiles anything.
"""

import math
import threading
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from htf_jax._runtime import threads
from htf_jax._runtime.packing import Packed
from htf_jax._runtime.tiles import Job, flatten, run_tile
from htf_jax._runtime.xla import quick_jit

# Threads lose time to each other at every dispatch, so a large batch is sent in runs of tiles.
RUN_TILES, RUN_CELLS = 32, 2**20
# Under the host's compiler options this many lanes are vectorised too, and they stay in cache.
HOST_LANES = 32
# Per thread. Runs are a second program, which fewer tiles would not repay.
FEWEST_TILES = 4


def gathered(work: Callable[[range], PyTree], spans: list[range], batch: tuple[int, ...]) -> PyTree:
    """The first rows of each span's work, on all cores, put together in the batch's shape."""
    if len(spans) == 1:
        return _first_rows(work(spans[0]), batch)
    size, lock, whole = math.prod(batch), threading.Lock(), list[np.ndarray]()

    def put(span: range) -> PyTreeDef:
        leaves, tree = jax.tree.flatten(work(span))
        with lock:
            if not whole:
                whole.extend(np.empty((size, *x.shape[1:]), x.dtype) for x in leaves)
        for table, rows in zip(whole, leaves, strict=True):
            table[span.start : span.stop] = np.asarray(rows)[: len(span)]
        return tree

    return _first_rows(jax.tree.unflatten(threads.threaded(put, spans)[0], whole), batch)


def _first_rows(rows: PyTree, batch: tuple[int, ...]) -> PyTree:
    size, (leaves, tree) = math.prod(batch), jax.tree.flatten(rows)
    arrays = map(np.asarray, leaves)
    shaped = [x[:size].reshape(batch + x.shape[1:]) if batch else x[0, ...] for x in arrays]
    return jax.tree.unflatten(tree, shaped)


def _one_tile(job: Job, tile: PyTree) -> PyTree:
    return job.kernel(tile, job.settings, "cpu")


def _run_of_tiles(job: Job, rows: PyTree, tiles: jax.Array) -> PyTree:
    """The results for the first `tiles` tiles of `rows`, and then zeros."""
    lanes, size = job.lanes("cpu"), max(len(leaf) for leaf in jax.tree.leaves(rows))
    solve = jax.jit(partial(run_tile, job, "cpu", rows))

    def step(tile: jax.Array, found: PyTree) -> PyTree:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=tile * lanes, axis=0)
        return jax.tree.map(put, found, solve(tile * lanes))

    like = jax.eval_shape(solve, tiles)
    zeros = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
    return lax.fori_loop(jnp.zeros_like(tiles), tiles, step, zeros)


def _spans(size: int, lanes: int, run: int) -> list[range]:
    """Rows for each dispatch: at most `run` tiles, in equal shares for the threads."""
    tiles, cores = math.ceil(size / lanes), threads.cores()
    count = min(tiles, cores * math.ceil(tiles / (run * cores)))
    ends = [min(size, lanes * (tiles * i // count)) for i in range(count + 1)]
    return list(map(range, ends[:-1], ends[1:]))


def _shape(job: Job, size: int) -> tuple[int, int]:
    """The rows in a tile, and the tiles in a run."""
    if job.one_program:
        return job.cpu_lanes, 1
    lanes = min(job.cpu_lanes, next(n for n in (1, 8, HOST_LANES, size) if n >= size))
    run = min(RUN_TILES, RUN_CELLS // (lanes * job.cells))
    few = size <= lanes * max(RUN_TILES, FEWEST_TILES * threads.cores())
    return lanes, 1 if few else max(run, 1)


def _most_lanes(job: Job) -> int:
    return min(job.cpu_lanes, max(HOST_LANES // job.width, 1))


def map_on_host(job: Job, batch: tuple[int, ...], rows: PyTree) -> PyTree:
    """The job's results, as NumPy arrays."""
    job = job._replace(cpu_lanes=_most_lanes(job))
    size, (leaves, tree) = math.prod(batch), jax.tree.flatten(rows)
    leaves, (lanes, run) = [flatten(np.asarray(x), batch) for x in leaves], _shape(job, size)
    program = quick_jit(_one_tile if run == 1 else _run_of_tiles, hurried=False)

    def send(span: range) -> PyTree:
        index: slice | np.ndarray = slice(span.start, span.stop)
        if len(span) < run * lanes:  # the last row fills the rest
            index = np.minimum(np.arange(span.start, span.start + run * lanes), span.stop - 1)
        part = jax.tree.unflatten(tree, [x if len(x) == 1 else x[index] for x in leaves])
        tiles = () if run == 1 else (np.int32(math.ceil(len(span) / lanes)),)
        return program(job, part, *tiles)

    return gathered(send, _spans(size, lanes, run), batch)


def _packed_tile(job: Job, tile: Packed) -> Packed:
    return Packed.of(_one_tile(job, tile.unpacked()), tile.table.shape[:1], job.precision)


def start_on_host(job: Job, batch: tuple[int, ...], rows: PyTree) -> Callable[[], PyTree]:
    """Hands a small job to XLA's own threads, in tiles of one shape. The result waits for them."""
    lanes, size = _most_lanes(job), math.prod(batch)
    packed, program = Packed.of(rows, batch, job.precision), quick_jit(_packed_tile, hurried=True)

    def send(start: int) -> Packed:
        index = np.arange(start, start + lanes)  # the last row fills the last tile
        return program(
            job, Packed(packed.table.take(index, 0, mode="clip"), packed.tree, packed.kinds)
        )

    running = [send(start) for start in range(0, size, lanes)]

    def finish() -> PyTree:
        table = np.concatenate([np.asarray(tile.table) for tile in running])[:size]
        return Packed(table.reshape(*batch, -1), running[0].tree, running[0].kinds).unpacked()

    return finish
