"""Penalty weights that fall where a pilot fit bends, so that a second fit can be sharper there."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from htf_jax._arrays import NdArray
from htf_jax._operators.differences import mean_gaps
from htf_jax._rowwise import resized

BEND_WINDOW = 0.01  # the share of the bins, each way, over which the pilot's bends are averaged
LEAST_BEND = 0.2  # of the mean bend: it limits the penalty where the pilot is straight
BEND_POWER = 0.8  # the penalty falls as this power of the bend

ByFamily = Float[NdArray, "rows families length"]


def window_sums(table: Array, radius: Int[Array, ""], most: int) -> Array:
    """The sum within `radius` of each entry, from blocks of 1, 2, 4, … entries.

    Differences of a running sum would lose small entries in float32.
    """
    length, width = table.shape[-1], 2 * radius + 1
    total = jnp.zeros_like(table)
    blocks = jnp.pad(table, [(0, 0)] * (table.ndim - 1) + [(most, 3 * most)])
    for size in 2 ** np.arange((2 * most + 1).bit_length(), dtype=np.int32):
        start = most - radius + (width & (size - 1))
        part = lax.dynamic_slice_in_dim(blocks, start, length, -1, allow_negative_indices=False)
        total += jnp.where(width & size, part, 0)
        blocks = blocks[..., :-size] + blocks[..., size:]
    return total


def relaxation(
    bends: ByFamily,
    gaps: Float[NdArray, "rows 2 length"],
    bins: Int[NdArray, "rows 1"],
    turns: int,
    kinds: Int[np.ndarray, "families 2"],
) -> ByFamily:
    """The weights of each degree and scale in `kinds`, from the sizes of its pilot's jumps."""
    length, degree = bends.shape[2], kinds[:, :1]
    spans = [resized(mean_gaps(gaps[:, scale], k + 1), length, 0.0) for k, scale in kinds]
    room = jnp.stack(spans, 1) * (jnp.arange(length) < turns * bins[..., None] - 1 - degree)
    radius = jnp.ceil(BEND_WINDOW * bins[:, 0] - 1e-4).astype(int)
    smoothed = jax.vmap(partial(window_sums, most=math.ceil(BEND_WINDOW * length)))
    # The barriers keep XLA from working out each entry again for every window that holds it.
    near = tables = lax.optimization_barrier(jnp.stack([bends, room], 1))
    for _ in range(2):  # two boxes make a triangle
        near = lax.optimization_barrier(smoothed(near, radius) * (tables[:, 1:] > 0))
    local, whole = near[:, 0] / jnp.where(near[:, 1] > 0, near[:, 1], 1.0), tables.sum(3)[..., None]
    mean = (whole[:, 0] + 1e-6 / (1.0 * bins[..., None]) ** degree) / jnp.maximum(
        whole[:, 1], 1e-30
    )
    return ((1 + LEAST_BEND) / (local / mean + LEAST_BEND)) ** BEND_POWER
