"""One fast path for leading batch axes and for a user's own `vmap`, nested or not."""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from htf_jax._arrays import is_traced
from htf_jax._runtime.devices import (
    Layout,
    find_layout,
    is_on_host,
    on_each_device,
    stays_on_device,
    vary_together,
)
from htf_jax._runtime.host import map_on_host, start_on_host
from htf_jax._runtime.settings import narrowed, precision_mode
from htf_jax._runtime.tiles import Job, batch_shape, flatten, run_tile

UNSET = {"f": np.nan, "i": -1, "b": False}
with jax.core.eval_context():
    UNTRANSFORMED = get_opaque_trace_state()


def in_tiles(job: Job, platform: str, size: int, rows: PyTree) -> PyTree:
    """The job's results for so many traced rows, with one batch axis."""
    if size == 1 or size <= job.lanes(platform):
        return job.kernel(rows, job.settings, platform)
    lanes, solved = job.lanes(platform), partial(run_tile, job, platform, rows)
    # The last tile is moved back to overlap the one before, so nothing is padded.
    starts = np.minimum(np.arange(0, size, lanes, dtype=np.int32), size - lanes)
    whole = size // lanes

    def join(tiles: jax.Array) -> jax.Array:
        body = tiles[:whole].reshape(whole * lanes, *tiles.shape[2:])
        return body if size % lanes == 0 else jnp.concatenate([body, tiles[-1, -(size % lanes) :]])

    return jax.tree.map(join, lax.map(solved, starts))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _staged(job: Job, axes: int, layout: Layout | None, rows: PyTree) -> PyTree:
    if layout is not None:
        return on_each_device(partial(_staged, job, axes, None), rows, layout)
    batch = batch_shape(rows, axes)
    size = math.prod(batch)
    flat = jax.tree.map(lambda leaf: flatten(leaf, batch), vary_together(rows))
    if size == 0:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), flat)
        like = jax.eval_shape(partial(in_tiles, job, "cpu", 1), one)
        return jax.tree.map(lambda x: jnp.zeros(batch + x.shape[1:], x.dtype), like)
    cpu, other = (partial(in_tiles, job, name, size) for name in ("cpu", "accelerator"))
    found = lax.platform_dependent(flat, cpu=cpu, default=other)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


@jax.jit
def _new_array() -> jax.Array:
    return jnp.zeros((), np.float32)


def is_captured() -> bool:
    """Whether a caller's `jit` or `scan` would trace even work on constants."""
    return get_opaque_trace_state() != UNTRANSFORMED and is_traced(_new_array())


@cache
def _new_arrays_are_on_host(*settings: object) -> bool:
    """Under these settings, which are the current ones."""
    return is_on_host(_new_array())


def runs_on_host(tree: PyTree) -> bool:
    """Whether `tree` is concrete, and work on it would run at once on one CPU device."""
    if stays_on_device(tree) or is_captured():
        return False
    settings = jax.default_device.value, jax.sharding.get_abstract_mesh()
    given = (isinstance(x, jax.Array) for x in jax.tree.leaves(tree))
    return _new_arrays_are_on_host(*settings) or any(given)


def map_rows(job: Job, rows: PyTree, axes: int) -> PyTree:
    """The job's results for rows whose leaves have `axes` batch axes, each full or of size 1.

    Concrete rows on a CPU give NumPy arrays.
    """
    rows = narrowed(rows, job.precision)
    with precision_mode(job.precision):
        return _map_rows(job, rows, axes)


def start_rows(job: Job, rows: PyTree, axes: int = 1) -> Callable[[], PyTree]:
    """`map_rows` within a stage, whose NumPy may go on working until it calls the result."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(rows)):
        found = map_rows(job, rows, axes)
        return lambda: found
    with jax.enable_x64(job.precision == "float64"):
        return start_on_host(job, batch_shape(rows, axes), rows)


def _with_mapped_axis(rows: PyTree, is_mapped: PyTree) -> PyTree:
    return jax.tree.map(lambda x, has_axis: x if has_axis else x[None], rows, is_mapped)


def _types_under_vmap(rows: PyTree) -> PyTree:
    """The rows' types as the innermost `vmap` will give them; None if there is no `vmap`."""
    seen = [None]
    probe = custom_vmap(lambda rows: ())

    @probe.def_vmap
    def rule(size: int, is_mapped: PyTree, rows: PyTree) -> PyTree:
        rows = _with_mapped_axis(rows, is_mapped[0])
        seen.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), rows))
        return (), ()

    probe(rows)
    return seen[-1]


def _map_rows(job: Job, rows: PyTree, axes: int) -> PyTree:
    batch = batch_shape(rows, axes)
    if math.prod(batch) and runs_on_host(rows):
        return map_on_host(job, batch, rows)
    if not is_traced(rows):
        return _staged(job, axes, find_layout(rows, batch), rows)
    coming = _types_under_vmap(rows)

    @custom_vmap
    def mapped(rows: PyTree) -> PyTree:
        if coming is None:
            return _staged(job, axes, find_layout(rows, batch), rows)
        # JAX wants only this one's types before it calls the rule, whose trace can supply them.
        like = jax.eval_shape(lambda whole: _staged(job, axes + 1, None, whole), coming)
        # Were it ever run, its results would be NaN and no valid status.
        return jax.tree.map(lambda x: jnp.full(x.shape[1:], UNSET[x.dtype.kind], x.dtype), like)

    @mapped.def_vmap
    def rule(size: int, is_mapped: PyTree, rows: PyTree) -> PyTree:
        with precision_mode(job.precision):
            found = _map_rows(job, _with_mapped_axis(rows, is_mapped[0]), axes + 1)
            return jax.tree.map(jnp.asarray, found), jax.tree.map(lambda _: True, found)

    return mapped(rows)
