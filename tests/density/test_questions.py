"""Regions, expectations, distances and summaries, against closed forms and fine grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import htf_jax as htf

RNG = np.random.default_rng(0)
Z = RNG.normal(size=2000)
ROWS = np.array(
    [Z, np.r_[Z[:1200] - 3, Z[1200:] / 2 + 2], RNG.gamma(2, size=2000), RNG.uniform(1, 2, 2000)]
)
GRID = np.linspace(-25, 40, 1_300_001)
METRICS = ("tv", "hellinger", "kl", "js", "wasserstein", "ks")


@pytest.fixture(scope="module")
def batch():
    return htf.fit(pd.DataFrame(ROWS.T, columns=["normal", "two", "gamma", "flat"]))


def ideal(truth, low, high):
    edges = np.linspace(low, high, 401)
    return htf.fit_counts(1e8 * np.diff(truth.cdf(edges)), edges)


def test_quantiles(batch):
    p = np.array([1e-200, 1e-12, 0.3, 0.9])[:, None]
    np.testing.assert_allclose(batch.sf(batch.isf(p)), p + np.zeros(4), rtol=1e-6)
    np.testing.assert_allclose(batch.cdf(batch.median()), 0.5)
    np.testing.assert_allclose(batch.interval(0.9), batch.ppf([[0.05], [0.95]]))
    assert batch["normal"].interval(1.0) == (-np.inf, np.inf)
    with pytest.raises(ValueError, match="level"):
        batch.interval(95)


def test_expect(batch):
    np.testing.assert_allclose(batch.expect(lambda x: x), batch.mean(), atol=1e-9)
    np.testing.assert_allclose(batch.expect(lambda x: (x - batch.mean()) ** 2), batch.var())
    np.testing.assert_allclose(batch.expect(lambda x: -batch.logpdf(x)), batch.entropy(), atol=1e-9)
    assert ideal(stats.norm, -7, 7).expect(np.cos) == pytest.approx(np.exp(-0.5), abs=1e-4)
    slope = jax.jit(jax.grad(lambda t: batch["two"].expect(lambda x: jnp.sin(t * x))))(0.0)
    assert slope == pytest.approx(batch["two"].mean(), abs=1e-5)


def test_hdi_of_known_shapes():
    np.testing.assert_allclose(ideal(stats.norm, -7, 7).hdi(0.95), [[-1.96], [1.96]], atol=2e-3)
    np.testing.assert_allclose(ideal(stats.expon, 0, 20).hdi(0.9), [[0], [np.log(10)]], atol=2e-3)
    flat = htf.fit_counts(np.full(50, 100), np.linspace(0, 1, 51), bounds=(0, 1))
    np.testing.assert_allclose(flat.hdi(0.5), [[0.25], [0.75]], atol=0.01)


@pytest.mark.parametrize("level", [0.3, 0.8, 0.95, 0.9999])
def test_hdi_has_its_mass_and_the_least_length(batch, level):
    lower, upper = batch.hdi(level)
    np.testing.assert_allclose(np.nansum(batch.cdf(upper) - batch.cdf(lower), 0), level, atol=1e-5)
    for density, length in zip(batch, np.nansum(upper - lower, 0), strict=True):
        mass = np.cumsum(np.sort(density.pdf(GRID))[::-1]) * 5e-5
        assert length == pytest.approx(5e-5 * np.searchsorted(mass / mass[-1], level), rel=5e-3)


def test_hdi_pads_a_batch_and_runs_under_jit(batch):
    lower, upper = batch.hdi(0.9)
    assert np.isfinite(lower).sum(0).tolist()[:3] == [1, 2, 1] and upper[0, 1] < lower[1, 1]
    traced = jax.jit(lambda d: d.hdi(0.9, max_pieces=2))(batch)
    np.testing.assert_allclose(traced, (lower, upper), atol=2e-3)
    assert np.isnan(jax.jit(lambda d: d.hdi(0.9, max_pieces=1))(batch).lower[0, 1])
    with pytest.raises(ValueError, match="2 pieces"):
        batch.hdi(0.9, max_pieces=1)


def by_quadrature(p, q):
    (a, b), gap = (d.pdf(GRID) for d in (p, q)), abs(p.cdf(GRID) - q.cdf(GRID))
    middle = (a + b) / 2 + 1e-300
    parts = abs(a - b) / 2, (a**0.5 - b**0.5) ** 2 / 2, a * (p.logpdf(GRID) - q.logpdf(GRID))
    js = (special.rel_entr(a, middle) + special.rel_entr(b, middle)) / 2
    tv, square, *others = (integrate.trapezoid(y, GRID) for y in (*parts, js, gap))
    return [tv, square**0.5, *others, gap.max()]


@pytest.mark.parametrize(("i", "j"), [(0, 1), (1, 0), (2, 0), (3, 2)])
def test_distances_match_quadrature(batch, i, j):
    found = [htf.distance(batch[i], batch[j], metric) for metric in METRICS]
    np.testing.assert_allclose(found, by_quadrature(batch[i], batch[j]), rtol=1e-3)


def test_distances_of_two_normals():
    p, q = ideal(stats.norm, -7, 7), ideal(stats.norm(1), -6, 8)
    tv = 2 * stats.norm.cdf(0.5) - 1
    wanted = {
        "tv": tv,
        "ks": tv,
        "kl": 0.5,
        "wasserstein": 1,
        "hellinger": (1 - np.exp(-1 / 8)) ** 0.5,
    }
    assert {m: htf.distance(p, q, m) for m in wanted} == pytest.approx(wanted, rel=2e-3)
    assert [htf.distance(p, p, m) for m in METRICS] == pytest.approx([0] * 6, abs=1e-7)
    assert htf.distance(p, htf.fit(abs(Z), bounds=(0, None)), "kl") == np.inf


def test_distances_broadcast_and_match_names(batch):
    assert htf.distance(batch, batch[["flat", "gamma", "two", "normal"]]).max() < 1e-12
    bare = htf.fit(ROWS, axis=1)
    table = htf.distance(bare[:, None], bare)
    np.testing.assert_allclose(table, table.T, atol=1e-12)
    assert table[0, 2] == pytest.approx(htf.distance(bare[0], bare[2]))
    with pytest.raises(ValueError, match="only one has 'gamma'"):
        htf.distance(batch[["two", "gamma"]], batch[["two", "flat"]])
    with pytest.raises(ValueError, match="metric"):
        htf.distance(batch, batch, "l2")


def test_distances_of_dates_in_two_units():
    days = np.datetime64("2025-03-01") + (10 * Z).astype(int)
    hours = days + (48 + RNG.integers(-12, 12, 2000)).astype("m8[h]")
    assert htf.distance(htf.fit(days), htf.fit(hours), "wasserstein") == pytest.approx(2, rel=0.05)
    with pytest.raises(TypeError, match="numbers"):
        htf.distance(htf.fit(days), htf.fit(Z))


def test_distances_under_jit_and_grad(batch):
    def moved(shift):
        domain = (record := batch["normal"]._record).domain
        own = record._replace(domain=domain._replace(origin=domain.origin + shift))
        return jnp.stack(
            [htf.distance(htf.Density(own, batch._labels), batch["two"], m) for m in METRICS]
        )

    with jax.enable_x64(True):
        slopes = (moved(0.3 + 1e-4) - moved(0.3 - 1e-4)) / 2e-4
        wanted = moved(0.3)
    np.testing.assert_allclose(jax.jit(moved)(0.3), wanted, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.jacrev(moved))(0.3), slopes, atol=0.01)


def test_atoms_and_the_summary():
    frame = pd.DataFrame({"rain": np.maximum(Z, 0), "age": np.r_[Z[1:], np.nan], "same": 1.0})
    with pytest.warns(UserWarning, match="same"):
        densities = htf.fit(frame)
    np.testing.assert_allclose(
        densities.atoms, [[[0, np.nan, np.nan]], [[(Z < 0).mean(), np.nan, np.nan]]], atol=1e-3
    )
    table = densities.summary()
    assert list(table.index) == ["rain", "age", "same"]
    assert list(table["status"]) == ["CONVERGED", "CONVERGED", "CONSTANT"]
    assert table.loc["age", ["n", "missing", "modes", "ties"]].tolist() == [1999, 1, 1, ""]
    np.testing.assert_array_equal(table["50%"], densities.median())
    assert table.loc["rain", "ties"].startswith("atoms={0: 5")
    assert len(densities["age"].summary()) == 1
    assert np.isnan([densities.expect(abs)[2], densities.hdi().lower[0, 2]]).all()
    assert np.isnan(htf.distance(densities, densities["age"])[2])
