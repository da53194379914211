"""Other density estimators. Each takes many `(sample, points)` jobs, since R is slow to start."""

import functools
import logging
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from getdist import MCSamples, chains
from KDEpy.bw_selection import improved_sheather_jones
from scipy import integrate, special, stats

Jobs = Sequence[tuple[np.ndarray, np.ndarray]]
Peer = Callable[..., list[np.ndarray]]
CELLS_PER_BANDWIDTH = 20  # binning this finely changes a kernel estimate by under 0.03%


@functools.cache
def r_has(package: str) -> bool:
    """Whether R and this package of it are installed."""
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def in_r(method: str, jobs: Jobs) -> list[np.ndarray]:
    """One of the methods of peers.R."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in"), Path(folder, "out")
        np.concatenate([np.r_[len(part), part] for job in jobs for part in job]).tofile(given)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, method, given, found], check=True, capture_output=True)
        return np.split(np.fromfile(found), np.cumsum([len(x) for _, x in jobs])[:-1])


def kernel_estimate(
    y: np.ndarray, x: np.ndarray, bandwidth: float, cdf: bool = False
) -> np.ndarray:
    """The Gaussian kernel estimate, with no grid to limit it on heavy tails."""
    if not bandwidth > 0:
        return np.full(len(x), np.nan)
    place = y / bandwidth * CELLS_PER_BANDWIDTH
    left = np.floor(place)
    cells, index = np.unique(np.r_[left, left + 1], return_inverse=True)
    weights = np.bincount(index, np.r_[left + 1 - place, place - left]) / len(y)
    parts = []
    for chunk in np.array_split(x / bandwidth, len(x) // 256 + 1):
        z = chunk[:, None] - cells / CELLS_PER_BANDWIDTH
        parts.append((special.ndtr(z) if cdf else np.exp(-np.minimum(z * z / 2, 700))) @ weights)
    return np.concatenate(parts) / (1 if cdf else bandwidth * np.sqrt(2 * np.pi))


def _with_bandwidths(jobs: Jobs, bandwidths: Sequence[float], cdf: bool) -> list[np.ndarray]:
    return [kernel_estimate(*job, h, cdf) for job, h in zip(jobs, bandwidths, strict=True)]


def scipy_kde(jobs: Jobs, cdf: bool = False) -> list[np.ndarray]:
    return _with_bandwidths(
        jobs, [stats.gaussian_kde(y).covariance.item() ** 0.5 for y, _ in jobs], cdf
    )


def _isj(y: np.ndarray) -> float:
    try:
        with np.errstate(all="ignore"):
            return improved_sheather_jones(y[:, None])
    except ValueError:
        return np.nan


def kdepy_isj(jobs: Jobs, cdf: bool = False) -> list[np.ndarray]:
    return _with_bandwidths(jobs, [_isj(y) for y, _ in jobs], cdf)


def sheather_jones(jobs: Jobs, cdf: bool = False) -> list[np.ndarray]:
    found = in_r("bandwidth", [(y, np.zeros(1)) for y, _ in jobs])
    return _with_bandwidths(jobs, np.concatenate(found).tolist(), cdf)


def logspline(jobs: Jobs, cdf: bool = False) -> list[np.ndarray]:
    return in_r("logspline_cdf" if cdf else "logspline", jobs)


def mclust(jobs: Jobs, cdf: bool = False) -> list[np.ndarray]:
    return in_r("mclust_cdf" if cdf else "mclust", jobs)


def getdist_samples(
    table: np.ndarray, bounds: Sequence[tuple[float | None, float | None]] = ()
) -> MCSamples:
    """Independent draws, with a column for each variable. They are named "0", "1" and so on."""
    chains.print_load_details = False
    logging.disable(logging.WARNING)  # its notes on its own bandwidths
    names = list(map(str, range(table.shape[1])))
    ranges = dict(zip(names, bounds, strict=False))
    return MCSamples(samples=table, names=names, ranges=ranges, sampler="uncorrelated")


def getdist(jobs: Jobs, cdf: bool = False) -> list[np.ndarray]:
    def estimate(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        try:
            density = getdist_samples(y[:, None]).get1DDensity("0")
        except Exception:
            return np.full(len(x), np.nan)
        below = integrate.cumulative_trapezoid(density.P, density.x, initial=0)
        if cdf:
            return np.interp(x, density.x, below / below[-1])
        return np.interp(x, density.x, density.P / below[-1], 0, 0)

    return [estimate(*job) for job in jobs]


def available() -> dict[str, Peer]:
    """The peers that can run here. Prints the names of those that cannot."""
    peers: dict[str, Peer] = {"SciPy": scipy_kde, "KDEpy ISJ": kdepy_isj, "GetDist": getdist}
    for name, peer, package in (
        ("Sheather-Jones", sheather_jones, "stats"),
        ("logspline", logspline, "logspline"),
        ("mclust", mclust, "mclust"),
    ):
        if r_has(package):
            peers[name] = peer
        else:
            print(f"Left out: {name}, which needs R and its package {package}.")
    return peers
