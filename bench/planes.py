"""Densities of two variables with known truth."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen

Limits = tuple[float | None, float | None]
OPEN: tuple[Limits, Limits] = ((None, None), (None, None))


class Plane(NamedTuple):
    """Points are rows of (x, y)."""

    sample: Callable[[int, np.random.Generator], np.ndarray]
    pdf: Callable[[np.ndarray], np.ndarray]
    bounds: tuple[Limits, Limits] = OPEN


def blend(weights: list[float], laws: list[rv_frozen]) -> Plane:
    shares = np.divide(weights, sum(weights))

    def sample(n: int, rng: np.random.Generator) -> np.ndarray:
        return np.stack([law.rvs(n, rng) for law in laws])[
            rng.choice(len(laws), n, p=shares), range(n)
        ]

    return Plane(sample, lambda points: shares @ [law.pdf(points) for law in laws])


def normals(*rows: tuple[float, ...]) -> Plane:
    """Each row holds a weight, two means, two standard deviations and a correlation."""
    laws = [
        stats.multivariate_normal((x, y), np.outer((s, t), (s, t)) * [[1, r], [r, 1]])
        for _, x, y, s, t, r in rows
    ]
    return blend([row[0] for row in rows], laws)


def given_x(law: rv_frozen, of_y: Callable[[np.ndarray], rv_frozen]) -> Plane:
    def sample(n: int, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([x := law.rvs(n, rng), of_y(x).rvs(n, rng)])

    return Plane(sample, lambda points: law.pdf(x := points[:, 0]) * of_y(x).pdf(points[:, 1]))


def cut(whole: Plane, x: Limits, y: Limits) -> Plane:
    """The part within these bounds. Its mass is found from a million draws."""
    low, high = np.array([x, y], float).T

    def inside(points: np.ndarray) -> np.ndarray:
        return ~((points < low) | (points > high)).any(1)

    def sample(n: int, rng: np.random.Generator) -> np.ndarray:
        points = whole.sample(20 * n, rng)
        return points[inside(points)][:n]

    mass = cache(lambda: inside(whole.sample(10**6, np.random.default_rng(0))).mean())
    return Plane(sample, lambda points: inside(points) * whole.pdf(points) / mass(), (x, y))


def _around_a_circle(n: int, rng: np.random.Generator) -> np.ndarray:
    points = rng.normal(1, 0.1, n) * np.exp(2j * np.pi * rng.uniform(size=n))
    return np.column_stack([points.real, points.imag])


def _ring_pdf(points: np.ndarray) -> np.ndarray:
    radius = np.linalg.norm(points, axis=1)
    return stats.norm(1, 0.1).pdf(radius) / (2 * np.pi * radius)


TUNED = {
    "normal": normals((1, 0, 0, 1, 3, 0.9)),
    "bimodal": normals((1, -1, 0.5, 0.6, 0.8, 0.5), (1, 1.2, -0.5, 0.7, 0.5, -0.4)),
    "spot": normals((9, 0, 0, 1, 1, 0.3), (1, 0.8, -0.5, 0.12, 0.12, 0)),
    "cross": normals((1, 0, 0, 1, 1, 0.9), (1, 0, 0, 1, 1, -0.9)),
    "apart": normals((2, 0, 0, 1, 1, 0.6), (1, 9, 4, 0.5, 0.4, 0), (1, 2, 9, 0.4, 1, -0.5)),
    "student": blend([1], [stats.multivariate_t([0, 0], [[1, 0.6], [0.6, 1]], df=3)]),
    "banana": given_x(stats.norm(), lambda x: stats.norm(x**2, 0.4)),
    "funnel": given_x(stats.norm(), lambda x: stats.norm(0, np.exp(x))),
    "lognormal": given_x(stats.lognorm(1), lambda x: stats.lognorm(0.7, scale=x**0.7)),
    "triangle": given_x(stats.triang(1), lambda x: stats.uniform(0, x)),
    "cut": given_x(stats.halfnorm(), lambda x: stats.norm(x, 0.5))._replace(
        bounds=((0, None), (None, None))
    ),
    "ring": Plane(_around_a_circle, _ring_pdf),
}

# No rule or constant was ever chosen by its score on these. Keep it so.
HELD_OUT = {
    "round": normals((1, 0, 0, 0.5, 1, 0)),
    "skewed": normals(
        (1, 0, 0, 1, 1, 0), (1, 0.5, 0.5, 0.67, 0.67, 0), (3, 1.1, 1.1, 0.55, 0.55, 0)
    ),
    "peaked": normals((2, 0, 0, 1, 2, 0.5), (1, 0, 0, 0.67, 0.33, -0.5)),
    "touching": normals((1, -1, 0, 0.67, 0.67, 0), (1, 1, 0, 0.67, 0.67, 0)),
    "parallel": normals((1, 1, -1, 0.67, 0.67, 0.7), (1, -1, 1, 0.67, 0.67, 0.7)),
    "three": normals(
        (9, -1.2, 1.2, 0.6, 0.6, 0.3), (9, 1.2, -1.2, 0.6, 0.6, -0.6), (2, 0, 0, 0.25, 0.25, 0.2)
    ),
    "four": normals(
        (1, -1, 1, 0.67, 0.67, 0.4),
        (3, -1, -1, 0.67, 0.67, 0.6),
        (1, 1, -1, 0.67, 0.67, -0.7),
        (3, 1, 1, 0.67, 0.67, -0.5),
    ),
    "half": cut(normals((1, 0, 0, 1, 1, 0.7)), (None, None), (-0.5, None)),
    "corner": cut(normals((1, 0, 0, 1, 1, -0.5)), (-0.3, None), (None, 0.8)),
    "box": cut(normals((1, 0, 0, 1, 1, 0.8)), (-1, 1.5), (-2, 1)),
}
