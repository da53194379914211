"""Periodic, censored and streamed data."""

import pickle

import numpy as np
import pytest
from scipy import stats

import htf_jax as htf


@pytest.mark.parametrize("step", [1e-9, 10])
def test_periodic_data_is_continuous_across_the_seam(step):
    angles = np.degrees(np.random.default_rng(0).vonmises(0.3, 2, 4000))
    density = htf.fit(step * np.round(angles / step), period=360)
    x = np.linspace(0, 360, 73) + 1e-3
    truth = stats.vonmises.pdf(np.radians(x), 2, loc=0.3) * np.pi / 180
    np.testing.assert_allclose(density.pdf(x), truth, atol=0.08 * truth.max())
    assert density.pdf(1e-6) == pytest.approx(density.pdf(360 - 1e-6), rel=0.02)
    np.testing.assert_allclose(density.pdf(x - 720), density.pdf(x), rtol=1e-9)
    assert density.cdf([0, 360]).tolist() == [0, 1]
    many = np.degrees(np.random.default_rng(0).vonmises(0.3, 2, (40, 4000)))
    batch = htf.fit(step * np.round(many / step), period=360, axis=1)
    assert np.mean([len(own.modes()) == 1 for own in batch]) >= 0.95  # the seam makes no mode
    band = htf.bootstrap(0, density, replicates=64).band(x)
    assert ((band.lower <= truth) & (truth <= band.upper)).mean() > 0.8


def test_a_period_starts_at_the_lower_bound():
    angles = np.random.default_rng(1).vonmises(0, 4, 300)
    density = htf.fit(angles % (2 * np.pi), period=2 * np.pi, bounds=(-np.pi, None))
    assert density.ppf(0.5) == pytest.approx(0, abs=0.1)
    hours = htf.fit_counts(
        50 * np.exp(np.sin(np.arange(24) * np.pi / 12)), np.arange(25), periodic=True
    )
    assert hours.pdf(1e-9) == pytest.approx(hours.pdf(24 - 1e-9), rel=0.02)


def test_right_censoring_matches_kaplan_meier():
    rng = np.random.default_rng(0)
    life, end = rng.weibull(2, 1500), rng.uniform(0, 1.6, 1500)
    seen, x = np.minimum(life, end), np.linspace(0.1, 1.3, 13)
    density = htf.fit_censored(seen, np.where(life > end, np.inf, life), bounds=(0, None))
    estimate = stats.ecdf(stats.CensoredData.right_censored(seen, life > end))
    np.testing.assert_allclose(density.sf(x), estimate.sf.evaluate(x), atol=0.03)


def test_interval_and_left_censoring_recover_the_truth():
    rng = np.random.default_rng(1)
    y, shift = rng.normal(size=1500), rng.uniform(0, 2, 1500)
    low = 2 * np.floor((y - shift) / 2) + shift
    density = htf.fit_censored(np.where(y < shift - 2, np.nan, low), np.maximum(low + 2, shift - 2))
    x = np.linspace(-1, 2, 13)
    np.testing.assert_allclose(density.cdf(x), stats.norm.cdf(x), atol=0.035)


@pytest.mark.parametrize(
    ("low", "high", "message"),
    [
        ([1, 2], [0, 3], "low must be below"),
        ([1, 2], [3], "one length"),
        ([1, 2], [np.inf] * 2, "share a point"),
    ],
)
def test_bad_intervals(low, high, message):
    with pytest.raises(ValueError, match=message):
        htf.fit_censored(low, high)


def test_histograms_add_exactly():
    y = np.r_[np.random.default_rng(0).normal(size=300_000), np.nan, np.inf, -3, 3]
    parts = [htf.Histogram(100, (-3, 3)).update(chunk) for chunk in np.array_split(y, 2)]
    total = sum(pickle.loads(pickle.dumps(parts)))
    np.testing.assert_array_equal(total.counts, np.histogram(y, 100, (-3, 3))[0])
    assert (total.below, total.above, total.missing) == ((y < -3).sum(), (y > 3).sum(), 1)
    assert parts[0].counts.sum() < total.counts.sum()
    with pytest.warns(UserWarning, match=f"{total.below} values fell below"):
        assert total.fit().pdf(0.0) == pytest.approx(0.4, abs=0.005)
    with pytest.raises(ValueError, match="same edges"):
        total + htf.Histogram(100, (-3, 4))


def test_a_histogram_of_dates():
    edges = np.datetime64("2025-01-01") + np.arange(0, 100, 10)
    hours = np.datetime64("2025-01-01T00") + np.arange(24 * 90)
    histogram = htf.Histogram(edges).update(hours)
    assert histogram.counts.tolist() == [240] * 9
    assert histogram.fit().cdf(np.datetime64("2025-02-15")) == pytest.approx(0.5, abs=1e-6)
