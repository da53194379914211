"""The rough fits against exact ones, and each rule of the default's averaging."""

import jax
import numpy as np
import pytest

import htf_jax as htf
from bench import ablation
from bench.densities import FURTHER, STANDARD
from htf_jax._binning.binned import plain_histogram
from htf_jax._density.record import Candidates, Smoothing
from htf_jax._selection.candidates import Smoother
from htf_jax._selection.ladder import noise_ladder
from htf_jax._selection.relaxation import relaxation, window_sums
from htf_jax._selection.rough import fit_roughly
from tests.reference import Case, polynomial_fit

BINS = 128
COUNTS = np.random.default_rng(0).poisson(300 * np.exp(-abs(np.linspace(-3, 2, BINS)))) * 1.0
DEGREE, TAU = np.array([[0, 1, 2, 2]]), np.array([[30.0, 300.0, 3000.0, 1e9]])


def smoother(counts):
    edges, support = np.arange(BINS + 1.0)[None], np.array([[0.0, BINS]])
    return Smoother(plain_histogram(edges, counts[None], np.array([BINS]), support), Smoothing())


@pytest.mark.parametrize("unit", [1.0, 1e-20, 1e25])
def test_rough_fits_are_near_the_optimum_and_know_their_deviance(unit):
    candidates = Candidates(DEGREE, 0 * DEGREE, unit * TAU, 1.0 + 0 * TAU)
    weights = np.ones((1, 4, BINS - 1), np.float32)
    fits, df = fit_roughly(smoother(unit * COUNTS), candidates, weights, 1e-5 * unit)
    for i, (k, tau) in enumerate(zip(DEGREE[0], TAU[0], strict=True)):
        case, theta = Case(COUNTS, tau, k), fits.log_counts[0, i, :BINS] - np.log(unit)
        best = case.optimum() if tau < 1e9 else polynomial_fit(COUNTS, k)
        assert case.distance(theta, best) < 1e-3
        rate = np.exp(theta.astype(float))
        deviance = (COUNTS * np.log(COUNTS / rate) - COUNTS + rate).sum()
        assert fits.half_deviance[0, i] / unit == pytest.approx(deviance, rel=1e-3)
    steps = (abs(np.diff(Case(COUNTS, 30.0, 0).optimum())) > 1e-6).sum()
    assert df[0, 0] == pytest.approx(steps + 1, rel=0.05)
    assert df[0, 3] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("k", [0, 1, 2])
def test_noise_makes_few_knots_at_the_top_of_the_ladder_and_many_at_its_foot(k, rng):
    counts = rng.poisson(40, (32, BINS))
    tau = noise_ladder(np.array(k), np.array(40.0 * BINS), np.array(BINS), np.array([0, 1]))
    top, foot = htf.solve(counts[:, None], tau, k=k).knots.sum(-1).T
    assert np.median(top) == 0 and np.median(foot) >= 4


@pytest.mark.parametrize("radius", [0, 1, 4, 7])
def test_window_sums_keep_small_entries_beside_huge_ones(radius, rng):
    table = (10 ** rng.uniform(-12, 12, 40)).astype(np.float32)
    expected = np.convolve(table.astype(float), np.ones(2 * radius + 1), "same")
    np.testing.assert_allclose(window_sums(table, np.int32(radius), 7), expected, rtol=1e-6)


def test_the_penalty_is_relaxed_only_where_the_pilot_bends():
    bends = np.zeros((1, 1, BINS + 2))
    bends[..., 40] = 1
    with jax.enable_x64(True):
        found = relaxation(
            bends, np.ones((1, 2, BINS + 2)), np.array([[BINS]]), 1, np.array([[1, 0]])
        )
    weights = np.asarray(found)[0, 0]
    assert weights.argmin() == 40 and weights[40] < 0.1
    np.testing.assert_allclose(weights[np.r_[:30, 50:BINS]], 6**0.8)


@pytest.mark.parametrize(
    ("rule", "name", "n"),
    [
        ("The warped scale", "lognormal", 2000),
        ("Steps, k = 0", "steps", 2000),
        ("Corners, k = 1", "laplace", 2000),
        ("The relaxed penalty", "f2", 2000),
        ("Averaging", "exponential", 10),
        ("The charge for corners", "normal", 200),
        ("The charge for steps", "triangle", 200),
        ("The charge for the first knots", "uniform", 2000),
        ("The stiff top rung", "uniform", 2000),
    ],
)
def test_each_rule_helps_where_it_is_meant_to(rule, name, n):
    (cases,) = ablation.draw({name: ((STANDARD | FURTHER)[name], lambda y, _: y)}, (n,), 0, 64)
    with ablation.changed(ablation.RULES[rule]):
        without = ablation.errors(cases)[0, 0]
    assert ablation.errors(cases)[0, 0] < without


def test_the_ablation_names_what_exists():
    names = {*ablation.CONSTANTS.split(), *(n for rule in ablation.RULES.values() for n in rule)}
    assert all(map(ablation.owners, names))


@pytest.mark.parametrize("n", [1e4, 1e8, 1e12])
def test_exact_counts_of_any_size_are_reproduced(n):
    truth, edges = STANDARD["bimodal"], np.linspace(-4, 4, 257)
    density = htf.fit_counts(n * np.diff(truth.cdf(edges)), edges)
    error = abs(density.cdf(edges) - truth.cdf(edges)).max()
    assert error < max(0.5 / np.sqrt(n), 2e-5)  # the cdf's standard error, or float32's


def test_a_column_does_not_depend_on_its_neighbours(rng):
    rows = rng.gamma(3, size=(150, 1500))
    rows[1::5], rows[2::5, :900], rows[3::5, :500] = rows[1::5].round(1), np.nan, 0
    rows[4, ::3], rows[9] = rows[4, ::3].round(), 1
    with pytest.warns(UserWarning, match="1 of 150"):
        batch = htf.fit(rows, axis=1)
    for i in (0, 1, 2, 3, 4, 149):
        pairs = zip(jax.tree.leaves(batch[i]), jax.tree.leaves(htf.fit(rows[i])), strict=True)
        assert all(np.array_equal(*pair) for pair in pairs)
