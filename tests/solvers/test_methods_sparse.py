"""The default method on sparse histograms, for n from 10 to 10⁷ and τ from 0 to past every knot."""

import jax
import numpy as np
import pytest
from scipy import stats

import htf_jax as htf
from tests.reference import Case, check, polynomial_fit

BINS = 300
SIZES = (10, 5000, 10**7)
TAUS = np.array([0, 0.01, 1, 100, 1e4, 1e7, np.inf])


def histograms():
    """Two distant clusters, a lognormal and a Cauchy, each with a lone count in its end bins."""
    rng, edges = np.random.default_rng(0), np.linspace(0, 1, BINS + 1)
    clusters = stats.norm(0.04, 0.012).cdf(edges) + stats.norm(0.95, 0.015).cdf(edges)
    shapes = clusters, stats.lognorm(1, scale=0.02).cdf(edges), stats.cauchy(0.4, 1e-3).cdf(edges)
    shares = [np.diff(cdf) / np.ptp(cdf) for cdf in shapes]
    counts = np.array([rng.multinomial(n - 4, share) for share in shares for n in SIZES], float)
    counts[:, [0, 100, 200, -1]] += 1
    return counts


@pytest.mark.parametrize("k", [0, 1, 2, 3])
def test_sparse_histograms_converge(k):
    counts = histograms()
    with jax.enable_x64(True):
        solution = jax.device_get(htf.solve(counts[:, None], TAUS, k=k))
    assert solution.converged.all()
    rates, n = np.exp(solution.theta), counts.sum(-1)

    # The residual is orthogonal to every polynomial that the penalty leaves free.
    moments = (rates - counts[:, None]) @ np.vander(np.linspace(-1, 1, BINS), k + 1)
    assert (np.abs(moments) <= 1e-4 * n[:, None, None]).all()
    np.testing.assert_allclose(rates[:, 0], counts, rtol=1e-12, atol=1e-12)
    assert not solution.knots[:, -1].any()
    for row, theta, gap in zip(counts, solution.theta, solution.gap, strict=True):
        assert Case(row, 0, k).distance(theta[-1], polynomial_fit(row, k)) <= 1e-4
        # Clarabel is inexact on these, and fails on some, so it is only a rival, at moderate τ.
        for i in (1, 2, 3) if row.sum() < 10**7 else ():
            case = Case(row, TAUS[i], k)
            check(case, theta[i], gap[i], case.optimum(), exact=False)


def test_32_bit_mode_keeps_the_promise():
    counts = histograms()[:, None]
    with jax.enable_x64(True):
        wide = jax.device_get(htf.solve(counts, TAUS, k=2))
    with jax.enable_x64(False):
        narrow = htf.solve(counts.astype(np.float32), TAUS, k=2)
    assert narrow.theta.dtype == np.float32 and narrow.converged.all()
    distance = np.abs(np.exp(np.asarray(narrow.theta, float)) - np.exp(wide.theta)).sum(-1)
    assert (distance <= 1e-6 * counts.sum(-1)).all()


def test_towering_peaks_beside_empty_bins_converge(rng):
    """Float32 rounds such counts by more than τ, so some rows must start again without it."""
    peak = np.exp(-8 * np.linspace(-3, 3, 12) ** 2)
    counts = rng.poisson(peak * 10 ** rng.uniform(8, 9, (4096, 1)))
    found = htf.solve(counts, 10 ** rng.uniform(-3, -1.5, len(counts)))
    assert found.converged.all()
    np.testing.assert_allclose(np.exp(found.theta).sum(1), counts.sum(1), rtol=1e-4)
