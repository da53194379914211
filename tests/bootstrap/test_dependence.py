"""Chains, clusters, weights and censoring: the smoothing, and the bands."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import htf_jax as htf
from bench.dependent import autoregressive, clustered, turnbull
from htf_jax._bootstrap import bootstrap as entry
from htf_jax._bootstrap import on_demand
from tests.runtime.quick_compile import quick_compile  # noqa: F401

X = np.linspace(-2, 2, 21)[:, None]


def coverage(densities, truth=None, x=X):
    band, truth = htf.bootstrap(0, densities, replicates=128).band(x), (truth or stats.norm).pdf(x)
    return ((band.lower <= truth) & (truth <= band.upper)).mean()


@pytest.mark.filterwarnings("ignore:.*effective size")
def test_bands_hold_for_a_chain_only_if_it_is_declared(rng):
    chains = autoregressive(rng, 24, 20000, 0.99)
    declared = htf.fit(chains, axis=1, correlated=True)
    assert coverage(declared) > 0.9 > coverage(htf.fit(chains, axis=1))
    # For the median's indicator, the integrated autocorrelation time is about 2·log 2/(1 − ρ).
    assert np.median(declared.effective_size) == pytest.approx(20000 / 139, rel=0.35)


def test_a_slow_chain_gives_one_mode_and_a_warning(rng):
    with pytest.warns(UserWarning, match="effective size is only"):
        densities = htf.fit(autoregressive(rng, 10, 20000, 0.999), axis=1, correlated=True)
    assert np.median([len(density.modes()) for density in densities]) == 1


def test_independent_data_lose_little(rng):
    y = rng.normal(size=(32, 2000))
    plain, declared = htf.fit(y, axis=1), htf.fit(y, axis=1, correlated=True)
    errors = [abs(d.pdf(X) - stats.norm.pdf(X)).mean() for d in (declared, plain)]
    widths = [
        np.diff(htf.bootstrap(0, d, replicates=64).band(X)[1:], axis=0).mean()
        for d in (declared, plain)
    ]
    assert errors[0] < 1.1 * errors[1] and widths[0] < 1.1 * widths[1]


def test_chains_that_disagree_are_worth_little(rng):
    with pytest.warns(UserWarning, match="effective size"):
        htf.fit(rng.normal([[0], [0], [2], [2]], size=(4, 1000)), axis=(0, 1), correlated=True)


def test_clusters(rng, tmp_path):
    y, labels = clustered(rng, 24, 100, 40, 0.7)
    densities = htf.fit(y, axis=1, clusters=labels)
    assert coverage(densities) > 0.9 > coverage(htf.fit(y, axis=1))
    order = rng.permutation(len(labels))
    renamed = htf.fit(y[0, order], clusters=[f"house {-i}" for i in labels[order]])
    np.testing.assert_allclose(renamed.pdf(X), densities[0].pdf(X))
    renamed.save(tmp_path / "fit")
    bands = (
        htf.bootstrap(0, d, replicates=32).band(X)
        for d in (htf.load(tmp_path / "fit"), densities[0])
    )
    np.testing.assert_allclose(*bands)


def test_bad_dependence(rng):
    y = rng.normal(size=100)
    for options, message in (
        ({"clusters": [1, 2]}, "clusters must have shape"),
        ({"clusters": np.zeros(100)}, "one cluster"),
        ({"clusters": [None, *range(99)]}, "1 missing"),
        ({"clusters": np.arange(100), "correlated": True}, "not both"),
    ):
        with pytest.raises(ValueError, match=message):
            htf.fit(y, **options)
    for options in ({"correlated": True}, {"clusters": np.arange(20) % 3}):
        with pytest.warns(UserWarning, match="too few"):
            htf.fit(y[:20], **options)


def test_weighted_clusters_under_jit(rng):
    (y,), labels = clustered(rng, 1, 100, 5, 0.5)
    y, weights = y.astype(np.float32), rng.uniform(1, 3, 500).astype(np.float32)

    def band(y, labels):
        density = htf.fit(y, clusters=labels, weights=weights)
        return htf.bootstrap(0, density, replicates=64).band(X), density.effective_size

    traced, eager = jax.jit(band)(y, labels), band(y, labels)
    np.testing.assert_allclose(traced[0], eager[0], atol=2e-3)
    assert traced[1] == pytest.approx(eager[1], rel=1e-4)


def test_importance_weights_get_honest_bands(rng):
    y = rng.normal(size=(24, 4000))
    assert coverage(htf.fit(y, axis=1, weights=np.exp(1.5 * y)), stats.norm(1.5), X + 1.5) > 0.9


def test_a_large_batch_gives_the_same_without_keeping_its_refits(rng, monkeypatch):
    densities = htf.fit(rng.normal(size=(2, 3, 100)), axis=2)
    kept = htf.bootstrap(0, densities, replicates=40)
    for module in (entry, on_demand):
        monkeypatch.setattr(module, "KEPT_SLOTS", 11_000)
    lazy = htf.bootstrap(0, densities, replicates=40)
    assert "on demand" in repr(lazy) and isinstance(lazy, htf.Replicates)
    for ask in (
        lambda r: r.band(simultaneous=True),
        lambda r: r.band(X[..., None], of="cdf")[1:],
        lambda r: r.interval(lambda d: d.mean() - d[0, 0].mean()),
        lambda r: r.densities.mean(),
        lambda r: r.failed,
    ):
        np.testing.assert_array_equal(ask(lazy), ask(kept))


def right_censored(rng, shape):
    life, end = rng.weibull(2, shape), rng.uniform(0, 2.5, shape)
    return np.minimum(life, end), np.where(life > end, np.inf, life)


def test_censored_batches_fail_alone_and_are_bootstrapped(rng, tmp_path):
    low, high = right_censored(rng, (400, 3))
    high[0, 1] = -1
    with pytest.warns(UserWarning, match="Rows 'b': In each pair"):
        found = htf.fit_censored(
            pd.DataFrame(low, columns=list("abc")),
            pd.DataFrame(high[:, ::-1], columns=list("cba")),
            bounds=(0, None),
        )
    alone, x = htf.fit_censored(low[:, 2], high[:, 2], bounds=(0, None)), np.linspace(0.3, 1.4, 12)
    np.testing.assert_allclose(found["c"].cdf(x), alone.cdf(x))
    alone.save(tmp_path / "fit")
    replicates = htf.bootstrap(0, htf.load(tmp_path / "fit"), replicates=200)
    assert replicates.failed == 0
    # Greenwood's limits for the Kaplan-Meier estimate.
    data = stats.CensoredData.right_censored(low[:, 2], np.isinf(high[:, 2]))
    limits, band = stats.ecdf(data).cdf.confidence_interval(), replicates.band(x, of="cdf")
    np.testing.assert_allclose(
        band[1:], [limits.low.evaluate(x), limits.high.evaluate(x)], atol=0.03
    )


def test_censored_weights_are_frequencies_in_shape(rng):
    low, high = right_censored(rng, 1500)
    weights, x = 1 + (4 * low).astype(int), np.linspace(0.2, 1.4, 13)
    data = stats.CensoredData.right_censored(
        *(np.repeat(y, weights) for y in (low, np.isinf(high)))
    )
    found = htf.fit_censored(low, high, weights=weights, bounds=(0, None))
    np.testing.assert_allclose(found.cdf(x), stats.ecdf(data).cdf.evaluate(x), atol=0.025)


def test_interval_censoring_matches_turnbull(rng):
    y, visits = rng.gamma(3, size=1000), np.cumsum(rng.integers(1, 4, (1000, 6)), 1) / 2
    low = np.where(visits < y[:, None], visits, 0).max(1)
    high, x = np.where(visits >= y[:, None], visits, np.inf).min(1), np.arange(1, 11) / 2
    found = htf.fit_censored(low, high, bounds=(0, None))
    np.testing.assert_allclose(found.cdf(x), turnbull(low, high, x), atol=0.03)
