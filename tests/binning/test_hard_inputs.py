"""Kinds of input that break density estimators, with 64-bit mode off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import htf_jax as htf


def assert_same_fit(one, other, atol=1e-4):
    levels = np.linspace(0.001, 0.999, 99)
    np.testing.assert_allclose(one.cdf(other.ppf(levels)), levels, atol=atol)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (np.full(40, 2.5), "constant"),
        ([4.2], "single point"),
        (4.2, "single point"),
        ([], "empty"),
        ([np.nan, None], "missing"),
        ([0.3, 0.1 + 0.2] * 5, "constant"),
        (np.r_[np.linspace(0, 1, 30), np.inf], "infinite values.*There are 1"),
        ([[1, 2, 3], [4, 5]], "Pad them with NaN"),
        (np.ones((5, 3)), "axis"),
    ],
)
def test_a_bad_sample_names_its_cause(sample, message):
    with pytest.raises(ValueError, match=message):
        htf.fit(sample)


def test_bad_rows_fail_alone(rng):
    rows = rng.normal(size=(4, 60))
    rows[0], rows[1, 0], rows[2] = 2.5, np.inf, np.nan
    with pytest.warns(UserWarning, match="3 of 4") as caught:
        batch = htf.fit(rows, axis=1)
    assert len(caught) == 1
    assert "Rows 0: The sample is constant" in str(caught[0].message)
    names = [htf.Status(code).name for code in batch.status]
    assert names == ["CONSTANT", "INFINITE", "NO_DATA", "CONVERGED"]
    assert np.isnan(batch.pdf(0.0)[:3]).all()
    assert batch.pdf(0.0)[3] == htf.fit(rows[3]).pdf(0.0)


@pytest.mark.parametrize(
    ("rows", "n", "missing"), [([[], []], [0, 0], [0, 0]), ([[1.0], [np.nan]], [1, 0], [0, 1])]
)
def test_rows_too_short_to_fit_are_counted_truly(rows, n, missing):
    with pytest.warns(match="Rows"):
        batch = htf.fit(np.array(rows), axis=1)
    assert (batch.n.tolist(), batch.missing.tolist()) == (n, missing)


@pytest.mark.parametrize("sample", [[-1.0, 3.0], [-1.0, 0.3, 3.0]])
def test_a_few_points_give_a_broad_density(sample):
    density, x = htf.fit(sample), np.linspace(-400, 400, 400_001)
    assert np.trapezoid(density.pdf(x), x) == pytest.approx(1, abs=2e-3)
    assert density.pdf(x).max() < 0.3
    assert density.pdf(1.0) > 0.03


def test_missing_values_are_left_out_and_counted(rng):
    y = rng.normal(size=200)
    holed = np.r_[y, np.full(900, np.nan)]
    for sample in (
        holed,
        np.ma.masked_array(np.nan_to_num(holed), np.isnan(holed)),
        [*y, *[None] * 900],
    ):
        density = htf.fit(sample)
        assert (density.n, density.missing) == (200, 900)
        assert "missing=900" in repr(density)
        assert_same_fit(density, htf.fit(y), 1e-9)
    with pytest.raises(ValueError, match="missing"):
        htf.fit(holed, nan_policy="raise")


@pytest.mark.parametrize(("sample", "dtype"), [(["1,5", "2,5"], "<U3"), ([1j, 2.0], "complex128")])
def test_text_and_complex_numbers_are_refused(sample, dtype):
    with pytest.raises(TypeError, match=dtype):
        htf.fit(sample)


def test_an_atom_keeps_its_mass_and_the_rest_is_kept():
    density = htf.fit(np.r_[np.zeros(90), np.linspace(1, 9, 10)])
    assert density.integrate_box_1d(-0.05, 0.05) == pytest.approx(0.9, abs=0.01)
    assert density.integrate_box_1d(0.5, 10) == pytest.approx(0.1, abs=0.015)


def test_an_inner_atom_does_not_flatten_the_rest(rng):
    density = htf.fit(np.r_[np.full(1000, 0.7), rng.normal(size=3000)])
    assert density.integrate_box_1d(0.695, 0.705) == pytest.approx(0.252, abs=0.005)
    x = np.array([-2, -1, 0, 0.6, 0.8, 2])
    np.testing.assert_allclose(density.pdf(x), 0.75 * stats.norm.pdf(x), rtol=0.15)


def test_a_few_recurring_values_are_all_atoms(rng):
    doses = np.array([0.1, 0.25, 0.7, 1.9, 3.3, 5, 8.5, 12, 20, 31, 50])
    y = rng.choice(doses, 1000)
    mass = htf.fit(y).integrate_box_1d(doses - 0.05, doses + 0.05)
    np.testing.assert_allclose(mass, (y == doses[:, None]).mean(1), atol=1e-3)


def test_ties_up_to_rounding_are_ties():
    assert_same_fit(
        htf.fit(np.r_[np.tile([0.3, 0.1 + 0.2], 20), 0, 1]), htf.fit(np.r_[np.full(40, 0.3), 0, 1])
    )


def test_integers_give_no_comb(rng):
    density = htf.fit(rng.poisson(6, 20000))
    assert density.pdf(7) < density.pdf(6.5) < density.pdf(6)
    values = np.arange(15)
    cells = density.integrate_box_1d(values - 0.5, values + 0.5)
    np.testing.assert_allclose(cells, stats.poisson.pmf(values, 6), atol=0.006)


@pytest.mark.parametrize(("every", "step", "whole"), [(3, 10, False), (2, 5, True), (2, 10, True)])
def test_heaps_are_spread(rng, every, step, whole):
    y = rng.normal(70, 12, 4000)
    y = y.round() if whole else y
    y[::every] = step * np.round(y[::every] / step)
    density, x = htf.fit(y), np.linspace(50, 90, 401)
    assert len(density.modes()) == 1
    np.testing.assert_allclose(density.pdf(x), stats.norm.pdf(x, 70, 12), rtol=0.15)
    assert len(htf.fit(y, heaping=False).modes()) > 3


def test_booleans():
    assert htf.fit(np.arange(30) % 3 == 0).cdf(0.5) == pytest.approx(2 / 3, abs=1e-9)


@pytest.mark.parametrize("outlier", [1e12, -1e12, 1e200])
def test_an_absurd_outlier_costs_the_bulk_nothing(outlier):
    density = htf.fit(np.r_[np.linspace(-1, 1, 200), outlier])
    np.testing.assert_allclose(density.cdf([-0.5, 0, 0.5]), [0.25, 0.5, 0.75], atol=0.02)


def test_clusters_far_apart_are_all_resolved(rng):
    centres = np.array([0, 1e7, 1e11])
    density = htf.fit(rng.normal(centres, 1, (600, 3)).ravel())
    np.testing.assert_allclose(
        density.integrate_box_1d(centres - 1, centres + 1), 0.683 / 3, atol=0.02
    )


def test_many_decades(rng):
    y = np.exp(rng.normal(0, 5, 1000))
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    np.testing.assert_allclose(htf.fit(y).cdf(np.quantile(y, levels)), levels, atol=0.03)


def test_a_large_offset(rng):
    y = (1.8e9 + rng.normal(0, 5, 500)) - 1.8e9
    shifted, centred, x = htf.fit(1.8e9 + y), htf.fit(y), np.arange(-12.0, 12)
    np.testing.assert_allclose(shifted.pdf(1.8e9 + x), centred.pdf(x), rtol=1e-4)
    assert shifted.ppf(0.3) == pytest.approx(1.8e9 + centred.ppf(0.3), abs=1e-4)


@pytest.mark.parametrize("start", [2**60, 2**60 + 3, -(2**62), 2**63 + 77])
def test_integers_beyond_float64(start):
    steps = np.arange(100)
    y = np.array([start + int(i) for i in steps])
    density, centred = htf.fit(y), htf.fit(steps)
    np.testing.assert_allclose(density.cdf(y), centred.cdf(steps), atol=1e-6)
    assert density.ppf(0.5) == pytest.approx(start + 49.5, rel=1e-15)


@pytest.mark.parametrize("unit", [1e-200, 1e200, -1.0, 2.54])
@pytest.mark.parametrize("decimals", [1, 12])
def test_any_unit(rng, unit, decimals):
    y = rng.gamma(3, size=700).round(decimals)
    x = np.linspace(-1, 14, 101) + 1e-3
    scaled, plain = htf.fit(unit * y), htf.fit(y)
    np.testing.assert_allclose(scaled.pdf(unit * x) * abs(unit), plain.pdf(x), rtol=2e-3, atol=1e-9)
    assert scaled.std() / abs(unit) == pytest.approx(plain.std(), rel=1e-4)


@pytest.mark.parametrize("sample", [[1, 1, 1, 2, 4.5], [*[-1] * 9, -0.7, -0.2, 0.1, *[0.5] * 14]])
def test_ties_at_the_ends_are_mirrored(sample):
    levels = np.linspace(0.01, 0.99, 50)
    mirrored = htf.fit(-np.array(sample)).sf(-htf.fit(sample).ppf(levels))
    np.testing.assert_allclose(mirrored, levels, atol=1e-4)


@pytest.mark.parametrize("dtype", ["datetime64[D]", "datetime64[ns]"])
def test_dates(dtype):
    days = (np.datetime64("2025-03-01") + np.arange(60)).astype(dtype)
    density = htf.fit(np.r_[days, np.array(["NaT"], dtype)])
    assert density.missing == 1
    assert density.cdf(np.datetime64("2025-03-30T12")) == pytest.approx(0.5, abs=1e-6)
    assert density.cdf("2025-03-16") == pytest.approx(15.5 / 60, abs=0.01)
    assert abs(density.ppf(0.5) - np.datetime64("2025-03-30T12")) < np.timedelta64(1, "m")
    assert density.std() / np.timedelta64(1, "D") == pytest.approx(17.3, rel=0.05)
    assert density.sample(0, 3).dtype.kind == "M"
    assert htf.fit(days, bounds=(np.datetime64("2025-03-01"), None)).cdf(days[0]) == 0


def test_durations(rng):
    seconds = rng.exponential(600, 300).astype(int)
    density = htf.fit(seconds.astype("timedelta64[s]"))
    assert density.cdf(np.timedelta64(10, "m")) == htf.fit(seconds).cdf(600)
    with pytest.raises(TypeError, match="datetime64"):
        density.cdf(np.datetime64("2025-01-01"))


@pytest.mark.parametrize(
    "sample",
    [
        np.int8([-120, -5, 0, 40, 120]),
        np.float16([-6e4, -3e4, 100, 5.9e4, 6e4]),
        np.linspace(1, 30, 50).astype(jnp.bfloat16),
        jnp.arange(20, dtype=jnp.bfloat16) ** 2,
    ],
)
def test_narrow_types(sample):
    assert_same_fit(htf.fit(sample), htf.fit(np.asarray(sample, np.float64)), 1e-9)


def test_float32_on_a_bound():
    y = np.float32([0.7, 0.8, 0.9])
    density = htf.fit(y, bounds=(0.7, 1))
    assert density.n == 3
    assert np.isfinite(density.logpdf(y)).all()
    assert htf.fit(y, bounds=(0.7, 1), bins=3, tau="aic").counts.sum() == 3


def test_data_outside_the_bounds():
    with pytest.raises(ValueError, match=r"bounds: 2, of which the worst is -0\.2"):
        htf.fit([-0.2, 0.5, 0.7, 1.1], bounds=(0, 1))
    with pytest.raises(ValueError, match="edges: 1"):
        htf.fit([0.2, 0.5, 1.7], bins=[0, 0.5, 1])
    with pytest.raises(ValueError, match="low < high"):
        htf.fit([0.2, 0.5], bounds=(1, 0))


def test_a_hard_edge(rng):
    density = htf.fit(rng.exponential(size=500), bounds=(0, None))
    assert density.cdf(0) == density.pdf(-1e-9) == density.ppf(0) == 0
    assert density.pdf(0) == pytest.approx(1, abs=0.15)


def test_a_far_bound_costs_no_resolution(rng):
    y = rng.normal(1e4, 1, 500)
    density = htf.fit(y, bounds=(0, None))
    assert_same_fit(density, htf.fit(y))
    assert np.isfinite(density.logpdf(0.0))
    assert density.logpdf(-1.0) == -np.inf


def test_zero_weights(rng):
    y = np.r_[rng.normal(size=100), 1e9, np.inf]
    assert_same_fit(htf.fit(y, weights=np.arange(102) < 100), htf.fit(y[:100]), 1e-9)
    for weights in (np.zeros(102), np.arange(102) == 0):
        with pytest.raises(ValueError, match="weights"):
            htf.fit(y, weights=weights)


@pytest.mark.parametrize(
    "weights", [[1, 2, -0.5], [1, np.nan, 1], [1, np.inf, 1], [1, 2], [[1, 2, 3]]]
)
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights"):
        htf.fit([1.0, 2.0, 4.0], weights=weights)


def test_weights_are_relative_and_never_wrap(rng):
    y = rng.normal(size=900)
    for weights in (np.ones(900, "u1"), np.full(900, 1e300), np.full(900, 1e-300)):
        assert_same_fit(htf.fit(y, weights=weights), htf.fit(y), 1e-9)


def test_smoothing_follows_the_effective_size(rng):
    y, weights = rng.normal(size=50), np.exp(-np.arange(50.0))
    density = htf.fit(y, weights=weights)
    assert np.isfinite(density.logpdf(y)).all()
    assert density.counts.sum() < 3
    assert density.df < 4


def test_weights_tilt_the_density(rng):
    y = rng.normal(size=20000)
    assert htf.fit(y, weights=np.exp(y / 2)).mean() == pytest.approx(0.5, abs=0.03)


def test_far_queries(rng):
    density = htf.fit(rng.uniform(size=300))
    assert np.isfinite(density.logpdf([-1e308, -1e4, 1e4, 1e308])).all()
    value, slope = jax.value_and_grad(density.logpdf)(1e4)
    assert np.isfinite(value)
    assert -np.inf < slope < 0


def test_values_do_not_depend_on_the_grid(rng):
    density, grid = htf.fit(rng.normal(0.04, 0.0025, 300)), np.linspace(-5, 5, 128)
    np.testing.assert_array_equal(density.logpdf(grid), [density.logpdf(x) for x in grid])


def test_over_two_to_the_24_points_in_a_bin():
    density = htf.fit(np.r_[np.zeros(2**24 + 9, np.float32), np.float32(1)], bins=4, k=0, tau=0.0)
    assert density.counts.tolist() == [2**24 + 9, 0, 0, 1]
    assert density.n == 2**24 + 10


def test_absurd_requests_are_refused():
    y = np.arange(50.0)
    with pytest.raises(ValueError, match="bins is 10,000,000,000, above its limit"):
        htf.fit(y, bins=10**10)
    with pytest.raises(ValueError, match="replicates is 1,000,000,000, above its limit"):
        htf.bootstrap(0, htf.fit(y), replicates=10**9)
    with pytest.raises(ValueError, match="batch size"):
        htf.fit(np.broadcast_to(y, (10**9, 50)), axis=1)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 4},
        {"tau": "bic"},
        {"tau": -1.0},
        {"bins": "many"},
        {"bins": 0},
        {"nan_policy": "x"},
        {"period": 0},
        {"axis": 2},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        htf.fit(np.arange(50.0), **options)


@pytest.mark.parametrize("jitter", [0.0, 1e-3])
def test_an_uneven_lattice_leaves_no_sliver_of_a_bin(rng, jitter):
    cells = np.round(10 * rng.normal(size=(40, 2000)))
    for density in htf.fit((cells / 10 + jitter * np.sin(cells)).astype(np.float32), axis=1):
        assert np.diff(density.edges[: density.bins + 1]).min() > 0.02


def test_bins_too_few_to_smooth_still_count_towards_the_tails():
    density = htf.fit(np.repeat([2.0, 3, 4], [5, 300, 1]))
    assert np.isinf(density._record.binned.tail_end).all()  # the sample is far from zero
