"""How many random problems each method certifies at its defaults, and whether they are right.

Problems have 400 bins, n from 10 to 10⁶, light and heavy tails, and τ log-uniform from 0.03 to
beyond the last knot. A sample of the certified ones is checked against CVXPY. The few problems that
have no minimiser, and are rightly refused, are left out.
"""

import argparse
import time
import warnings
from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import htf_jax as htf
from bench.densities import FURTHER, STANDARD
from bench.report import table
from bench.timing import optimum

BINS, BATCH = 400, 2048
PROMISED_ERROR = {"float64": 1e-4, "float32": 1e-2}


class Problems(NamedTuple):
    counts: np.ndarray
    tau: np.ndarray


def shapes() -> np.ndarray:
    """Each density's mass in equal bins, over ranges that reach ever further into its tails."""
    ranges = [
        (t, t.ppf([q, 1 - q])) for t in (STANDARD | FURTHER).values() for q in (0.01, 1e-3, 1e-5)
    ]
    mass = np.array([np.diff(t.cdf(np.linspace(*ends, BINS + 1))).clip(0) for t, ends in ranges])
    return mass / mass.sum(1, keepdims=True)


def draw(shares: np.ndarray, k: int, size: int, rng: np.random.Generator) -> Problems:
    """As in a sample's own histogram, both end bins are occupied."""
    n = (10 ** rng.uniform(1, 6, size)).astype(int)
    counts = rng.multinomial(n - 2, shares[rng.integers(len(shares), size=size)]).astype(float)
    counts[:, [0, -1]] += 1
    no_knot = 2 * n * float(BINS) ** k  # no dual variable can be larger
    return Problems(counts, np.exp(rng.uniform(np.log(0.03), np.log(no_knot))))


def error_against_cvxpy(counts: np.ndarray, tau: float, k: int, theta: np.ndarray) -> float:
    """The L1 distance between the rates, over n. NaN where Clarabel's own answer is the worse."""

    def objective(theta: np.ndarray) -> float:
        return np.exp(theta).sum() - counts @ theta + tau * abs(np.diff(theta, k + 1)).sum()

    try:
        with warnings.catch_warnings(action="ignore"):
            theirs = optimum(counts, tau, k)
    except cp.SolverError:
        return np.nan
    if theirs is None:
        return np.nan
    error = abs(np.exp(theta) - np.exp(theirs)).sum() / counts.sum()
    return np.nan if error > 1e-4 and objective(theirs) > objective(theta) else error


def run(method: str, k: int, options: argparse.Namespace, shares: np.ndarray) -> list[object]:
    rng, statuses, errors = np.random.default_rng([options.seed, k]), Counter[str](), []
    size, steps, seconds, worst = options.problems // len(options.k), 0, 0.0, 0.0
    for start in range(0, size, BATCH):
        counts, tau = draw(shares, k, min(BATCH, size - start), rng)
        before = time.perf_counter()
        found = htf.solve(counts, tau, k=k, method=method, precision=options.precision)
        seconds, steps = seconds + time.perf_counter() - before, steps + int(found.iterations.sum())
        statuses.update(htf.Status(code).name for code in np.asarray(found.status))
        if options.precision == "float32":  # every row can be checked, against float64
            exact = htf.solve(counts, tau, k=k).theta
            theta = np.where(found.converged[:, None], found.theta, exact)
            distance = abs(np.exp(theta) - np.exp(exact)).sum(1) / counts.sum(1)
            worst = np.nanmax(distance, initial=worst)
        for i in np.flatnonzero(found.converged)[: options.checks - len(errors)]:
            errors.append(
                error_against_cvxpy(counts[i], tau[i], k, np.asarray(found.theta[i], float))
            )
    usable = np.array(errors)[~np.isnan(errors)]
    if (worst := usable.max(initial=worst)) > PROMISED_ERROR[options.precision]:
        raise SystemExit(f"{method} certified a fit that is {worst:.1e} from the optimum.")
    certified, size = statuses.pop("CONVERGED", 0), size - statuses.pop("NO_MINIMISER", 0)
    checked = f"{worst:.0e} ({len(usable)})"
    return [
        method,
        k,
        f"{size:,}",
        f"{certified / size:.3%}",
        dict(statuses) or "",
        steps / size,
        seconds,
        checked,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["interior-point", "admm", "proximal"])
    parser.add_argument("--k", type=int, nargs="+", default=[0, 1, 2, 3])
    parser.add_argument("--problems", type=int, default=4 * BATCH, help="for each method")
    parser.add_argument("--checks", type=int, default=25, help="against CVXPY, for each row")
    parser.add_argument("--precision", default="float64", choices=list(PROMISED_ERROR))
    parser.add_argument("--seed", type=int, default=2027)
    options, shares = parser.parse_args(), shapes()
    header = ["Method", "k", "Problems", "Certified", "Others", "Mean steps", "Seconds"]
    with jax.enable_x64(True):  # so that θ is not rounded before it is checked
        rows = (run(method, k, options, shares) for method in options.methods for k in options.k)
        table(f"In {options.precision}", [*header, "Largest error (fits checked by CVXPY)"], rows)


if __name__ == "__main__":
    main()
