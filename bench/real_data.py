"""Held-out log scores on real samples, and a picture of the default on each.

DIR holds `samples/*.csv`, one column under a header each, and may hold `tables/*.csv`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import htf_jax as htf
from bench import peers
from bench.report import table

FOLDS = 4
LEAST_PROBABILITY = 1e-12  # one cell given none would make a peer's score infinite
NARROWEST_CELL = 1e-5  # of the interquartile range: narrower cells lose their mass to rounding


def recording_cell(y: np.ndarray) -> float:
    """The coarsest power of ten of which nearly all values are multiples."""
    least = NARROWEST_CELL * np.diff(np.quantile(y, [0.25, 0.75]))[0]
    for step in 10.0 ** np.arange(3, -9, -1):
        if step < least or np.mean(abs(y / step - np.round(y / step)) < 1e-4) > 0.98:
            return max(step, least)
    return least


def default(jobs: peers.Jobs, cdf: bool, **options: bool) -> list[np.ndarray]:
    return [htf.fit(y, **options).cdf(x) for y, x in jobs]


def log_score(method: peers.Peer, y: np.ndarray, cell: float) -> float:
    """The mean log probability of each held-out value's cell; NaN if the method failed."""
    fold = np.random.default_rng(0).permutation(len(y)) % FOLDS
    held = [np.unique(y[fold == i], return_counts=True) for i in range(FOLDS)]
    jobs = [(y[fold != i], np.r_[x - cell / 2, x + cell / 2]) for i, (x, _) in enumerate(held)]
    mass = np.concatenate(
        [np.diff(cdf.reshape(2, -1), axis=0)[0] for cdf in method(jobs, cdf=True)]
    )
    repeats = np.concatenate([counts for _, counts in held])
    return float(np.average(np.log(np.maximum(mass, LEAST_PROBABILITY)), weights=repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--picture", default="real_data.png")
    options = parser.parse_args()
    samples = {
        path.stem: pd.read_csv(path).iloc[:, 0]
        for path in sorted(options.data.glob("samples/*.csv"))
    }
    if not samples:
        parser.error(f"{options.data} holds no samples/*.csv")
    frames = {"samples": pd.DataFrame(samples)}
    frames |= {path.stem: pd.read_csv(path) for path in sorted(options.data.glob("tables/*.csv"))}
    fitted = {name: htf.fit(frame) for name, frame in frames.items()}
    rows = [[name, len(d), int(d.converged.sum()), len(d.skipped)] for name, d in fitted.items()]
    table("Each table in one call", ["Table", "Numeric columns", "Converged", "Skipped"], rows)
    fitted["samples"].plot()
    plt.savefig(options.picture)

    methods = {"default": default} | peers.available()
    rows = []
    for name, column in samples.items():
        y, cell = column.to_numpy(float), recording_cell(column.to_numpy(float))
        scores = np.array([log_score(method, y, cell) for method in methods.values()])
        cells = [
            "failed" if np.isnan(s) else f"**{s:.3f}**" if s == np.nanmax(scores) else f"{s:.3f}"
            for s in scores
        ]
        rows.append([name, len(y), f"{cell:.1g}" if cell < 1 else f"{cell:g}", *cells])
    table(
        "Four-fold held-out log probability per value; higher is better",
        ["Sample", "n", "Cell", *methods],
        rows,
    )


if __name__ == "__main__":
    main()
