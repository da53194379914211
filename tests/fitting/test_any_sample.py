"""Properties of the default that hold for any finite sample."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import htf_jax as htf

quick = settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
LEVELS = np.linspace(0.005, 0.995, 45)
finite = st.floats(allow_nan=False, allow_infinity=False)


@st.composite
def ordinary_samples(draw):
    """Mixtures with heavy tails, rounding and atoms."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    size = draw(st.integers(2, 400))
    y = rng.standard_t(draw(st.sampled_from([1, 3, 50])), size) + 5 * rng.integers(0, 2, size)
    y = y.round(draw(st.sampled_from([0, 1, 14])))
    return np.where(rng.uniform(size=size) < draw(st.sampled_from([0, 0.4])), 1.0, y)


@quick
@given(
    st.one_of(
        st.lists(finite, max_size=40), st.lists(st.integers(-5, 5), max_size=60), ordinary_samples()
    )
)
def test_a_clear_error_or_a_distribution(sample):
    try:
        density = htf.fit(sample)
    except ValueError as error:
        if "cannot be told apart" in str(error):  # the manual's limit on an outlier
            assert np.diff(np.unique(sample) / 2).min() < 1e-312 * max(map(abs, sample))
            return
        assert "distinct values" in str(error)
        assert (
            len(sample) == 0 or max(sample) - min(sample) <= 1e-15 * max(map(abs, sample)) + 1e-300
        )
        return
    x = density.ppf(LEVELS)
    assert (x[1:] >= x[:-1]).all()
    assert np.isfinite(density.logpdf(np.array(sample, float))).all()
    points = np.sort(np.r_[x, sample, -np.inf, np.inf])
    cdf = density.cdf(points)
    assert (cdf[0], cdf[-1]) == (0, 1)
    assert (np.diff(cdf) >= -1e-15).all()
    np.testing.assert_allclose(cdf + density.sf(points), 1, atol=1e-12)
    # The inverse is exact to the spacing of floats, which may be wider than a bin.
    usable = np.isfinite(x)
    step = 4 * abs(np.spacing(x[usable] / 2)) * 2
    assert (density.cdf(x[usable] - step) <= LEVELS[usable] + 1e-9).all()
    assert (density.cdf(x[usable] + step) >= LEVELS[usable] - 1e-9).all()


@settings(quick, max_examples=30)
@given(ordinary_samples(), st.sampled_from([1e-6, 0.3, -1.0, -7e9]), st.floats(-50, 50))
def test_order_unit_and_neighbours_change_nothing(y, unit, shift):
    assume(np.ptp(y) > 0)
    density = htf.fit(y)
    x = density.ppf(LEVELS)
    rows = np.full((2, len(y) + 300), np.nan)
    rows[0, 300:], rows[1] = y[::-1], np.arange(len(y) + 300) ** 2
    np.testing.assert_allclose(htf.fit(rows, axis=1)[0].ppf(LEVELS), x, rtol=1e-9, atol=1e-9)
    # Zero may end a tail, so the sample is shifted only between places far from it.
    y, shift = y + 100 * np.ptp(y) - y.min(), shift * np.ptp(y)
    x, moved = htf.fit(y).ppf(LEVELS), htf.fit(unit * (y + shift))
    found = (moved.cdf if unit > 0 else moved.sf)(unit * (x + shift))
    assert found == pytest.approx(LEVELS, abs=1e-3)


@quick
@given(ordinary_samples(), st.integers(0, 2**31), st.sampled_from([0, 0.5, 2]))
def test_the_cdf_stays_near_the_weighted_samples(y, seed, spread):
    assume(np.ptp(y) > 0)
    weights = np.random.default_rng(seed).lognormal(0, spread, len(y))
    with warnings.catch_warnings(action="ignore"):  # of a small effective size
        density = htf.fit(y, weights=weights)
    x, shares = np.unique(y), weights / weights.sum()
    below, up_to = (y < x[:, None]) @ shares, (y <= x[:, None]) @ shares
    gap = np.maximum(below - density.cdf(x), density.cdf(x) - up_to).max()
    assert gap < 1.36 / np.sqrt(density.effective_size)  # Kolmogorov's 95% point


@settings(quick, max_examples=15)
@given(ordinary_samples(), st.integers(0, 2**31))
def test_reordering_and_relabelling_groups_changes_nothing(y, seed):
    assume(np.ptp(y) > 0)
    rng, labels = np.random.default_rng(seed), np.repeat(["a", "b"], len(y))
    frame = pd.DataFrame({"y": np.r_[y, 3 - y], "w": rng.uniform(1, 2, 2 * len(y)), "by": labels})
    first = htf.fit(frame["y"], weights=frame["w"], by=frame["by"])
    rows = [frame.sample(frac=1, random_state=rng) for _ in range(3)]
    second = htf.fit(rows[0]["y"], weights=rows[1]["w"], by=rows[2]["by"].map({"a": 9, "b": 2}))
    x = first.ppf(LEVELS[:, None])
    np.testing.assert_allclose(second.cdf(x[:, ::-1])[:, ::-1], first.cdf(x), atol=1e-3)
