"""The speed table, and a picture of time and memory against the bins and the batch."""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import gaussian_kde as jax_kde
from KDEpy import FFTKDE
from scipy.stats import gaussian_kde

import htf_jax as htf
from bench.densities import PAPER, bootstrap_counts
from bench.pinned import seconds, worker
from bench.probes import measure
from bench.report import table
from bench.timing import (
    PROMISED_ERROR,
    clarabel,
    hardware,
    in_turns,
    rate_error,
    solver_time,
    stopwatch,
)

ROWS, REPLICATES = 2048, 1000
GRID = np.linspace(-4, 5, 1000)
Row = list[Any]


def ratio(work: str, ours: float, theirs: float, target: str) -> Row:
    return [work, 1e3 * ours, 1e3 * theirs, f"{theirs / ours:.3g}×", target]


def solver_rows() -> Iterator[Row]:
    counts = bootstrap_counts(ROWS)
    cases = [
        (1, 100.0, "auto", 300),
        (2, 1000.0, "auto", 250),
        (1, 100.0, "admm", 100),
        (1, 100.0, "proximal", 30),
    ]
    for k, tau, method, target in cases:
        solve = partial(htf.solve, counts, tau, k=k, method=method)
        found, reference = solve(), clarabel(counts[:16], tau, k)
        if not found.converged.all() or rate_error(found.theta, reference) > PROMISED_ERROR:
            raise SystemExit(f"{method} did not converge, or differs from Clarabel.")
        rows = (partial(solver_time, row, tau, k) for row in counts.astype(float))
        ours, theirs = in_turns(stopwatch(solve), lambda rows=rows: next(rows)())
        work = f"One of 2,048 histograms, k={k}, τ={tau:g}, {method}; against Clarabel"
        yield ratio(work, ours / ROWS, theirs, f"{target}×")
    solve = partial(htf.solve, tau=100.0)
    mapped, built_in = in_turns(*(stopwatch(f, counts) for f in (jax.jit(jax.vmap(solve)), solve)))
    work = "That batch under `jit(vmap(...))`; against the built-in batch"
    yield ratio(work, mapped, built_in, "0.83×")
    if hasattr(os, "sched_getaffinity") and len(usable := sorted(os.sched_getaffinity(0))) > 1:
        yield from core_rows(*usable[:2])


def core_rows(a: int, b: int) -> Iterator[Row]:
    """The second row is what the machine allows: processes that share nothing."""
    with (
        worker(ROWS, [a]) as one,
        worker(ROWS, [a, b]) as two,
        worker(ROWS // 2, [a]) as first,
        worker(ROWS // 2, [b]) as second,
    ):
        timers = (partial(seconds, *group) for group in ([one], [two], [first, second]))
        alone, together, apart = in_turns(*timers, rounds=101)
    yield ratio("That batch on two cores; against one", together, alone, "1.7×")
    yield ratio("Its halves in two processes, a core each; against one core", apart, alone, "")


def _fft(y: np.ndarray) -> np.ndarray:
    return FFTKDE(bw="ISJ").fit(y).evaluate(1024)[1]


def fit_rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    small, large = (PAPER["f1"].sample(n, rng) for n in (10**4, 10**7))
    peers: dict[str, Callable[[np.ndarray], Any]] = {
        "SciPy": lambda y: gaussian_kde(y)(GRID),
        "KDEpy's FFT": _fft,
        "JAX's KDE": jax.jit(lambda y: jax_kde(y)(GRID)),
    }
    for y, size, peer, target in (
        (small, "10⁴", "SciPy", "3×"),
        (small, "10⁴", "KDEpy's FFT", ""),
        (large, "10⁷", "KDEpy's FFT", "1×"),
    ):
        ours, theirs = in_turns(
            stopwatch(lambda y: htf.fit(y).pdf(GRID), y), stopwatch(peers[peer], y)
        )
        yield ratio(f"`fit` and `pdf`, n = {size}; against {peer}", ours, theirs, target)

    density, bandwidth = htf.fit(small), FFTKDE(bw="ISJ").fit(small).bw
    peers["KDEpy's FFT"] = lambda y: FFTKDE(bw=bandwidth).fit(y).evaluate(1024)[1]  # its fastest
    band = stopwatch(lambda: htf.bootstrap(0, density, replicates=REPLICATES).band(GRID))
    # A peer's replicates cost the same each, so the median of a few stands for them all.
    refits = (stopwatch(lambda f: f(rng.choice(small, len(small))), f) for f in peers.values())
    ours, *others = in_turns(band, *refits, rounds=9)
    for name, theirs in zip(peers, REPLICATES * np.array(others), strict=True):
        yield ratio(
            f"A band from 1,000 replicates, n = 10⁴; against {name}",
            ours,
            theirs,
            "100×" * (name == "SciPy"),
        )


def start_up_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        runs = [measure("first_fit", **cache) for _ in range(4)]
        runs[1:] = [np.median(runs[1:], 0)]
    for (importing, fitting), work, target in zip(
        runs, ("compiling", "with the cache"), (8, 2), strict=True
    ):
        yield [
            f"First `fit` and `pdf` in a new process, {work}",
            f"{fitting:.1f} s, after {importing:.1f} s of imports",
            f"{target} s",
        ]
    yield ["Compilations for fifty samples of 100 to 100,000", measure("compilations"), 6]


def scaling(picture: str) -> None:
    sweeps = {
        "bins, for 64 histograms": {bins: (64, bins) for bins in (100, 400, 4000, 10**4, 10**5)},
        "histograms of 400 bins": {rows: (rows, 400) for rows in (1, 10, 100, 10**3, 10**4, 10**5)},
    }
    figure, axes = plt.subplots(2, 2, figsize=(8, 5), sharex="col", layout="constrained")
    for (label, sizes), (top, bottom) in zip(sweeps.items(), axes.T, strict=True):
        found = [
            measure("batch", *size, 1 if np.prod(size) > 10**6 else 5) for size in sizes.values()
        ]
        table(
            f"Against the number of {label}",
            ["Number", "Seconds", "Peak MB"],
            ([f"{n:,}", *f] for n, f in zip(sizes, found, strict=True)),
        )
        x, (times, megabytes) = np.array(list(sizes)), np.transpose(found)
        top.loglog(x, times, "o-", x, times[-1] * x / x[-1], "k:")
        top.set(ylabel="seconds (dotted: linear)", ylim=(times.min() / 2, None))
        bottom.semilogx(x, megabytes, "o-")
        bottom.set(xlabel=label, ylabel="peak memory, MB", ylim=(0, None))
    figure.savefig(picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="scaling.png")
    parser.add_argument("--parts", nargs="+", default=["solve", "fit", "start", "scaling"])
    options = parser.parse_args()
    print(hardware())
    header = ["Work", "Ours, ms", "Theirs, ms", "Speed-up", "Target"]
    for part, rows in (("solve", solver_rows), ("fit", fit_rows)):
        if part in options.parts:
            table(f"`{part}`, once compiled", header, rows())
    if "start" in options.parts:
        table("Start-up", ["Work", "Measured", "At most"], start_up_rows())
    if "scaling" in options.parts:
        scaling(options.picture)


if __name__ == "__main__":
    main()
