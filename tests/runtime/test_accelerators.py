"""The paths that an accelerator takes, run on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import htf_jax as htf
from bench import stress
from bench.densities import STANDARD
from htf_jax._runtime import devices
from tests.reference import Case
from tests.runtime.quick_compile import quick_compile  # noqa: F401

Y = STANDARD["f1"].sample(2000, np.random.default_rng(0)).astype(np.float32)
COUNTS, EDGES = np.histogram(Y, 100)
LEVELS = np.linspace(0.01, 0.99, 50)


def everything(y):
    def theta(counts):
        return htf.solve(counts, 3.0, positions=np.arange(50.0) ** 2, precision="float32").theta

    density = htf.fit(y, bounds=(-20, None), precision="float32")
    band = htf.bootstrap(0, density, replicates=8).band()
    return band, density.ppf(0.3), jax.grad(lambda x: theta(x).sum())(y)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_float32_option_uses_no_64_bit_number(platform):
    program = jax.jit(everything).trace(abs(Y[:50])).lower(lowering_platforms=(platform,))
    assert not re.search(r"tensor<(\d+x)*f64>", program.as_text())


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("sweep", ["sequential", "parallel"])
def test_float32_keeps_its_weaker_promise(sweep, x64):
    taus = np.array([0.1, 10, 1000])
    with jax.enable_x64(x64):
        found = htf.solve(COUNTS, taus, sweep=sweep, precision="float32")
    assert found.converged.all() and found.theta.dtype == np.float32
    for tau, theta in zip(taus, found.theta, strict=True):
        case = Case(COUNTS, tau)
        assert case.distance(theta, case.optimum()) < 1e-2


def test_float32_certifies_no_wrong_fit_under_a_huge_tau(rng):
    counts, tau = stress.draw(stress.shapes(), 3, 2048, rng)
    stiff = (tau > 1e6 * counts.sum(1)) & ((counts > 0).sum(1) < 200)
    counts, tau = counts[stiff], tau[stiff]
    found, exact = (htf.solve(counts, tau, k=3, precision=p) for p in ("float32", "float64"))
    assert (both := found.converged & exact.converged).sum() > 10
    distance = abs(np.exp(found.theta[both]) - np.exp(exact.theta[both])).sum(1)
    assert (distance < 1e-2 * counts[both].sum(1)).all()


def test_a_fit_in_float32_is_close_to_the_usual_one(tmp_path):
    knotless = stats.lognorm(1).ppf((np.arange(len(Y)) + 0.5) / len(Y)).astype(np.float32)
    rows = np.array([Y, Y.round(1), np.maximum(Y, 0), knotless, 0 * Y])
    density = jax.jit(lambda y: htf.fit(y, axis=1, precision="float32"))(rows)
    assert density.converged.tolist() == [True, True, True, True, False]
    x = np.linspace(-3, 4, 50)[:, None] + 0.013
    np.testing.assert_allclose(density[:4].cdf(x), htf.fit(rows[:4], axis=1).cdf(x), atol=2e-3)
    density.save(tmp_path / "fit")
    assert jax.tree.structure(htf.load(tmp_path / "fit")) == jax.tree.structure(density)
    with pytest.raises(ValueError, match="precision"):
        htf.fit(Y, precision="float16")


def test_the_default_on_the_parallel_sweep_is_the_same():
    x = htf.fit(Y).ppf(LEVELS)
    np.testing.assert_allclose(htf.fit(Y, sweep="parallel").cdf(x), LEVELS, atol=1e-4)


def test_results_of_device_input_stay_on_the_device(monkeypatch):
    options = {"k": 0, "tau": 2.0}
    expected = htf.fit_counts(COUNTS, EDGES, **options).mean()
    monkeypatch.setattr(devices, "is_on_host", lambda array: False)
    density = htf.fit_counts(jnp.asarray(COUNTS), EDGES, **options)
    replicates = htf.bootstrap(0, density, replicates=8)
    answers = density.pdf(0.0), density.mean(), density.sample(0, 3), density.edges
    found = density, answers, replicates.band(), replicates.interval(lambda d: d.std())
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    assert density.mean() == pytest.approx(expected, abs=1e-4)
