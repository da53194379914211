"""Each rule of the default's binning, on a sample that calls for it and on one that does not."""

import numpy as np
import pytest
from scipy import special, stats

import htf_jax as htf
from htf_jax._binning.checking import Samples
from htf_jax._binning.heaps import unheaping
from htf_jax._binning.noise import dispersion
from htf_jax._binning.scales import best_warp, shortened
from htf_jax._binning.sorting import even_levels, sort_samples
from htf_jax._binning.ties import find_ties

AGES = np.random.default_rng(0).normal(50, 12, 4000)
EVERY_THIRD = np.arange(4000) % 3 == 0


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def read(y):
    """The sorted sample, its ties, and the origin and scale of their units."""
    samples = Samples(y[None], np.zeros(1), np.array([[-np.inf, np.inf]]), np.zeros(1))
    sample, reading = sort_samples(samples, False, False)
    return (
        sample,
        find_ties(sample, reading.domain.support, True),
        reading.domain.origin,
        reading.domain.scale,
    )


@pytest.mark.parametrize(
    ("y", "step"),
    [
        (AGES, 0),
        (AGES.round(), 1),
        (np.arange(9) / 4, 0.25),
        (np.round(2.9 * np.round(AGES / 2.9)), 3),
    ],
)
def test_the_lattice(y, step):
    _, ties, _, scale = read(y)
    assert ties.step * scale == pytest.approx(step)


def test_edges_lie_halfway_between_lattice_points():
    np.testing.assert_allclose(htf.fit(AGES.round()).edges % 1, 0.5)


@pytest.mark.parametrize(
    ("y", "atoms"),
    [
        (AGES.round(), []),
        (np.where(np.arange(4000) < 100, 41.3, AGES), [41.3]),
        (np.where(np.arange(4000) < 10, 41.3, AGES), []),
        (AGES.clip(30, 75), [30, 75]),
        (np.where(EVERY_THIRD, AGES.round(-1), AGES), []),
    ],
)
def test_atoms(y, atoms):
    _, ties, origin, scale = read(y)
    assert sorted(origin + scale * ties.atoms[np.isfinite(ties.atoms)]) == pytest.approx(atoms)


def test_heaps_are_found_and_spread_back():
    assert read(AGES.round())[1].heaps.spacing == 0
    heaped = np.where(EVERY_THIRD, AGES.round(-1), AGES)
    sample, ties, origin, scale = read(heaped)
    assert ties.heaps.spacing * scale == pytest.approx(10)
    x = np.linspace(25.5, 74.5, 50)
    moved = unheaping(sample, ties.heaps, ties.step, ties.atoms, (x[None] - origin) / scale)
    before, truth = ((y < x[:, None]).sum(1) for y in (heaped, AGES))
    assert abs(before + moved - truth).max() < 0.2 * abs(before - truth).max()


def test_dispersion_needs_both_ties_and_roughness(rng):
    counts, flat = rng.poisson(50, (1, 2000)) * 1.0, np.ones((1, 2000))
    assert dispersion(4 * counts, flat, np.array([[9.0]])) == pytest.approx(4, rel=0.15)
    assert dispersion(4 * counts, flat, np.array([[1.0]])) == 1
    assert dispersion(counts, flat, np.array([[9.0]])) < 1.15


def test_a_few_full_bins_among_empty_ones_are_shape_and_not_dispersion():
    counts = np.zeros((1, 128))
    counts[0, 60:65] = 500, 3000, 1000, 1500, 4000
    assert dispersion(counts, np.ones((1, 128)), np.array([[3000.0]])) == 1


@pytest.mark.parametrize(
    "unwarp", [lambda z: z, np.exp, lambda z: -np.exp(z), np.sinh, special.expit]
)
def test_the_warp_makes_a_sample_normal(unwarp):
    z = 1.5 * stats.norm.ppf(even_levels(64))
    x = np.sort(unwarp(z))[None]
    warp = best_warp(x, x < np.inf, x[:, [0, -1]])
    assert np.corrcoef(warp.terms(x).sum(1), z)[0, 1] > 0.998


def test_only_a_gap_that_dwarfs_the_rest_is_shortened():
    points = np.arange(101.0)
    np.testing.assert_allclose(shortened(points**3), points**3 / 1e6)
    assert shortened(np.r_[points, 1e12])[-2] == pytest.approx(0.5, abs=0.03)


def test_bins_follow_the_density(rng):
    edges = htf.fit(np.r_[rng.uniform(0, 1, 9000), rng.uniform(1, 2, 1000)]).edges
    assert 1.5 < (edges < 1).sum() / (edges > 1).sum() < 3


def test_the_extremes_go_to_the_tails():
    density = htf.fit(AGES)
    assert density._record.binned.tails == pytest.approx([1 / 4001] * 2)
    assert density.sf(AGES.max()) == pytest.approx(1 / 4001, rel=1e-3)
    assert density.counts.sum() == pytest.approx(3998.5, abs=0.01)  # with the prior count


def test_the_prior_count_gives_two_points_a_fit_of_any_degree():
    assert htf.fit([0.0, 1.7, 1.7], k=2, tau=1.0).converged
