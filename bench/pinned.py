"""Processes held to given cores, as by `taskset`, that solve a batch whenever they are asked.

They stay alive, so that their timings can take turns a fraction of a second apart.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

Worker = subprocess.Popen[str]


@contextmanager
def worker(rows: int, cores: list[int], call: str = "k=1", checkout: str = ".") -> Iterator[Worker]:
    """One that makes that call of `_serve`, with the package in that checkout."""
    command = [sys.executable, __file__, call, *map(str, [rows, *cores])]
    pipes, environment = subprocess.PIPE, os.environ | {"PYTHONPATH": checkout}
    with subprocess.Popen(command, stdin=pipes, stdout=pipes, text=True, env=environment) as run:
        yield run


def seconds(*workers: Worker) -> float:
    """Sets the workers going together, and gives the time that the slowest took."""
    for each in workers:
        print(file=each.stdin, flush=True)
    return max(float(each.stdout.readline()) for each in workers)


def _serve(call: str, rows: int, *cores: int) -> None:
    os.sched_setaffinity(0, cores)  # before JAX counts them
    import jax
    import numpy as np

    import htf_jax as htf
    from bench.densities import PAPER, bootstrap_counts
    from bench.timing import stopwatch

    calls = {f"k={k}": partial(htf.solve, tau=10.0 ** (k + 1), k=k) for k in (1, 2)}
    calls["jit"] = jax.jit(jax.vmap(calls["k=1"]))
    wide = {"xla_cpu_prefer_vector_width": 512}
    calls["wide"] = jax.jit(jax.vmap(calls["k=1"]), compiler_options=wide)
    if call == "band":
        density, x = htf.fit(PAPER["f1"].sample(10**4, np.random.default_rng(0))), np.arange(256)
        calls[call] = lambda _: htf.bootstrap(0, density).band(x / 28 - 4)
    timer = stopwatch(calls[call], bootstrap_counts(rows))
    for _ in sys.stdin:
        print(timer(), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1], *map(int, sys.argv[2:]))
