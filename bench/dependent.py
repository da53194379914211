"""How often 95% bands hold the truth for chains, clusters, weights and censored samples."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import signal, stats
from scipy.stats.distributions import rv_frozen

import htf_jax as htf
from bench.report import table

Rng = np.random.Generator
Case = tuple[str, rv_frozen, htf.Density, htf.Density | None]  # the second fit is not told


def autoregressive(rng: Rng, rows: int, n: int, correlation: float) -> np.ndarray:
    """Stationary chains with a standard normal marginal."""
    shocks = rng.normal(size=(rows, n))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)


def metropolis(rng: Rng, rows: int, n: int, step: float) -> np.ndarray:
    """Random walks on a standard normal."""
    chains, y = np.empty((n, rows)), rng.normal(size=rows)
    for i in range(n):
        proposed = y + step * rng.normal(size=rows)
        chains[i] = y = np.where(rng.exponential(size=rows) > (proposed**2 - y**2) / 2, proposed, y)
    return chains.T


def clustered(
    rng: Rng, rows: int, clusters: int, size: int, correlation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal values that share some variance with their cluster; and the labels."""
    labels = np.repeat(np.arange(clusters), size)
    shared, own = rng.normal(size=(rows, clusters))[:, labels], rng.normal(size=(rows, len(labels)))
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own, labels


def turnbull(low: np.ndarray, high: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The nonparametric cdf of values in (low, high], by the self-consistency iteration."""
    points = np.unique(high)
    inside = (low[:, None] < points) & (points <= high[:, None])
    mass = 1 / len(points) + 0 * np.isinf(points)
    for _ in range(2000):
        mass = mass * (inside / (inside @ mass)[:, None]).mean(0)
    return (points <= x[:, None]) @ mass


def cases(rng: Rng, rows: int) -> Iterator[Case]:
    normal = stats.norm()
    for name, y in (
        ("Independent, n = 4,000, declared a chain", rng.normal(size=(rows, 4000))),
        ("AR(1) at 0.9, n = 4,000", autoregressive(rng, rows, 4000, 0.9)),
        ("AR(1) at 0.99, n = 10,000", autoregressive(rng, rows, 10000, 0.99)),
        ("AR(1) at 0.999, n = 20,000", autoregressive(rng, rows, 20000, 0.999)),
        ("Metropolis, steps of 0.2, n = 20,000", metropolis(rng, rows, 20000, 0.2)),
        ("Metropolis, steps of 10, n = 4,000", metropolis(rng, rows, 4000, 10)),
    ):
        yield name, normal, htf.fit(y, axis=1, correlated=True), htf.fit(y, axis=1)
    for number, size, share in (50, 100, 0.8), (300, 20, 0.5), (1000, 4, 0.0):
        y, labels = clustered(rng, rows, number, size, share)
        name = f"{number:,} clusters of {size}, correlation {share:g}"
        yield name, normal, htf.fit(y, axis=1, clusters=labels), htf.fit(y, axis=1)
    y = rng.normal(size=(rows, 4000))
    weighted = htf.fit(y, axis=1, weights=np.exp(1.5 * y))
    yield "Importance weights exp(1.5·y), n = 4,000", stats.norm(1.5), weighted, None
    weighted = htf.fit(y, axis=1, weights=rng.lognormal(0, 1.2, y.shape))
    yield "Lognormal weights, n = 4,000", normal, weighted, None

    truth = stats.weibull_min(2)
    life, end = truth.rvs((rows // 2, 500), rng), rng.uniform(0, 3, (rows // 2, 500))
    limits = np.minimum(life, end), np.where(life > end, np.inf, life)
    yield (
        "Right-censored, n = 500",
        truth,
        htf.fit_censored(*limits, axis=1, bounds=(0, None)),
        None,
    )
    low = np.floor((life - end) / 0.5) * 0.5 + end
    found = htf.fit_censored(low, low + 0.5, axis=1, bounds=(0, None))
    yield "Interval-censored, n = 500", truth, found, None


def measures(truth: rv_frozen, densities: htf.Density, replicates: int) -> list[float]:
    """Coverage, the band's area, the estimate's total variation error, and the modes."""
    x = np.linspace(*truth.ppf([0.01, 0.99]), 128)[:, None]
    _, lower, upper = htf.bootstrap(0, densities, replicates=replicates).band(x)
    pdf = truth.pdf(x)
    area, error = (
        np.trapezoid(y, x, axis=0).mean() for y in (upper - lower, abs(densities.pdf(x) - pdf) / 2)
    )
    return [
        ((lower <= pdf) & (pdf <= upper)).mean(),
        area,
        error,
        np.mean([len(d.modes()) for d in densities]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100, help="half as many are censored")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2027)
    options, rows = parser.parse_args(), []
    warnings.filterwarnings("ignore", ".*effective size")
    for name, truth, told, untold in cases(np.random.default_rng(options.seed), options.samples):
        ours = measures(truth, told, options.replicates)
        other = [] if untold is None else measures(truth, untold, options.replicates)
        cells = [f"{x:.3g}" + (f" ({other[i]:.3g})" if other else "") for i, x in enumerate(ours)]
        rows.append([name, f"{np.median(told.effective_size):,.0f}", *cells])
    header = ["Sample", "Effective size", "Pointwise coverage", "Area", "Error", "Modes"]
    table("In brackets, the same without `correlated` or `clusters`", header, rows)


if __name__ == "__main__":
    main()
