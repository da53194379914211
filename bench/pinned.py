"""Processes held to given cores, as by `taskset`, that solve a batch whenever they are asked.

They stay alive, so that their timings can take turns a fraction of a second apart.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

Worker = subprocess.Popen[str]


@contextmanager
def worker(rows: int, cores: list[int]) -> Iterator[Worker]:
    command = [sys.executable, "-m", "bench.pinned", *map(str, [rows, *cores])]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        yield run


def seconds(*workers: Worker) -> float:
    """Sets the workers going together, and gives the time that the slowest took."""
    for each in workers:
        print(file=each.stdin, flush=True)
    return max(float(each.stdout.readline()) for each in workers)


def _serve(rows: int, *cores: int) -> None:
    os.sched_setaffinity(0, cores)  # before JAX counts them
    import htf_jax as htf
    from bench.densities import bootstrap_counts
    from bench.timing import stopwatch

    timer = stopwatch(htf.solve, bootstrap_counts(rows), 100.0)
    for _ in sys.stdin:
        print(timer(), flush=True)


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
