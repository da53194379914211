"""The users' operators against NumPy and dense matrices."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import htf_jax as htf
from tests.reference import difference_matrix

RNG = np.random.default_rng(0)
THETA = RNG.normal(size=(2, 12))
POSITIONS = np.cumsum(RNG.uniform(0.5, 2, 12))


@pytest.fixture(params=[False, True], ids=["32-bit", "64-bit"])
def tolerance(request):
    with jax.enable_x64(request.param):
        yield 1e-12 if request.param else 1e-4


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("positions", [None, POSITIONS], ids=["even", "uneven"])
def test_difference_and_transpose_match_the_matrix(order, positions, tolerance):
    matrix, dual = difference_matrix(12, order, positions), THETA[:, order:]
    forward = htf.difference(THETA, order, positions=positions)
    backward = htf.difference_transpose(dual, order, positions=positions)
    np.testing.assert_allclose(forward, THETA @ matrix.T, atol=tolerance)
    np.testing.assert_allclose(backward, dual @ matrix, atol=tolerance)


def test_unit_spacing_gives_numpys_difference(tolerance):
    found = htf.difference(THETA, 3, positions=np.arange(12.0))
    np.testing.assert_allclose(found, np.diff(THETA, 3), atol=tolerance)


def test_polynomials_of_lower_order_vanish(tolerance):
    cubic = np.polyval([0.01, -0.1, 0.3, 1.0], POSITIONS)
    np.testing.assert_allclose(htf.difference(cubic, 4, positions=POSITIONS), 0, atol=tolerance)


def test_unsigned_counts_do_not_wrap():
    assert htf.difference(np.array([3, 1], np.uint8), 1).tolist() == [-2]


def test_wrong_shapes_raise():
    with pytest.raises(ValueError, match="positions"):
        htf.difference(THETA, 2, positions=POSITIONS[1:])
    with pytest.raises(ValueError, match="scalar"):
        htf.difference(1.0, 1)


def test_loss_is_the_negative_log_likelihood_up_to_a_constant(tolerance):
    counts, exposure = np.arange(12.0), POSITIONS
    likelihood = stats.poisson.logpmf(counts, exposure * np.exp(THETA)).sum(-1)
    constant = (counts * np.log(exposure) - gammaln(counts + 1)).sum()
    found = htf.poisson_loss(THETA, counts, exposure=exposure)
    np.testing.assert_allclose(found, constant - likelihood, rtol=tolerance)


def test_loss_ignores_masked_bins_and_empty_bins_of_rate_zero():
    theta, counts = np.array([0.0, np.nan, -np.inf]), np.array([2.0, np.nan, 0.0])
    assert htf.poisson_loss(theta, counts, exposure=np.array([3.0, 0.0, 1.0])) == 3
