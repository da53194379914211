"""A joint density's answers describe one distribution: checked by quadrature and by sampling."""

import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import htf_jax as htf
from bench.planes import TUNED, cut, normals

PLANES = {name: TUNED[name] for name in ("bimodal", "banana", "funnel", "lognormal", "triangle")}
PLANES["slanted bound"] = cut(normals((1, 0, 0, 1, 1, 0.97)), (-2.2, None), (None, 2.2))
PLANES["box"] = cut(normals((1, 0, 0, 1, 1, 0.5)), (-1, 1), (0, 2))
each = pytest.mark.parametrize("name", [*PLANES, "table"])


@functools.cache
def fitted(name):
    rng = np.random.default_rng(0)
    if name == "table":
        return htf.fit_joint_counts(*np.histogram2d(*PLANES["bimodal"].sample(1500, rng).T, 24))
    return htf.fit_joint(*PLANES[name].sample(1500, rng).T, bounds=PLANES[name].bounds)


@functools.cache
def grid(name):
    """Edges that follow each marginal, the cells' middles, and their midpoint masses."""
    joint, far = fitted(name), np.geomspace(1e-9, 2e-3, 100)
    levels = np.r_[far, np.linspace(3e-3, 1 - 3e-3, 600), 1 - far[::-1]]
    edges = [joint.marginal(which).ppf(levels) for which in (0, 1)]
    edges = [np.unique(np.r_[e, np.linspace(e[70], e[-70], 300)]) for e in edges]
    x, y = ((e[1:] + e[:-1]) / 2 for e in edges)
    return edges, (x, y), joint.pdf(x[:, None], y) * np.outer(*map(np.diff, edges))


@each
def test_the_mass_is_one_and_the_marginals_and_moments_are_the_pdfs(name):
    joint, (edges, (x, y), mass) = fitted(name), grid(name)
    assert mass.sum() == pytest.approx(1, abs=2e-3)
    for which in (0, 1):
        found = np.diff(joint.marginal(which).cdf(edges[which]))
        assert abs(found - mass.sum(1 - which)).sum() / 2 < 3e-3
    points = np.stack(np.broadcast_arrays(x[:, None], y)).reshape(2, -1)
    cov = np.cov(points, aweights=mass.ravel(), bias=True)
    spread = np.sqrt(np.diag(cov))
    np.testing.assert_allclose((joint.mean() - points @ mass.ravel()) / spread, 0, atol=5e-3)
    np.testing.assert_allclose((joint.cov() - cov) / np.outer(spread, spread), 0, atol=0.03)


@each
def test_conditionals_are_slices_of_the_pdf(name):
    joint, (edges, middles, _) = fitted(name), grid(name)
    for which, given in enumerate("yx"):
        at, t = joint.marginal(1 - which).ppf([0.05, 0.5, 0.9]), middles[which][:, None]
        widths, found = np.diff(edges[which])[:, None], joint.conditional(**{given: at})
        heights = joint.pdf(*(t, at)[:: 1 - 2 * which])
        expected = heights / (heights * widths).sum(0)
        assert found.batch_shape == (3,)
        assert (abs(found.pdf(t) - expected) * widths).sum(0).max() / 2 < 5e-3


@each
def test_samples_agree_with_marginals_conditionals_and_levels(name):
    joint = fitted(name)
    x, y = joint.sample(0, 40_000)
    for which, drawn in enumerate((x, y)):
        assert stats.kstest(drawn, joint.marginal(which).cdf).pvalue > 1e-3
    assert stats.kstest(joint.conditional(x=x[:300]).cdf(y[:300]), "uniform").pvalue > 1e-3
    masses = np.array([0.1, 0.5, 0.95])
    inside = joint.pdf(x, y)[:, None] > joint.level(masses)
    np.testing.assert_allclose(inside.mean(0), masses, atol=0.012)
    ratio = joint.logpdf(x, y) - joint.marginal(0).logpdf(x) - joint.marginal(1).logpdf(y)
    assert joint.mutual_information() == pytest.approx(ratio.mean(), abs=0.015)


@pytest.mark.parametrize("correlation", [0, 0.6, -0.99, 0.999999])
def test_a_normal_law_has_its_closed_forms(correlation, rng):
    sample = normals((1, 5, -1, 2, 0.1, correlation)).sample(1900, rng)
    joint, cov = htf.fit_joint(*sample.T), np.cov(sample.T)
    information = -np.log1p(-(np.corrcoef(sample.T)[0, 1] ** 2)) / 2
    assert joint.mutual_information() == pytest.approx(information, abs=0.03)
    np.testing.assert_allclose(
        joint.cov() / np.outer([2, 0.1], [2, 0.1]), cov / np.outer([2, 0.1], [2, 0.1]), atol=0.04
    )
    assert len(joint.marginal(0).modes()) == len(joint.marginal(1).modes()) == 1
    for given, spread in ({"x": 6}, 0.1), ({"y": -1.05}, 2):
        expected = spread * np.sqrt(1 - correlation**2)
        assert joint.conditional(**given).std() == pytest.approx(expected, rel=0.08)


def test_special_points():
    joint, box = fitted("funnel"), fitted("box")
    far = np.array([-1e300, -1e6, 0, 1e6, 1e300])
    assert np.isfinite(joint.logpdf(far[:, None], far)).all()
    np.testing.assert_array_equal(
        box.pdf([1.01, 0, np.inf, np.nan], [1, -0.01, 1, 1]), [0, 0, 0, np.nan]
    )
    corners = np.array([[-1, 0], [-1, 2], [1, 0], [1, 2]])
    np.testing.assert_allclose(box.pdf(*corners.T), PLANES["box"].pdf(corners), rtol=0.3)
    assert box.marginal(1).bounds.tolist() == [0, 2]
    with pytest.raises(ValueError, match="outside the bounds"):
        box.conditional(x=3.0)
    with pytest.raises(ValueError, match="one of x and y"):
        box.conditional()
    with pytest.raises(ValueError, match="fit that variable alone"):
        htf.bootstrap(0, box.marginal(0))


def test_logpdf_and_sample_under_jit_and_grad():
    joint, step = fitted("banana"), 1e-6
    x, y = np.array([[-1.0, 0.3, 1.2, 9.0], [0.7, 0.0, 1.9, -30.0]])
    slopes = jax.vmap(jax.value_and_grad(lambda p, joint: joint.logpdf(*p)), (1, None))
    value, found = jax.jit(slopes)(jnp.array([x, y]), joint)
    np.testing.assert_allclose(value, joint.logpdf(x, y), rtol=1e-4, atol=1e-4)
    expected = [
        joint.logpdf(x + a, y + b) - joint.logpdf(x - a, y - b) for a, b in step * np.eye(2)
    ]
    np.testing.assert_allclose(found.T, np.divide(expected, 2 * step), rtol=5e-3, atol=5e-3)
    drawn = jax.jit(lambda key: joint.sample(key, (2, 50)))(jax.random.key(0))
    np.testing.assert_allclose(drawn, joint.sample(0, (2, 50)), atol=0.05)


@pytest.mark.parametrize("name", ["funnel", "table"])
def test_saving_and_pickling(name, tmp_path):
    (joint := fitted(name)).save(tmp_path / "joint")
    for other in htf.load(tmp_path / "joint"), pickle.loads(pickle.dumps(joint)):
        assert jax.tree.structure(other) == jax.tree.structure(joint)
        for a, b in zip(jax.tree.leaves(other), jax.tree.leaves(joint), strict=True):
            np.testing.assert_array_equal(a, b, strict=True)


def test_format_1_gives_the_answers_that_it_gave_when_it_was_saved():
    joint = htf.load(Path(__file__).with_name("format-1.npz"))
    expected = [-1.4639020105593747, -4.046902378692764, -60.81024943004152]
    np.testing.assert_allclose(joint.logpdf([0.5, 1, 30], [0, 2, -9]), expected, rtol=1e-12)
    assert "x='a'" in repr(joint)
