"""Values far from the rest: codes from a survey's 99 to the largest float, and tiny p-values."""

import jax
import numpy as np
import pytest

import htf_jax as htf


def with_fill_values(code, rng):
    """Rows with one fill value or many: plain, rounded, and mostly zero."""
    plain = rng.normal(size=(4, 1000))
    zeros = [plain**2 * (rng.uniform(size=plain.shape) < share) for share in (0.3, 0.1)]
    y = np.tile(np.vstack([plain, plain.round(1), *zeros]), (2, 1))
    y[:16, :1], y[16:, :50] = code, code
    return y


@pytest.mark.parametrize("code", [-9999, -1e18, 9.97e36, -3.4e38, 1e300, -np.finfo(float).max])
def test_a_fill_value_of_any_size_leaves_the_rest_in_place(code, rng):
    y, x = with_fill_values(code, rng), np.array([-1.05, -0.35, 0.25, 0.55, 1.05, 2.05])[:, None]
    np.testing.assert_allclose(htf.fit(y, axis=1).cdf(x), (y < x[..., None]).mean(2), atol=0.04)


def test_an_outlier_that_drowns_the_rest_is_refused(rng):
    with pytest.raises(ValueError, match=r"cannot be told apart.*The largest is"):
        htf.fit(np.r_[1e-300 * rng.normal(size=500), 1e300])


@pytest.mark.parametrize("codes", [[-9], [99], [999], [-9999], [-99, 999_999]])
@pytest.mark.parametrize("answers", [2, 5, 7])
def test_a_code_for_missing_answers_leaves_the_others_their_shares(answers, codes, rng):
    rows = [rng.choice(answers, 3000, p=p) + 1.0 for p in rng.dirichlet([3] * answers, 6)]
    for row, share in zip(rows, [0.003, 0.03, 0.2] * 2, strict=True):
        missing = rng.uniform(size=len(row)) < share
        row[missing] = rng.choice(codes, missing.sum())
    densities, x = htf.fit(np.array(rows), axis=1), np.arange(answers + 1)[:, None] + 0.5
    np.testing.assert_allclose(densities.cdf(x), (rows < x[..., None]).mean(2), atol=0.02)
    np.testing.assert_allclose(densities.dispersion, 1)


@pytest.mark.parametrize("code", [1e20, -3.4e38])
def test_a_fill_value_may_be_most_of_a_sample(code, rng):
    y = np.r_[rng.normal(size=2000).round(1), [code] * 6000]
    assert htf.fit(y).cdf(0.55) == pytest.approx((y < 0.55).mean(), abs=0.01)


def test_a_cluster_that_both_scales_crush_still_gets_bins(rng):
    y = np.r_[rng.lognormal(0, 8, 3000), [-9999] * 150]
    x = np.quantile(y, np.linspace(0.1, 0.9, 9))
    np.testing.assert_allclose(htf.fit(y).cdf(x), np.linspace(0.1, 0.9, 9), atol=0.04)


@pytest.mark.parametrize("decades", [100, 323])
def test_p_values_may_reach_the_least_float(decades, rng):
    y, x = np.r_[rng.uniform(size=3000), 10 ** -rng.uniform(0, decades, 300)], np.arange(1, 10) / 10
    density, expected = htf.fit(y, bounds=(0, 1)), (y < x[:, None]).mean(1)
    np.testing.assert_allclose(density.cdf(x), expected, atol=0.03)
    np.testing.assert_allclose(jax.jit(density.cdf)(x), expected, atol=0.03)
