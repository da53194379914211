"""`bootstrap`: from users' arguments to `Replicates`."""

from collections.abc import Sequence

import jax

from htf_jax._arrays import MAX_REPLICATES, check_size
from htf_jax._bootstrap.on_demand import KEPT_SLOTS, OnDemand
from htf_jax._bootstrap.refitting import Work, refit
from htf_jax._bootstrap.replicates import Replicates
from htf_jax._density.density import Density
from htf_jax._density.record import MAX_SLOTS
from htf_jax._keys import Key, key_words
from htf_jax._runtime.devices import stays_on_device
from htf_jax._runtime.settings import standard_promotion


@standard_promotion
def bootstrap(
    key: Key,
    density: Density,
    *,
    replicates: int = 1000,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Replicates:
    """Resamples a density's counts and refits them, for bands and intervals. It works under `jit`.

    The refits of a large batch are not kept. Each band or interval makes them again, a few
    densities at a time, with the same result.

    Args:
        key: A JAX key or an integer seed. It alone decides the result: `chunk_size` and
            `devices` do not.
        density: One density or a batch, whose members are resampled independently.
        replicates: How many refits.
        chunk_size: How many are solved at once, which bounds the working memory; by default a
            few hundred.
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
    chunk = None if chunk_size is None else check_size("chunk_size", chunk_size, MAX_REPLICATES)
    record, words, work = density._record, key_words(key), Work(chunk, devices, progress)
    check_size("replicates times bins", replicates * record.binned.slots, MAX_SLOTS)
    if density._labels.smoothing.rule == "censored" and record.censored is None:
        raise ValueError(
            "This censored fit was saved in format 1, without the intervals that a bootstrap "
            "needs. Fit it again."
        )
    if density._labels.smoothing.rule == "joint":
        raise ValueError(
            "A marginal or conditional of a joint fit has no counts to resample. "
            "For a marginal's band, fit that variable alone."
        )
    large = density.batch_shape and replicates * record.binned.counts.size > KEPT_SLOTS
    if large and devices is None and not stays_on_device((record, words)):
        return OnDemand(density, words, replicates, work)
    return Replicates(density, refit(density, words, range(replicates), work))
