"""Uses all of a CPU's cores. A sweep is sequential, so it keeps only one of them busy."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# Each thread holds a tile of its own, so this bounds memory on large machines.
MAX_THREADS = 16


def cores() -> int:
    """How many threads are worth starting."""
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(usable) or os.cpu_count() or 1, MAX_THREADS)


def threaded(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`work` on each item, in the caller's 64-bit mode and on the caller's device."""
    if len(items) < 2 or cores() < 2:
        return [work(item) for item in items]
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def run(item: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(item)

    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)
