"""NumPyro, scikit-learn and Matplotlib, against the real libraries."""

import subprocess
import sys

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import htf_jax as htf
from htf_jax.numpyro import DensityDistribution
from htf_jax.sklearn import TrendFilterDensity

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
Y = RNG.gamma(3, size=(300, 2))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_core_imports_no_optional_library():
    optional = "matplotlib", "numpyro", "pandas", "polars", "sklearn", "tqdm"
    code = f"import sys, htf_jax; assert not set({optional}) & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("bounds", "inside"),
    [(None, [1, 1, 1]), ((0, None), [0, 1, 1]), ((None, 30), [1, 1, 0]), ((0, 30), [0, 1, 0])],
)
def test_numpyro_support(bounds, inside):
    distribution = DensityDistribution(htf.fit(Y[:, 0], bounds=bounds))
    check = jax.jit(lambda d, x: d.support(x))
    assert check(distribution, np.array([-1.0, 1, 40])).tolist() == inside


def test_nuts_with_a_fitted_prior_and_likelihood_matches_quadrature():
    prior, noise = htf.fit(Y[:, 0], bounds=(0, None)), htf.fit(RNG.normal(size=300))
    seen = np.array([1.5, 2.0, 0.4])

    def model():
        level = numpyro.sample("level", DensityDistribution(prior))
        with numpyro.plate("data", 3):
            numpyro.sample("error", DensityDistribution(noise), obs=seen - level)

    chain = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    chain.run(jax.random.key(0))
    grid = np.linspace(0, 8, 2001)
    posterior = prior.pdf(grid) * noise.pdf(seen - grid[:, None]).prod(1)
    assert chain.get_samples()["level"].mean() == pytest.approx(
        np.average(grid, weights=posterior), abs=0.07
    )
    assert DensityDistribution(htf.fit(Y, axis=0)).sample(jax.random.key(0), (5,)).shape == (5, 2)


def test_the_estimator_stands_in_for_kernel_density():
    ours, theirs = TrendFilterDensity().fit(Y[:200]), KernelDensity(bandwidth="scott").fit(Y[:200])
    assert ours.score(Y[200:]) > theirs.score(Y[200:])
    assert ours.sample(7, random_state=0).shape == theirs.sample(7).shape
    alone = sum(htf.fit(column[:200]).logpdf(column) for column in Y.T)
    np.testing.assert_allclose(ours.score_samples(Y), alone)
    with pytest.raises(ValueError, match="Feature 1.*constant"):
        clone(ours).fit(Y * [1, 0])


def test_pipelines_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), TrendFilterDensity(k=1))
    search = GridSearchCV(pipeline, {"trendfilterdensity__tau": [1e-3, 100.0]}, cv=2).fit(Y)
    assert search.best_params_ == {"trendfilterdensity__tau": 100.0}


def test_a_plot_takes_and_returns_axes():
    density, ax = htf.fit(Y[:, 0]), plt.subplots()[1]
    band = htf.bootstrap(0, density, replicates=64).band()
    assert density.plot(ax, band=band, color="red") is ax
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, density.pdf(x))
    assert (len(ax.collections), ax.get_xscale(), ax.lines[0].get_color()) == (2, "linear", "red")


def test_heavy_tails_and_atoms_stay_readable():
    axes = plt.subplots(3)[1]
    assert htf.fit(RNG.lognormal(0, 3, 300)).plot(axes[0]).get_xscale() == "log"
    assert np.ptp(htf.fit(np.r_[RNG.normal(size=300), 1e9]).plot(axes[1]).get_xlim()) < 20
    assert htf.fit(np.maximum(RNG.normal(size=300), 0)).plot(axes[2]).get_ylim()[1] < 1
    assert axes[2].texts[0].get_text().endswith("%")


def test_small_multiples_dates_and_paths():
    with pytest.warns(UserWarning, match="flat"):
        axes = htf.fit(pd.DataFrame({"a": Y[:, 0], "b": Y[:, 1], "flat": 0})).plot()
    assert [ax.get_title() for ax in axes] == ["a", "b", "flat"]
    ax = htf.fit(np.datetime64("2025-03-01") + np.arange(60)).plot(plt.subplots()[1])
    ax.figure.canvas.draw()
    assert "2025" in ax.xaxis.get_offset_text().get_text()
    path = htf.solve_path(np.histogram(Y, 120)[0])
    assert path.plot(plt.subplots()[1]).lines[1].get_xdata()[0] == path.tau[path.best]
