"""`fit` and `bootstrap` under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import htf_jax as htf
from tests.runtime.quick_compile import quick_compile  # noqa: F401

X = np.linspace(-1, 6, 29)


def test_the_default_under_jit_and_vmap_is_the_eager_one(rng):
    rows = rng.gamma(2, size=(8, 100)).astype(np.float32)
    rows[6, :9], rows[7] = -3.4e38, np.where(rows[7] < 5, rows[7].round(), 999)
    rows[1], rows[2, :50], rows[3, :30], rows[4], rows[5, 0] = rows[1].round(), 0, np.nan, 1, np.inf
    fit_each = jax.jit(jax.vmap(htf.fit))
    traced = fit_each(rows)
    with pytest.warns(UserWarning, match="2 of 8"):
        eager = htf.fit(rows, axis=1)
    np.testing.assert_array_equal(traced.status, eager.status)
    np.testing.assert_array_equal(traced.missing, eager.missing)
    np.testing.assert_allclose(traced.cdf(X[:, None]), eager.cdf(X[:, None]), atol=1e-4)
    assert traced._record.curve.tilt.dtype == jnp.float32
    rows[6, 9:] *= 1e-15  # float32 results cannot hold these beside the fill value
    assert fit_each(rows).status[6] == htf.Status.INFINITE


def test_the_papers_estimator_and_its_band_under_jit(rng):
    y = rng.gamma(2, size=100).astype(np.float32)

    def paper(y):
        return htf.fit(y, k=1, tau="aic-grid", bins="paper")

    def band(key, density):
        return htf.bootstrap(key, density, replicates=64).band(X, simultaneous=True)

    density, key = jax.jit(paper)(y), jax.random.key(0)
    np.testing.assert_allclose(density.pdf(X), paper(y).pdf(X), atol=1e-3)
    # Both bands come from one fit: a borderline knot can move the AIC weights that they draw from.
    np.testing.assert_allclose(jax.jit(band)(key, density), band(key, density), atol=1e-3)


def test_gradients_reach_samples_weights_and_tau(rng):
    point = rng.normal(size=80), rng.uniform(0.5, 2, 80), np.array(3.0)
    move = rng.normal(size=80), rng.normal(size=80), np.array(1.0)
    options = {"k": 1, "bins": np.linspace(-4, 4, 17), "bounds": (-4, 4), "binning": "linear"}

    def loss(y, weights, tau):
        density = htf.fit(y, weights=weights, tau=tau, **options)
        return density.logpdf(np.array([-0.3, 1.1])).sum() + density.ppf(0.7) + density.entropy()

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(loss, (0, 1, 2)))(*point)
        for i, step in enumerate(move):
            ends = [loss(*point[:i], point[i] + h * step, *point[i + 1 :]) for h in (-1e-5, 1e-5)]
            assert np.vdot(gradient[i], step) == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-3)


def test_the_defaults_gradient_moves_the_mean(rng):
    y = jnp.asarray(np.r_[rng.normal(size=99), np.nan])
    gradient = jax.jit(jax.grad(lambda y: htf.fit(y).mean()))(y)
    assert gradient[-1] == 0
    assert gradient.sum() == pytest.approx(1, abs=0.2)  # a shift of all moves it as far


def test_what_cannot_be_traced_says_so():
    with pytest.raises(ValueError, match="bins='data'"):
        jax.jit(lambda y: htf.fit(y, bins="data"))(X)


def test_constants_under_jit_are_fitted_at_once(rng):
    y = rng.normal(size=100)
    assert jax.jit(lambda x: htf.fit(y).pdf(x))(0.5) == pytest.approx(htf.fit(y).pdf(0.5), rel=1e-5)


def test_fit_and_bootstrap_lower_for_cuda_without_callbacks():
    def work(key, rows):
        return htf.bootstrap(key, htf.fit(rows, axis=1), replicates=8).band()

    traced = jax.jit(work).trace(jax.random.key(0), jnp.zeros((2, 50)))
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in program
    assert "callback" not in program
