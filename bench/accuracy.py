"""The default against its peers, on densities with known truth."""

import argparse
import warnings
import zlib

import numpy as np

import htf_jax as htf
from bench import peers
from bench.densities import FURTHER, HELD_OUT, SMOOTH, STANDARD, Mixture
from bench.report import geometric_mean, table

SIZES = (200, 2_000, 20_000)
LEVELS = (np.arange(3000) + 0.5) / 3000
LEAST_DENSITY = 1e-12  # relative to the truth: one zero would make a peer's log score infinite
SETS = {"held-out": HELD_OUT, "standard": STANDARD, "further": FURTHER, "smooth": SMOOTH}
MEASURES = ("total variation", "squared error", "held-out log loss above the truth's")


def points(truth: Mixture) -> np.ndarray:
    """Quantiles, over which a mean is an expectation; then an even grid for the squared error."""
    return np.r_[truth.ppf(LEVELS), np.linspace(*truth.ppf([0.005, 0.995]), 1000)]


def errors(truth: np.ndarray, estimate: np.ndarray) -> tuple[float, float, float]:
    """The three measures, from both densities at `points`."""
    if not np.isfinite(estimate).all():
        return np.nan, np.nan, np.nan
    size = len(LEVELS)
    ratio = np.maximum(estimate[:size] / truth[:size], LEAST_DENSITY)
    squared = np.mean((estimate - truth)[size:] ** 2)
    return np.maximum(1 - ratio, 0).mean(), squared, -np.log(ratio).mean()


def samples(name: str, truth: Mixture, seed: int, replicates: int) -> list[np.ndarray]:
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return [truth.sample(n, rng) for n in SIZES for _ in range(replicates)]


def score(method: peers.Peer, truth: Mixture, drawn: list[np.ndarray]) -> np.ndarray:
    """Errors by size, replicate and measure; NaN where the method failed."""
    x = points(truth)
    expected = truth.pdf(x)
    found = [errors(expected, estimate) for estimate in method([(y, x) for y in drawn])]
    return np.reshape(found, (len(SIZES), -1, len(MEASURES)))


def default(jobs: peers.Jobs) -> list[np.ndarray]:
    return [htf.fit(y).pdf(x) for y, x in jobs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=12)
    parser.add_argument(
        "--seed", type=int, default=2027, help="the default was tuned on seeds 1 and 2"
    )
    parser.add_argument("--sets", nargs="+", default=list(SETS), choices=list(SETS))
    parser.add_argument("--alone", action="store_true", help="score the default without peers")
    options = parser.parse_args()
    rivals = {} if options.alone else peers.available()
    warnings.filterwarnings("ignore", "Mean of empty slice")
    for title in options.sets:
        densities, found = SETS[title], {}
        for name, truth in densities.items():
            drawn = samples(name, truth, options.seed, options.replicates)
            found[name] = [score(method, truth, drawn) for method in (default, *rivals.values())]
        scores = np.array(list(found.values()))  # density, method, size, replicate, measure
        means = np.nanmean(scores, 3)
        print(f"\nThe default's total variation, {title}: {geometric_mean(means[:, 0, :, 0]):.5f}")
        if not rivals:
            continue
        share = means[:, :1] / means[:, 1:]
        rows = [
            [m, *(geometric_mean(share[:, p, :, i]) for p in range(len(rivals)))]
            for i, m in enumerate(MEASURES)
        ]
        rows += [
            [f"total variation, n = {n:,}", *map(geometric_mean, share[:, :, i, 0].T)]
            for i, n in enumerate(SIZES)
        ]
        rows.append(
            ["samples on which the peer failed", *np.isnan(scores[:, 1:, ..., 0]).sum((0, 2, 3))]
        )
        table(
            f"The default's error as a share of each peer's: {len(densities)} {title} densities",
            ["", *rivals],
            rows,
        )
        rows = [[name, *map(geometric_mean, share[i, :, :, 0])] for i, name in enumerate(densities)]
        table("Total variation by density, as a share", ["", *rivals], rows)


if __name__ == "__main__":
    main()
