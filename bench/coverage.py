"""How often 95% bands hold the true density, between its 1% and 99% quantiles."""

import argparse
import zlib
from typing import Any

import numpy as np
from scipy.signal import find_peaks

import htf_jax as htf
from bench.densities import STANDARD
from bench.report import table

NAMES = ("f1", "f2", "f3", "normal", "bimodal", "claw")
WITH_JUMPS = ("f2", "f3")
POINTS = 256


def points(name: str) -> np.ndarray:
    """An even grid; then the peaks of the density, found on a much finer one."""
    truth = STANDARD[name]
    fine = np.linspace(*truth.ppf([0.01, 0.99]), 100_001)
    height = np.r_[0, truth.pdf(fine), 0]
    peaks = find_peaks(height, prominence=0.02 * height.max())[0] - 1
    # The top of a jump has no one true value, so step a little way down the slope beyond it.
    peaks = np.where(height[peaks] < 0.9 * height[peaks + 1], peaks + len(fine) // 200, peaks)
    return np.r_[np.linspace(fine[0], fine[-1], POINTS), fine[peaks]]


def coverage(name: str, n: int, samples: int, replicates: int, seed: int) -> list[Any]:
    truth, x = STANDARD[name], points(name)
    rng, expected = np.random.default_rng([seed, n, zlib.crc32(name.encode())]), truth.pdf(x)
    held, areas, failed = [], [], 0
    for key in rng.integers(2**31, size=samples):
        found = htf.bootstrap(key, htf.fit(truth.sample(n, rng)), replicates=replicates)
        bands = [found.band(x, simultaneous=whole) for whole in (False, True)]
        held.append([(band.lower <= expected) & (expected <= band.upper) for band in bands])
        areas.append([np.trapezoid((b.upper - b.lower)[:POINTS], x[:POINTS]) for b in bands])
        failed += int(found.failed)
    pointwise, whole = np.moveaxis(held, 1, 0)
    peaks = pointwise[:, POINTS:].mean(0)
    shares = pointwise[:, :POINTS].mean(), peaks.mean(), peaks.min(), whole.all(1).mean()
    return [name + " (jumps)" * (name in WITH_JUMPS), n, *shares, *np.mean(areas, 0), failed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--replicates", type=int, default=256)
    parser.add_argument("--seed", type=int, default=2027, help="the bands were tuned on seed 1")
    options = parser.parse_args()
    cases = [(name, n) for name in NAMES for n in (500, 5000)] + [("f1", 2000)]
    header = ["Density", "n", "Pointwise", "At the peaks", "At the worst peak", "Simultaneous"]
    header += ["Pointwise area", "Simultaneous area", "Failed replicates"]
    rows = (coverage(*case, options.samples, options.replicates, options.seed) for case in cases)
    table(f"{options.samples} samples of {options.replicates} replicates each", header, rows)


if __name__ == "__main__":
    main()
