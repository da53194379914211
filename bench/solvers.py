"""Each method against Clarabel, on bootstrap replicates of f1: `python -m bench.solvers`."""

import argparse
from functools import partial

import numpy as np

import htf_jax as htf
from bench.densities import bootstrap_counts
from bench.report import table
from bench.timing import PROMISED_ERROR, best_of, clarabel, hardware, rate_error

TAU = {0: 20.0, 1: 100.0, 2: 1000.0}  # each leaves a few dozen knots or fewer
METHODS = ("interior-point", "admm", "proximal")
BATCHES = (1, 32, 2048)
REFERENCE_ROWS = 16  # the replicates that Clarabel solves, for its time and for the accuracy check
HEADER = (
    *("k", "τ", "Method", "Batch", "ms per fit", "Clarabel, ms", "Times Clarabel"),
    *("Compiling, s", "Mean steps", "Converged", "Rate error / n"),
)


def main() -> None:
    """Prints the table, and fails if any fit is unconverged or inaccurate."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--k", type=int, nargs="+", default=list(TAU), choices=list(TAU))
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=("auto", *METHODS))
    parser.add_argument("--batches", type=int, nargs="+", default=BATCHES)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    counts, rows, accurate = bootstrap_counts(max(*options.batches, REFERENCE_ROWS)), [], True
    for k in options.k:
        reference = clarabel(counts[:REFERENCE_ROWS], TAU[k], k)
        for method in options.methods:
            for batch in options.batches:
                solve = partial(htf.solve, counts[:batch], TAU[k], k=k, method=method)
                timing = best_of(solve, options.repeats)
                solution, seconds = timing.result, timing.best / batch
                error, converged = rate_error(solution.theta, reference), np.sum(solution.converged)
                accurate &= bool(converged == batch and error <= PROMISED_ERROR)
                speed = f"{seconds * 1e3:.3f}", f"{reference.seconds * 1e3:.1f}"
                ratio, steps = f"{reference.seconds / seconds:.0f}", np.mean(solution.iterations)
                checks = f"{timing.compiling:.1f}", f"{steps:.1f}", int(converged), f"{error:.0e}"
                rows.append((k, f"{TAU[k]:g}", method, batch, *speed, ratio, *checks))

    table(f"{hardware()} {counts.shape[-1]} bins, n = {counts[0].sum():,.0f}.", HEADER, rows)
    if not accurate:
        raise SystemExit("Some fits did not converge, or differ from Clarabel's.")


if __name__ == "__main__":
    main()
