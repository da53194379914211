"""The speed table, and a picture of time and memory against the bins and the batch."""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax.scipy.stats import gaussian_kde as jax_kde
from KDEpy import FFTKDE
from scipy.stats import gaussian_kde

import htf_jax as htf
from bench.densities import PAPER, bootstrap_counts, long_batch, unequal_groups, varied_samples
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

ROWS, REPLICATES, POINTS = 2048, 1000, 256
GRID = np.linspace(-4, 5, POINTS)
Row = list[object]


def ratio(work: str, ours: float, theirs: float) -> Row:
    return [work, 1e3 * ours, 1e3 * theirs, f"{theirs / ours:.3g}×"]


def solver_rows(other: str | None) -> Iterator[Row]:
    long, longer = (stopwatch(htf.solve, *long_batch(64, bins)) for bins in (10**4, 10**5))
    yield ratio("64 histograms of 10⁴ bins; against 10⁵", *in_turns(long, longer, rounds=9))
    counts = bootstrap_counts(ROWS)
    for k, method in (1, "auto"), (2, "auto"), (1, "admm"), (1, "proximal"):
        tau = 10.0 ** (k + 1)
        solve = partial(htf.solve, counts, tau, k=k, method=method)
        found, reference = solve(), clarabel(counts[:16], tau, k)
        if not found.converged.all() or rate_error(found.theta, reference) > PROMISED_ERROR:
            raise SystemExit(f"{method} did not converge, or differs from Clarabel.")
        rows = (partial(solver_time, row, tau, k) for row in counts.astype(float))
        ours, theirs = in_turns(stopwatch(solve), lambda rows=rows: next(rows)())
        work = f"One of 2,048 histograms, k={k}, τ={tau:g}, {method}; against Clarabel"
        yield ratio(work, ours / ROWS, theirs)
    if hasattr(os, "sched_getaffinity") and len(usable := sorted(os.sched_getaffinity(0))) > 1:
        yield from core_rows(*usable[:2], other)


def core_rows(a: int, b: int, other: str | None) -> Iterator[Row]:
    """The third row is what the machine allows: processes that share nothing."""
    with (
        worker(ROWS, [a]) as one,
        worker(ROWS, [a], "jit") as mapped,
        worker(ROWS, [a], "wide") as wide,
        worker(ROWS, [a, b]) as two,
        worker(ROWS // 2, [a]) as first,
        worker(ROWS // 2, [b]) as second,
    ):
        groups = [one], [mapped], [wide], [two], [first, second]
        timers = (partial(seconds, *group) for group in groups)
        alone, jitted, widened, together, apart = in_turns(*timers, rounds=41)
    yield ratio(
        "That batch under `jit(vmap(...))`; against the built-in, a core each", jitted, alone
    )
    yield ratio("The same, asking for 512-bit vectors", widened, alone)
    yield ratio("That batch on two cores; against one", together, alone)
    yield ratio("Its halves in two processes, a core each; against one core", apart, alone)
    for call in ("k=1", "k=2") if other else ():
        with worker(ROWS, [a, b], call) as ours, worker(ROWS, [a, b], call, other) as theirs:
            times = in_turns(partial(seconds, ours), partial(seconds, theirs), rounds=41)
        yield ratio(f"That batch, {call}; against the other checkout", *times)


def _fft(y: np.ndarray, bandwidth: str | float = "ISJ") -> np.ndarray | None:
    with suppress(ValueError), np.errstate(all="ignore"):  # its root finder can fail
        return FFTKDE(bw=bandwidth).fit(y).evaluate(POINTS)[1]
    return None


def fit_rows() -> Iterator[Row]:
    """Each runs from samples to the pdf at points across each sample's range."""

    def ours(y: np.ndarray) -> np.ndarray:
        return htf.fit(y, axis=0).pdf(np.linspace(y.min(0), y.max(0), POINTS))

    def loop(y: np.ndarray, bandwidth: str) -> list[np.ndarray | None]:
        return [_fft(column, bandwidth) for column in np.atleast_2d(y.T)]

    rng = np.random.default_rng(0)
    small, large = (PAPER["f1"].sample(n, rng) for n in (10**4, 10**7))
    for work, y, rounds in (
        ("1,024 columns of 1,000", varied_samples(1024, 1000).T.copy(), 5),
        ("One sample of 10⁴", small, 101),
        ("One sample of 10⁷", large, 5),
    ):
        rules = (stopwatch(loop, y, rule) for rule in ("ISJ", "silverman"))
        taken, isj, silverman = in_turns(stopwatch(ours, y), *rules, rounds=rounds)
        yield ratio(f"{work}; against KDEpy's ISJ", taken, isj)
        yield ratio(f"{work}; against KDEpy's Silverman", taken, silverman)
    peers: dict[str, Callable[[np.ndarray], object]] = {
        "SciPy": lambda y: gaussian_kde(y)(GRID),
        "KDEpy at a fixed bandwidth": partial(_fft, bandwidth=FFTKDE(bw="ISJ").fit(small).bw),
        "JAX's KDE": jax.jit(lambda y: jax_kde(y)(GRID)),
    }
    times = in_turns(stopwatch(ours, small), stopwatch(peers["SciPy"], small))
    yield ratio("One sample of 10⁴; against SciPy", *times)

    density = htf.fit(small)
    band = stopwatch(lambda: htf.bootstrap(0, density, replicates=REPLICATES).band(GRID))
    # A peer's replicates cost the same each, so the median of a few stands for them all.
    refits = (stopwatch(lambda f: f(rng.choice(small, len(small))), f) for f in peers.values())
    taken, *others = in_turns(band, *refits, rounds=9)
    for name, theirs in zip(peers, REPLICATES * np.array(others), strict=True):
        yield ratio(f"A band from 1,000 replicates, n = 10⁴; against {name}", taken, theirs)


def question_rows(other: str | None) -> Iterator[Row]:
    def by_group(frame: pd.DataFrame) -> np.ndarray:
        densities = htf.fit(frame["y"], by=frame["group"])
        return densities.pdf(np.linspace(*densities.edges[:, [0, -1]].T, POINTS))

    frame = unequal_groups(10**6, 1000)
    loop = stopwatch(lambda: [_fft(y.to_numpy()) for _, y in frame.groupby("group")["y"]])
    times = in_turns(stopwatch(by_group, frame), loop, rounds=3)
    yield ratio("10⁶ rows in 1,000 unequal groups; against `groupby` over KDEpy's ISJ", *times)
    y = varied_samples(1000, 1000)
    p, q = htf.fit(y, axis=1), htf.fit(y[::-1], axis=1)
    questions = {"`hdi`": stopwatch(p.hdi)}
    questions |= {f"`distance`, {m}": stopwatch(htf.distance, p, q, m) for m in ("tv", "js")}
    fitting, *times = in_turns(stopwatch(lambda: htf.fit(y, axis=1)), *questions.values(), rounds=5)
    for name, taken in zip(questions, times, strict=True):
        yield ratio(f"{name}, on 1,000 densities; against fitting them", taken, fitting)
    if other:
        cores = sorted(os.sched_getaffinity(0))
        with worker(1, cores, "band") as ours, worker(1, cores, "band", other) as theirs:
            times = in_turns(partial(seconds, ours), partial(seconds, theirs))
        yield ratio("A band from 1,000 replicates, n = 10⁴; against the other checkout", *times)


def start_up_rows(other: str | None) -> Iterator[Row]:
    checkouts = {"": "."} | ({"; the other checkout": other} if other else {})
    runs = [[measure("first_fit", checkout=path) for path in checkouts.values()] for _ in range(9)]
    found = dict(zip((f"compiling{name}" for name in checkouts), np.median(runs, 0), strict=True))
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        found["with the cache"] = np.median(
            [measure("first_fit", **cache) for _ in range(4)][1:], 0
        )
    for work, (importing, fitting) in found.items():
        taken = f"{fitting:.1f} s, after {importing:.1f} s of imports"
        yield [f"First `fit` and `pdf` in a new process, {work}", taken]
    if other:
        shares = np.quantile([ours[1] / theirs[1] for ours, theirs in runs], [0.5, 0.25, 0.75])
        share = "{:.2f}; quartiles {:.2f} and {:.2f}".format(*shares)
        yield ["The first fit, as a share of the other checkout's", share]
    yield ["Compilations for fifty samples of 100 to 100,000", measure("compilations")]
    compiling, jitted, eager = np.median([measure("compiled_batch", 256) for _ in range(3)], 0)
    yield ["`jit(vmap(fit))` on 256 columns of 1,000: tracing and compiling", f"{compiling:.1f} s"]
    yield ["The same, running", f"{jitted:.2f} s, {jitted / eager:.2f} of the eager batch's time"]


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
    parts = ["solve", "fit", "ask", "start", "scaling"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--other", metavar="DIR", help="another checkout, to compare with")
    options = parser.parse_args()
    print(hardware())
    header = ["Work", "Ours, ms", "Theirs, ms", "Speed-up"]
    other = options.other
    for part, rows in (
        ("fit", fit_rows()),
        ("ask", question_rows(other)),
        ("solve", solver_rows(other)),
    ):
        if part in options.parts:
            table(f"`{part}`, once compiled", header, rows)
    if "start" in options.parts:
        table("Start-up", ["Work", "Measured"], start_up_rows(other))
    if "scaling" in options.parts:
        scaling(options.picture)


if __name__ == "__main__":
    main()
