"""What each rule and tuned constant of the default is worth, in accuracy and time.

Each row changes one thing, and refits the same samples. With `--data DIR`, the real samples in
`DIR/samples/*.csv` are scored too.
"""

import argparse
import re
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import htf_jax as htf
from bench import real_data, shapes
from bench.accuracy import LEAST_DENSITY
from bench.densities import FURTHER, SMOOTH, STANDARD, Mixture, normal
from bench.report import geometric_mean, table
from htf_jax._selection import families, ladder, passes, relaxation

LEVELS = (np.arange(500) + 0.5) / 500
STAGES = ("htf_jax._binning.", "htf_jax._selection.")
OFF = 1e30  # a threshold that nothing reaches, or a weight that swamps its rival

# A rule is switched off by the constants, or the stand-ins for functions, that are given here.
RULES: dict[str, dict[str, object]] = {
    "Lattices": {"EXACT_LATTICE": OFF, "ROUGH_LATTICE": OFF, "RECURRING": OFF},
    "A step that varies": {"RECURRING": OFF},
    "Rough lattices": {"ROUGH_LATTICE": 0.99},
    "Atoms": {"ATOM_RATIO": OFF, "ATOM_SHARE": OFF},
    "Atoms beside a far code": {"MOST_CELLS": OFF},
    "Closing a common value's bin": {"beside_ties": lambda _, edges, __: edges},
    "Heaps": {"unheaping": lambda *rows: 0 * rows[-1]},
    "Evening alternate heaps": {"ALTERNATION": 0.0},
    "Dispersion": {"FEWEST_ROUGH_BINS": OFF},
    "Noise that varies": {"NOISE_WINDOW": 1.0},
    "Dropping negligible ends": {"_without_negligible_ends": lambda values, _: values},
    "Power tails": {"POWER_EVIDENCE": OFF},
    "The further rise of a power": {"FURTHER_RISE": 0.0},
    "Doubting a small sample's power": {"RARITY": 0.0},
    "Tails that end at zero": {"NEAR_ZERO": -OFF},
    "Bins that follow the density": {"FOLLOWING": 0.0},
    "Some bins for every cluster": {"LEAST_NEED": 0.0},
    "Shortening long gaps": {"LONG_GAPS": 0},
    "The prior count": {"PRIOR_COUNT": 0.0},
    "The warped scale": {"FAMILIES": ((0, 0), (1, 0), (2, 0), (2, 0))},
    "The limit on a logit": {"TWO_HUMPS": OFF},
    "The free df of a small sample": {"SMALL_SAMPLE_FREE_DF": 0.0},
    "Steps, k = 0": {"STEP_COST": 1e9},
    "Corners, k = 1": {"CORNER_COST": 1e9},
    "The relaxed penalty": {"LEAST_BEND": 1e9},
    "Averaging": {"TEMPERATURE": 1e-9},
    "The charge for corners": {"CORNER_COST": 0.0},
    "The small-sample charges": {"SMALL_SAMPLE_WARP_COST": 0.0, "SMALL_SAMPLE_DF_COST": 0.0},
    "The charge for steps": {"STEP_COST": 0.0},
    "The charge for the first knots": {"LOG_DF_COST": 0.0},
    "The stiff top rung": {"STIFFEST": 1.0},
}
# Each of these is halved and doubled.
CONSTANTS = """
    PROBES ATOM_RATIO ATOM_COUNT ATOM_SHARE ATOM_WIDTH BACKGROUND_RANK HEAP_RUN HEAP_PHASES
    HEAP_WINDOW MOST_ABOVE_MEDIAN QUANTILES LONG_GAP_RATIO WARP_PROBES LOG_SHIFTS
    GRID_CELLS BIN_FACTOR PILOT_GAP FINAL_GAP
    CANDIDATES NOISE_LEVEL FINEST_DETAIL PILOT_TEMPERATURE BEND_WINDOW LEAST_BEND HIGHEST_TAU
    LOWEST_TAU DF_COST LOG_DF_COST TEMPERATURE CORNER_COST STEP_COST BEND_POWER LONGEST_DECAY
    RECURRING NOISE_WINDOW LEAST_NOISE POWER_EVIDENCE POWER_AGREEMENT LIGHT_DECAY RARITY MOST_RISE
    SETTLED LEAST_NEED COMMON MOST_CELLS FEWEST_ROUGH_BINS
"""

Record = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _some(share: float, change: Callable[[np.ndarray], np.ndarray | float]) -> Record:
    return lambda y, rng: np.where(rng.uniform(size=y.shape) < share, change(y), y)


def _to(step: np.ndarray | float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda y: step * np.round(y / step)


def _fives_and_tens(shares: list[float]) -> Record:
    return lambda y, rng: _to(rng.choice([1, 5, 10], y.shape, p=shares))(y)


AGES = Mixture((2, normal(40, 10)), (1, normal(70, 8)))


def _coded(values: list[int], weights: list[int]) -> tuple[Mixture, Record]:
    """Whole numbers, each of which stands for its cell."""
    cells = (stats.uniform(value - 0.5) for value in values)
    return Mixture(*zip(weights, cells, strict=True)), _some(1, _to(1))


# A true density, and what becomes of its values when they are recorded.
AWKWARD: dict[str, tuple[Mixture, Record]] = {
    "whole numbers": (AGES, _some(1, _to(1))),
    "converted units": (AGES, _some(1, lambda y: _to(1)(_to(2.9)(y)))),
    "two digits": (STANDARD["lognormal"], lambda y, _: np.char.mod("%.1e", y).astype(float)),
    "heaps": (AGES, _some(0.3, _to(10))),
    "heaps on whole numbers": (AGES, _fives_and_tens([0.5, 0.1, 0.4])),
    "fives and a few tens": (AGES, _fives_and_tens([0.5, 0.42, 0.08])),
    "repeated records": (AGES, lambda y, _: np.repeat(y[: len(y) // 5], 5)),
    "an atom": (AGES, _some(0.1, lambda _: 51.3)),
    "zeros": (FURTHER["gamma-3"], _some(0.2, lambda _: 0.0)),
    "an outlier": (STANDARD["bimodal"], lambda y, _: np.r_[y[1:], 1e12]),
    "far clusters": (Mixture(*((1, normal(at)) for at in (0, 1e4, 1e9))), lambda y, _: y),
    "ratings and a code": _coded([1, 2, 3, 4, 5, 99], [2, 9, 3, 5, 12, 6]),
    "answers and two codes": _coded([-99, 0, 1, 999_999], [1, 9, 20, 1]),
    "decades and a code": (
        Mixture((20, stats.lognorm(8)), (1, stats.uniform(-9999.5))),
        lambda y, _: np.where(y < 0, -9999, y),
    ),
    "many decades": (Mixture((1, stats.lognorm(6))), lambda y, _: y),
}


class Cases(NamedTuple):
    """Samples of one size, by density and replicate; each truth's quantiles, and its density."""

    samples: np.ndarray
    x: np.ndarray
    pdf: np.ndarray
    weights: np.ndarray | None = None


def weighted(size: int, seed: int, replicates: int) -> Cases:
    """Importance samples of the smooth densities, from proposals that are narrow, aside or wide."""
    rng, parts = np.random.default_rng([seed, size]), []
    for truth in SMOOTH.values():
        x = truth.ppf(LEVELS)
        for shift, width in (0, 0.7), (1.5, 1), (0, 30):
            proposal = normal(x.mean() + shift * x.std(), width * x.std())
            y = proposal.rvs((replicates, size), rng)
            parts.append((y, x, truth.pdf(x), truth.pdf(y) / proposal.pdf(y)))
    return Cases(*map(np.array, zip(*parts, strict=True)))


def draw(
    kinds: dict[str, tuple[Mixture, Record]], sizes: tuple[int, ...], seed: int, replicates: int
) -> list[Cases]:
    x = np.array([truth.ppf(LEVELS) for truth, _ in kinds.values()])
    pdf = np.array([truth.pdf(own) for (truth, _), own in zip(kinds.values(), x, strict=True)])

    def samples(name: str, size: int) -> list[np.ndarray]:
        rng = np.random.default_rng([seed, size, zlib.crc32(name.encode())])
        truth, record = kinds[name]
        return [record(truth.sample(size, rng), rng) for _ in range(replicates)]

    return [Cases(np.array([samples(name, n) for name in kinds]), x, pdf) for n in sizes]


def groups(seed: int, replicates: int) -> dict[str, list[Cases]]:
    clean = {name: (truth, lambda y, _: y) for name, truth in (STANDARD | FURTHER | SMOOTH).items()}
    return {
        "Clean": draw(clean, (200, 2_000, 20_000), seed, replicates),
        "Small": draw(clean, (3, 10, 40), seed, 2 * replicates),
        "Awkward": draw(AWKWARD, (300, 3_000), seed, replicates),
        "Weighted": [weighted(3_000, seed, replicates)],
    }


def errors(cases: Cases) -> np.ndarray:
    """Each density's mean total variation error, and its divergence from the truth."""
    with warnings.catch_warnings(action="ignore"):  # of small effective sizes
        densities = htf.fit(cases.samples, axis=-1, weights=cases.weights)
    ratio = densities.pdf(cases.x.T[..., None]) / cases.pdf.T[..., None]
    low = np.clip(ratio, LEAST_DENSITY, 1)
    return np.c_[(1 - low).mean((0, 2)), (low - 1 - np.log(low)).mean((0, 2))]


def owners(name: str, within: tuple[str, ...] = STAGES) -> list[object]:
    """The default's modules that hold this name. It must mean the same in all of them."""
    stages = (m for n, m in list(sys.modules.items()) if n.startswith(within))
    found = [module for module in stages if name in vars(module)]
    if len({getattr(module, name) for module in found}) != 1:
        raise KeyError(f"The default has no one rule or constant called {name}.")
    return found


@contextmanager
def changed(changes: dict[str, object], within: tuple[str, ...] = STAGES) -> Iterator[None]:
    """Concrete fits see a change at once, unless it is in the passes, which are compiled again."""
    with ExitStack() as stack:
        for name, value in changes.items():
            for module in owners(name, within):
                stack.enter_context(patch.object(module, name, value))
                if module in (families, ladder, passes, relaxation):
                    stack.enter_context(patch.object(passes, "_kernel", partial(passes._kernel)))
        yield


def scaled(name: str, factor: float) -> dict[str, object]:
    value = getattr(owners(name)[0], name)
    return {
        name: tuple(factor * np.array(value))
        if isinstance(value, tuple)
        else type(value)(value * factor)
    }


def measure(
    cases: dict[str, list[Cases]], real: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray, float]:
    """The errors by group, the real samples' log scores, and the processor's time."""
    start = time.process_time()
    found = [np.concatenate([errors(part) for part in group]) for group in cases.values()]
    seconds = time.process_time() - start
    scores = [real_data.log_score(real_data.default, y, real_data.recording_cell(y)) for y in real]
    return found, np.array(scores), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--replicates", type=int, default=8)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--only", default="", metavar="PATTERN", help="the rows to measure")
    options = parser.parse_args()
    paths = sorted(options.data.glob("samples/*.csv")) if options.data else []
    real = [pd.read_csv(path).iloc[:, 0].to_numpy(float) for path in paths]
    cases = groups(options.seed, options.replicates)
    measure(cases, real)  # compiles
    default, scores, seconds = measure(cases, real)
    far = shapes.tail_error(options.seed)

    def row(changes: dict[str, object]) -> list[str]:
        with changed(changes):
            for group in cases.values():
                for part in group:
                    htf.fit(part.samples[0, 0])  # compiles
            found, own, taken = measure(cases, real)
            tails = f"{shapes.tail_error(options.seed) / far:.2f}"
            lost = f"{shapes.lost_variances(options.seed):.0%}"
        shares = [a / b for a, b in zip(found, default, strict=True)]
        cells = [f"{geometric_mean(share[:, 0]):.3f}" for share in shares]
        worst, divergence = np.vstack(shares)[:, 0].max(), geometric_mean(np.vstack(shares)[:, 1])
        loss = f"{(scores - own).mean():+.3f}" if real else ""
        cells += [f"{worst:.2f}", f"{divergence:.3f}", tails, lost]
        return [*cells, loss, f"{taken / seconds:.1f}"]

    header = [*cases, "Worst case", "Divergence", "Tails", "Lost variances"]
    header += ["Real, log loss", "Time"]
    rules = ([name, *row(RULES[name])] for name in RULES if re.search(options.only, name))
    table("The error without each rule, as a share of the default's", ["Without", *header], rules)
    constants = (
        [f"`{name}`", *map("{}, {}".format, row(scaled(name, 0.5)), row(scaled(name, 2)))]
        for name in CONSTANTS.split()
        if re.search(options.only, name)
    )
    table("The same with each constant halved, and doubled", ["Constant", *header], constants)


if __name__ == "__main__":
    main()
