"""A density's functions describe one distribution: checked by quadrature, and through JAX."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import htf_jax as htf

SAMPLES = {
    "two humps": lambda rng: htf.fit(np.r_[rng.normal(size=200), rng.normal(6, 0.5, 200)]),
    "heavy": lambda rng: htf.fit(rng.lognormal(0, 2, 300), bounds=(0, None)),
    "atom": lambda rng: htf.fit(np.maximum(rng.normal(size=300), 0)),
    "lattice": lambda rng: htf.fit(rng.poisson(3, 300)),
    "bounded": lambda rng: htf.fit(rng.beta(2, 1, 300), bounds=(0, 1)),
}


@functools.cache
def fitted(name):
    return SAMPLES[name](np.random.default_rng(0))


def quadrature(density):
    """Gauss-Legendre nodes and weights, on cells within which the density is smooth."""
    tails = 10.0 ** -np.arange(3, 25)
    breaks = density._points(density._record.curve.breaks)
    far = np.r_[density.ppf(tails), density.isf(tails)]
    cuts = np.unique(np.r_[breaks.clip(far.min(), far.max()), density.edges, far])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(cuts)[:, None] / 2
    return cuts, cuts[:-1, None] + half * (nodes + 1), half * weights


@pytest.mark.filterwarnings("ignore:A tail is so heavy")
@pytest.mark.parametrize("name", SAMPLES)
def test_quadrature(name):
    density = fitted(name)
    cuts, x, weights = quadrature(density)
    mass = weights * density(x)
    assert mass.sum() == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(density.cdf(cuts[1:]), np.cumsum(mass.sum(1)), atol=1e-9)
    mean = (mass * x).sum()
    assert density.mean() == pytest.approx(mean, rel=1e-8)
    variance = np.inf if name == "heavy" else (mass * (x - mean) ** 2).sum()
    assert density.var() == pytest.approx(variance, rel=1e-7)
    assert density.entropy() == pytest.approx(-(mass * density.logpdf(x)).sum(), abs=1e-8)
    levels = np.r_[1e-200, 1e-12, np.linspace(0.01, 0.99, 99)]
    np.testing.assert_allclose(density.cdf(density.ppf(levels)), levels, rtol=1e-7, atol=1e-15)
    assert stats.kstest(density.sample(1, 20000), density.cdf).pvalue > 1e-3


def test_tails_join_the_curve_and_hold_up_to_one_point():
    density = fitted("two humps")
    low, high = density.edges[[0, -1]]
    # A tail holds less where one point's mass would make it longer than the data's own.
    assert all(1 / 3 < 401 * mass < 1.01 for mass in (density.cdf(low), density.sf(high)))
    for end in (low, high):
        assert density.pdf(end - 1e-9) == pytest.approx(density.pdf(end + 1e-9), rel=1e-6)
    assert 0 < density.sf(high + 100) < 1e-17


def test_special_arguments():
    density = fitted("two humps")
    np.testing.assert_array_equal(
        density.ppf([0, 1, -0.1, np.nan]), [-np.inf, np.inf, np.nan, np.nan]
    )
    np.testing.assert_array_equal(density.pdf([-np.inf, np.inf, np.nan]), [0, 0, np.nan])
    np.testing.assert_array_equal(density.sf([-np.inf, np.inf, np.nan]), [1, 0, np.nan])
    np.testing.assert_allclose(density.modes(), [0, 6], atol=0.4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        density.k = 3


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ["two humps", "heavy", "bounded"])
def test_traced_queries_and_their_gradients(name, x64):
    density, levels = fitted(name), np.linspace(0.001, 0.999, 23)
    x = density.ppf(levels)
    with jax.enable_x64(x64):
        cdf, pdf = derivatives(density, jnp.asarray(x), "cdf")
        quantile, slope = derivatives(density, jnp.asarray(levels), "ppf")
        assert cdf.dtype == (jnp.float64 if x64 else jnp.float32)
    np.testing.assert_allclose(cdf, levels, atol=1e-5)
    np.testing.assert_allclose(pdf, density.pdf(x), rtol=1e-3)
    np.testing.assert_allclose(quantile, x, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(np.asarray(slope) * density.pdf(x), 1, rtol=1e-3)


@functools.partial(jax.jit, static_argnums=2)
def derivatives(density, x, method):
    return jax.vmap(jax.value_and_grad(getattr(density, method)))(x)


@jax.jit
@functools.partial(jax.grad, allow_int=True)
def gradient_in_the_density(density, x):
    draws = density.sample(0, 4).sum() + density.ppf(jnp.array([1e-30, 0.5, 1 - 1e-7])).sum()
    return (
        density.logpdf(x).sum() + density.cdf(x).sum() + draws + density.std() + density.entropy()
    )


@pytest.mark.parametrize("name", SAMPLES)
def test_gradients_are_finite_wherever_values_are(name):
    density = fitted(name)
    x = np.clip([-1e4, *density.edges[[0, 1, -1]], 1e4], *density.bounds)
    leaves = jax.tree.leaves(gradient_in_the_density(density, x))
    assert all(np.isfinite(leaf).all() for leaf in leaves if leaf.dtype != jax.dtypes.float0)


def test_a_density_is_a_pytree_that_does_not_retrace():
    rows = np.random.default_rng(1).normal([[0], [5], [9]], 1, (3, 100))
    batch, traces = htf.fit(rows, axis=1), []

    @jax.jit
    def median(density):
        traces.append(None)
        return density.ppf(0.5)

    one_by_one = [median(density) for density in batch]
    assert len(traces) == 1
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *batch)
    scanned = jax.lax.scan(lambda _, density: (None, median(density)), None, batch)[1]
    picked = jax.vmap(lambda i: batch[i].ppf(0.5))(jnp.arange(3))
    for found in (one_by_one, jax.vmap(median)(stacked), scanned, picked):
        np.testing.assert_allclose(found, batch.ppf(0.5), atol=1e-5)
    draws = jax.jit(lambda key: batch.sample(key, (7, 2)))(jax.random.key(3))
    np.testing.assert_allclose(draws, batch.sample(3, (7, 2)), atol=1e-3)
    assert draws.shape == (7, 2, 3)


def test_it_holds_no_copy_of_the_sample():
    density = htf.fit(np.random.default_rng(0).normal(size=1000))
    assert max(leaf.size for leaf in jax.tree.leaves(density)) < 1000


def test_scipys_calls_have_scipys_shapes():
    y = np.random.default_rng(0).normal(size=500)
    ours, theirs = htf.fit(y), stats.gaussian_kde(y)
    for x in (0.3, [0.1, 0.2], [[0.1, 0.2, 0.3]]):
        assert ours.evaluate(x).shape == theirs.evaluate(x).shape
    assert ours.integrate_box_1d(-1, np.inf) == pytest.approx(
        theirs.integrate_box_1d(-1, np.inf), abs=0.03
    )
    assert ours.resample(500).shape == theirs.resample(500).shape == ours.resample().shape
    np.testing.assert_array_equal(
        ours.resample(5, seed=1), ours.resample(5, np.random.default_rng(1))
    )
