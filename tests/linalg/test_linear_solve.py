"""Both forms of the shared linear solve against a dense one."""

import jax
import numpy as np
import pytest

from htf_jax._linalg.doubling import Doubling
from htf_jax._linalg.folding import Fold, Folded
from htf_jax._linalg.grid import differences, make_grid, spread
from htf_jax._linalg.recursions import Terms
from htf_jax._linalg.sweeps import Sweeps
from htf_jax._operators.differences import gaps_between
from htf_jax._runtime import xla
from tests.reference import difference_matrix

BINS, LANES = 37, 16
MIXED = np.arange(LANES, dtype=np.int32) % 4


@pytest.fixture(autouse=True)
def _wide():
    with jax.enable_x64(True):
        yield


def system(degrees):
    """Four lanes each: benign, with empty bins, with no knots at all, and with both."""
    rng, shape, kind = np.random.default_rng(0), (BINS, LANES), np.arange(LANES) // 4
    curvature = np.exp(rng.normal(size=shape)) * ((rng.random(shape) < 0.5) | (kind % 2 == 0))
    variance = np.exp(4 * rng.normal(size=shape) - 4) * (kind < 2)
    drift = rng.normal(size=shape) * (np.arange(BINS)[:, None] < BINS - 1 - degrees)
    positions = np.cumsum(rng.uniform(0.3, 2, shape), 0)
    return Terms(curvature, variance, rng.normal(size=shape), drift), positions


@pytest.mark.parametrize("form", [Sweeps, Doubling])
@pytest.mark.parametrize("mixed", [False, True], ids=["even-linear", "uneven-all-degrees"])
def test_solve_matches_a_dense_solve(form, mixed):
    degrees = MIXED if mixed else np.ones(LANES, int)
    terms, positions = system(degrees)

    def solve(terms, positions):
        layout = (gaps_between(positions.T).T, MIXED) if mixed else (None, None)
        return form(make_grid(degrees.max() + 1, (BINS, LANES), *layout), True).solve(terms)

    theta, dual = map(np.asarray, jax.jit(solve)(terms, positions))
    for lane, k in enumerate(degrees):
        matrix = difference_matrix(BINS, k + 1, positions[:, lane] if mixed else None)
        (w, s, g, b), rows = (table[:, lane] for table in terms), len(matrix)
        dense = np.block([[np.diag(w), matrix.T], [matrix, -np.diag(s[:rows])]])
        expected = np.linalg.solve(dense, np.r_[g, b[:rows]])
        for ours, theirs in (theta, expected[:BINS]), (dual[:rows], expected[BINS:]):
            np.testing.assert_allclose(ours[:, lane], theirs, atol=1e-8 * np.abs(theirs).max())


def test_differences_in_the_solvers_layout_match_the_matrix():
    terms, positions = system(MIXED)

    def both(table, positions):
        grid = make_grid(4, table.shape, gaps_between(positions.T).T, MIXED)
        return differences(grid, table), spread(grid, table)

    forward, backward = map(np.asarray, jax.jit(both)(terms.score, positions))
    for lane, k in enumerate(MIXED):
        matrix, column = difference_matrix(BINS, k + 1, positions[:, lane]), terms.score[:, lane]
        np.testing.assert_allclose(forward[:, lane], np.r_[matrix @ column, [0] * (k + 1)])
        np.testing.assert_allclose(backward[:, lane], column[: len(matrix)] @ matrix)


def test_a_tagged_sweep_may_leave_its_arguments_unused():
    """XLA aborts the process on such a call, unless `as_one_kernel` uses them on its behalf."""
    terms, _ = system(MIXED)

    def duals(terms, degrees, tag):
        linear = Sweeps(make_grid(4, (BINS, LANES), None, degrees), tag)
        return linear.solve(terms)[1]

    tagged, plain = (jax.jit(duals, static_argnums=2)(terms, MIXED, tag) for tag in (True, False))
    np.testing.assert_allclose(tagged, plain, atol=1e-10 * np.abs(plain).max())


@pytest.mark.parametrize("shape", [(), (1,), (3, 4)])
def test_a_kernel_may_have_an_argument_that_only_xla_finds_unused(shape):
    def work(table, idle):
        return xla.as_one_kernel(lambda: (table + 1, 0 * idle), BINS, True)

    table, zero = jax.jit(work)(np.arange(5.0), np.ones(shape, np.int32))
    np.testing.assert_array_equal(table, np.arange(1.0, 6))
    np.testing.assert_array_equal(zero, np.zeros(shape))


@pytest.mark.parametrize("bins", [BINS, BINS - 1])
def test_sweeping_from_both_ends_solves_the_same_system(bins):
    terms, positions = jax.tree.map(lambda x: x[:bins], system(MIXED))
    terms = terms._replace(drift=terms.drift * (np.arange(bins)[:, None] < bins - 1 - MIXED))
    gaps, fold, span = gaps_between(positions.T).T, Fold(bins, 3, MIXED), MIXED + 1
    mirrored = np.where(np.arange(2 * LANES) < LANES, 1, np.tile((-1) ** span, 2))

    @jax.jit
    def both(terms, gaps):
        whole = Sweeps(make_grid(4, gaps.shape, gaps, MIXED), cpu=False)
        gaps = fold.halves(gaps, 1, 1.0)
        folded = Folded(make_grid(4, gaps.shape, gaps, np.tile(MIXED, 2)), cpu=False)
        curvature, score = (fold.halves(x, 0, 0.0, shared=False) for x in terms[::2])
        variance, drift = (fold.halves(x, span, 0.0) for x in terms[1::2])
        done = folded.eliminate(Terms(curvature, variance, 0 * score, 0 * drift))
        theta, _ = folded.solution(folded.reload(done, score, mirrored * drift))
        found = fold.whole(theta, 0), folded.trace(curvature, variance)[:LANES]
        return found, (whole.solve(terms)[0], whole.trace(terms.curvature, terms.variance))

    for found, expected in zip(*both(terms, gaps), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)
