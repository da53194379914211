"""Properties that hold for any histogram."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import htf_jax as htf
from tests.reference import Case, check

BINS = 16
POSITIONS = np.arange(BINS, dtype=float)
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
# Two occupied bins are enough for a minimiser at k = 1.
histograms = arrays(float, BINS, elements=st.sampled_from([0, 0, 0, 0.5, 1, 2, 7, 40, 900])).filter(
    lambda counts: np.count_nonzero(counts) >= 2
)
taus = st.floats(-2, 4).map(lambda power: 10**power)


def solve(counts, tau, exposure=1.0, positions=POSITIONS):
    with jax.enable_x64(True):
        solution = htf.solve(counts, tau, exposure=exposure, positions=positions)
    assert solution.converged
    return jax.device_get(solution)


def assert_same_rates(rates, expected):
    """Each is within 1e-4·n of the optimum."""
    assert np.abs(rates - expected).sum() <= 2e-4 * expected.sum()


@quick
@given(histograms, taus)
def test_cvxpy_cannot_beat_the_gap(counts, tau):
    solution, case = solve(counts, tau), Case(counts, tau)
    check(case, solution.theta, solution.gap, case.optimum(), exact=False)
    assert solution.gap <= 4.001e-9 * counts.sum()


@quick
@given(histograms, taus)
def test_the_fit_keeps_the_total_and_the_mean(counts, tau):
    residual = np.exp(solve(counts, tau).theta) - counts
    assert np.abs(residual @ np.vander(POSITIONS / BINS, 2)).max() <= 1e-4 * counts.sum()


@quick
@given(histograms, taus, st.floats(-6, 6).map(lambda power: 10**power))
def test_reflection_and_changes_of_unit(counts, tau, factor):
    rates = np.exp(solve(counts, tau).theta)
    assert_same_rates(np.exp(solve(counts[::-1], tau).theta)[::-1], rates)
    assert_same_rates(np.exp(solve(counts * factor, tau * factor).theta) / factor, rates)
    assert_same_rates(np.exp(solve(counts, tau, exposure=factor).theta) * factor, rates)
    assert_same_rates(
        np.exp(solve(counts, tau * factor, positions=POSITIONS * factor).theta), rates
    )


@quick
@given(histograms, taus)
def test_the_objective_rises_with_tau(counts, tau):
    weak, strong = solve(counts, tau), solve(counts, 2 * tau)
    assert weak.objective - weak.gap <= strong.objective
