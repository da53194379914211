"""Some of a density's replicates, in chunks of bounded memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import UInt32

from htf_jax._arrays import NdArray, check_size, is_readable, is_traced, namespace
from htf_jax._bootstrap.draws import Seeds
from htf_jax._bootstrap.resampling import refit_rows
from htf_jax._density.density import Density
from htf_jax._density.record import MAX_SLOTS
from htf_jax._messages import warn
from htf_jax._runtime.stages import Stage, map_stage
from htf_jax._status import Status

TABLES = 8  # a replicate's work is about that of so many candidates


class Work(NamedTuple):
    """How to do it, which does not change the result."""

    chunk_size: int | None
    devices: Sequence[jax.Device] | None
    progress: bool


def _numbered(numbers: range, axes: int, devices: Sequence[jax.Device] | None) -> NdArray:
    """The replicates' numbers, on the devices that are to work on them."""
    share = 1 if devices is None else len(devices)
    padded = numbers.start + np.arange(-(-len(numbers) // share) * share, dtype=np.int32)
    if share == 1:
        return padded.reshape(-1, *[1] * axes)
    sharding = NamedSharding(Mesh(np.array(devices), ("replicates",)), PartitionSpec("replicates"))
    return jax.device_put(padded.reshape(-1, *[1] * axes), sharding)


def _report(parent: NdArray, own: NdArray) -> None:
    if is_readable((parent, own)) and (status := np.asarray(own) * (np.asarray(parent) == 0)).any():
        warn(
            f"{np.count_nonzero(status):,} of {status.size:,} replicates failed and are left out. "
            + Status(int(status[status != 0][0])).advice
        )


def refit(
    density: Density, key: UInt32[NdArray, " 2"], numbers: range, work: Work, first: int = 0
) -> Density:
    """The replicates of these numbers. `first` is the density's place in the whole batch."""
    record, labels, batch = density._record, density._labels, density.batch_shape
    slots, size = record.binned.slots, math.prod(batch)
    check_size("replicates times densities times bins", len(numbers) * size * slots, MAX_SLOTS, 0)
    record = jax.lax.stop_gradient(record) if is_traced(record) else record
    variable = first + np.arange(size, dtype=np.int32).reshape(batch)
    parent, key, variable = jax.tree.map(
        lambda x: x[None], (record, key[(None,) * len(batch)], variable)
    )
    seeds = Seeds(key, variable, _numbered(numbers, len(batch), work.devices))
    blocks = 0 if record.binned.blocks is None else record.binned.blocks.shape[-2]
    stage = Stage(
        refit_rows, labels.smoothing, (TABLES + blocks // 4) * slots, labels.smoothing.precision
    )
    found = map_stage(stage, (parent, seeds), len(batch) + 1, work.progress, work.chunk_size)
    counts, curve, choice, status = jax.tree.map(lambda x: x[: len(numbers)], found)
    _report(record.status, status)
    shared = jax.tree.map(lambda x: namespace(x).broadcast_to(x, (len(numbers), *x.shape)), record)
    binned = shared.binned._replace(counts=counts)
    return Density(
        shared._replace(binned=binned, curve=curve, choice=choice, status=status), labels
    )
