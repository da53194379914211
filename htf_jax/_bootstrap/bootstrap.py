"""`bootstrap`: all of a density's replicates, in chunks of bounded memory."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from htf_jax._arrays import MAX_REPLICATES, NdArray, check_size, is_readable, is_traced, namespace
from htf_jax._bootstrap.replicates import Replicates
from htf_jax._bootstrap.resampling import Parent, Refits, Seeds, refit_rows
from htf_jax._density.density import Density
from htf_jax._density.record import MAX_SLOTS, Record
from htf_jax._keys import Key, key_words
from htf_jax._messages import warn
from htf_jax._runtime.settings import standard_promotion
from htf_jax._runtime.stages import Stage, map_stage
from htf_jax._status import Status


def _numbered(replicates: int, axes: int, devices: Sequence[jax.Device] | None) -> NdArray:
    """The replicates' numbers, on the devices that are to work on them."""
    share = 1 if devices is None else len(devices)
    numbers = np.arange(-(-replicates // share) * share, dtype=np.int32).reshape(-1, *[1] * axes)
    if share == 1:
        return numbers
    sharding = NamedSharding(Mesh(np.array(devices), ("replicates",)), PartitionSpec("replicates"))
    return jax.device_put(numbers, sharding)


def _as_record(parent: Record, refits: Refits, replicates: int) -> Record:
    counts, curve, choice, status = jax.tree.map(lambda x: x[:replicates], refits)
    shared = jax.tree.map(lambda x: namespace(x).broadcast_to(x, (replicates, *x.shape)), parent)
    binned = shared.binned._replace(counts=counts)
    return shared._replace(binned=binned, curve=curve, choice=choice, status=status)


def _report(found: Replicates) -> None:
    if not is_readable(found.densities.status):
        return
    status = np.asarray(found.densities.status) * np.asarray(found.estimate.converged)
    if status.any():
        warn(
            f"{np.count_nonzero(status):,} of {status.size:,} replicates failed and are left out. "
            + Status(int(status[status != 0][0])).advice
        )


@standard_promotion
def bootstrap(
    key: Key,
    density: Density,
    *,
    replicates: int = 1000,
    chunk_size: int = 64,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Replicates:
    """Resamples a density's counts and refits them, for bands and intervals. It works under `jit`.

    Args:
        key: A JAX key or an integer seed. It alone decides the result: `chunk_size` and
            `devices` do not.
        density: One density or a batch, whose members are resampled independently.
        replicates: How many refits.
        chunk_size: How many are solved at once, which bounds the working memory.
        devices: JAX devices over which to share the replicates. A sharded batch of densities
            stays sharded without this.
        progress: Whether concrete work on one CPU shows a bar; it needs tqdm.

    Examples:
        >>> density = htf.fit(np.random.default_rng(0).normal(size=1000))
        >>> band = htf.bootstrap(0, density, replicates=200).band([0.0])
        >>> bool(band.lower[0] < 0.3989 < band.upper[0])
        True
    """
    if not isinstance(density, Density):
        raise TypeError(
            f"bootstrap(key, density) needs a Density from fit, not {type(density).__name__}."
        )
    replicates = check_size("replicates", replicates, MAX_REPLICATES, least=2)
    size = check_size("chunk_size", chunk_size, MAX_REPLICATES)
    record, labels, batch = density._record, density._labels, density.batch_shape
    slots = record.binned.counts.shape[-1]
    check_size(
        "replicates times densities times bins",
        replicates * math.prod(batch) * slots,
        MAX_SLOTS,
        least=0,
    )
    if labels.smoothing.rule == "censored":
        raise ValueError(
            "A censored fit has no counts to resample. Resample its observations instead."
        )

    record = jax.lax.stop_gradient(record) if is_traced(record) else record
    variable = np.arange(math.prod(batch), dtype=np.int32).reshape(batch)
    words = key_words(key)[(None,) * len(batch)]
    own = (
        record.binned,
        record.domain.support,
        record.pilot,
        record.relaxation,
        record.status,
        words,
        variable,
    )
    *fitted, words, variable = jax.tree.map(lambda x: x[None], own)
    seeds = Seeds(words, variable, _numbered(replicates, len(batch), devices))
    stage = Stage(refit_rows, labels.smoothing, slots, labels.smoothing.precision)
    parents = Parent._make([*fitted, seeds])
    refits = map_stage(stage, parents, len(batch) + 1, progress, size)
    found = Replicates(density, Density(_as_record(record, refits, replicates), labels))
    _report(found)
    return found
