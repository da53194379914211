"""Uses all of a CPU's cores. A sweep is sequential, so it keeps only one of them busy."""

import importlib
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from htf_jax._runtime.settings import current_settings

S = TypeVar("S")
T = TypeVar("T")

# Each thread holds a tile of its own, so this bounds memory on large machines.
MAX_THREADS = 16
_worker = threading.local()


def cores() -> int:
    """How many threads are worth starting."""
    if getattr(_worker, "shares_cores", False):
        return 1
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(usable) or os.cpu_count() or 1, MAX_THREADS)


def _in_threads(work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    settings = current_settings()

    def run(item: S) -> T:
        _worker.shares_cores = len(items) > 1
        with settings():
            return work(item)

    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


def threaded(work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """`work` on each item, on all cores, under the caller's JAX settings."""
    if len(items) < 2 or cores() < 2:
        return [work(item) for item in items]
    return _in_threads(work, items)


def outside_trace(work: Callable[[], T]) -> T:
    """`work()` in another thread, where a caller's `jit` does not capture it."""
    return _in_threads(lambda _: work(), [None])[0]


@cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX's factorisations on a CPU are SciPy's
    return ThreadpoolController().select(user_api="blas")


def serial_blas() -> AbstractContextManager[object]:
    """Keeps LAPACK to its caller's thread. Its own threads would fight ours, at half the speed."""
    return _blas().limit(limits=1)
