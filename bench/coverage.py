"""How often 95% bands hold the true density between its 1% and 99% quantiles; and intervals."""

import argparse
import zlib

import numpy as np
from scipy import ndimage, stats
from scipy.signal import find_peaks

import htf_jax as htf
from bench.densities import FURTHER, STANDARD
from bench.paper import reference_bandwidth
from bench.report import geometric_mean, table

TRUTHS = STANDARD | FURTHER
NAMES = ("f1", "f2", "f3", "normal", "bimodal", "claw", "gamma-3", "student-3")
WITH_JUMPS = ("f2", "f3")
POINTS = 256
UNDERSMOOTHING = 0.5  # of the kernel estimate's reference bandwidth


def points(name: str) -> np.ndarray:
    """An even grid; then the peaks of the density, found on a much finer one."""
    truth = TRUTHS[name]
    fine = np.linspace(*truth.ppf([0.01, 0.99]), 100_001)
    height = np.r_[0, truth.pdf(fine), 0]
    peaks = find_peaks(height, prominence=0.02 * height.max())[0] - 1
    # The top of a jump has no one true value, so step a little way down the slope beyond it.
    peaks = np.where(height[peaks] < 0.9 * height[peaks + 1], peaks + len(fine) // 200, peaks)
    return np.r_[np.linspace(fine[0], fine[-1], POINTS), fine[peaks]]


def kernel_band(y: np.ndarray, x: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Percentile limits from bootstrapped, undersmoothed Gaussian kernel estimates."""
    bandwidth = UNDERSMOOTHING * reference_bandwidth(y)
    edges = np.arange(x.min() - 5 * bandwidth, x.max() + 5 * bandwidth, step := bandwidth / 4)
    shares = np.histogram(y, edges)[0] / len(y)
    drawn = rng.multinomial(len(y), np.r_[shares, 0], size)[:, :-1] / len(y) / step
    limits = np.quantile(ndimage.gaussian_filter1d(drawn, 4, mode="constant"), [0.025, 0.975], 0)
    return np.array([np.interp(x, edges[1:] - step / 2, limit) for limit in limits])


def coverage(name: str, n: int, samples: int, replicates: int, seed: int) -> list[float]:
    truth, x = TRUTHS[name], points(name)
    rng, expected = np.random.default_rng([seed, n, zlib.crc32(name.encode())]), truth.pdf(x)
    held, areas = [], []
    for key in rng.integers(2**31, size=samples):
        found = htf.bootstrap(key, htf.fit(y := truth.sample(n, rng)), replicates=replicates)
        bands = [found.band(x, simultaneous=whole)[1:] for whole in (False, True)]
        lower, upper = np.stack([*bands, kernel_band(y, x, replicates, rng)], 1)
        held.append((lower <= expected) & (expected <= upper))
        areas.append(np.trapezoid((upper - lower)[:, :POINTS], x[:POINTS]))
    (ours, whole, kernel), areas = np.moveaxis(held, 1, 0), np.mean(areas, 0)
    peaks = ours[:, POINTS:].mean(0)
    shares = ours[:, :POINTS].mean(), peaks.mean(), peaks.min(), whole.all(1).mean()
    return [*shares, *areas[:2], kernel[:, :POINTS].mean(), kernel[:, POINTS:].mean(), areas[2]]


def intervals(n: int, samples: int, replicates: int, seed: int) -> list[list[object]]:
    rows, rng = [], np.random.default_rng([seed, n])
    for name, truth in {
        "normal": stats.norm(),
        "lognormal": stats.lognorm(1),
        "student-3": stats.t(3),
    }.items():
        densities, far = htf.fit(truth.rvs((samples, n), rng), axis=1), truth.isf(0.01)
        lower, upper = htf.bootstrap(0, densities, replicates=replicates).interval(
            lambda d, far=far: np.stack([d.mean(), d.ppf(0.5), d.ppf(0.9), d.sf(far)])
        )
        expected = np.array([truth.mean(), *truth.ppf([0.5, 0.9]), 0.01])[:, None]
        rows.append([name, n, *((lower <= expected) & (expected <= upper)).mean(1)])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=256)
    parser.add_argument("--seed", type=int, default=2027, help="the bands were tuned on seed 1")
    parser.add_argument("--parts", nargs="+", default=["bands", "intervals"])
    options = parser.parse_args()
    settings = options.samples, options.replicates, options.seed
    title = f"{options.samples} samples of {options.replicates} replicates each"
    if "bands" in options.parts:
        cases = {(name, n): coverage(name, n, *settings) for name in NAMES for n in (500, 5000)}
        header = ["Density", "n", "Pointwise", "At the peaks", "At the worst peak", "Simultaneous"]
        header += ["Pointwise area", "Simultaneous area", "KDE", "KDE at the peaks", "KDE area"]
        rows = ([name + " (jumps)" * (name in WITH_JUMPS), n, *x] for (name, n), x in cases.items())
        table(title, header, rows)
        areas = map(geometric_mean, np.array(list(cases.values()))[:, 4:6].T)
        print("\nMean areas: {:.4f} pointwise, {:.4f} simultaneous.".format(*areas))
    if "intervals" in options.parts:
        header = ["Density", "n", "Mean", "Median", "90% quantile", "A tail probability of 1%"]
        table(title, header, (row for n in (200, 2000) for row in intervals(n, *settings)))


if __name__ == "__main__":
    main()
