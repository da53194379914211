"""Every way of batching gives each row its own answer, on the same tiled path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import htf_jax as htf
from htf_jax._runtime import threads
from htf_jax._runtime.packing import Packed
from htf_jax._runtime.rows import map_rows
from htf_jax._runtime.tiles import Job
from tests.reference import Case

LANES = 4


def kernel(tile, settings, platform):
    """Scaled running sums, and the width of the tile that made them."""
    values, scale = tile
    sums = jnp.cumsum(values, -1) * scale[:, None]
    return sums, jnp.full(len(sums), len(sums), jnp.int32)


def batched(values, scale):
    return map_rows(Job(kernel, None, values.shape[-1], LANES), (values, scale), scale.ndim)


WAYS = {
    "eager": batched,
    "jit": jax.jit(batched),
    "vmap": jax.vmap(batched),
    "vmap(vmap)": jax.vmap(jax.vmap(batched)),
    "jit(vmap(vmap))": jax.jit(jax.vmap(jax.vmap(batched))),
    "vmap(jit(vmap))": jax.vmap(jax.jit(jax.vmap(batched))),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("batch", [(1, 1), (2, 4), (3, 5), (0, 2)])
def test_rows_are_solved_in_tiles(way, batch):
    rng = np.random.default_rng(0)
    values, scale = rng.random((*batch, 3), np.float32), rng.random(batch, np.float32)
    sums, widths = WAYS[way](values, scale)
    np.testing.assert_allclose(sums, values.cumsum(-1) * scale[..., None], rtol=1e-6)
    assert np.all(widths == min(scale.size, LANES))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_shared_arguments_broadcast(wrap):
    values, scale = np.arange(15, dtype="f4").reshape(3, 5), np.arange(3, dtype="f4")
    outer = jax.vmap(jax.vmap(batched, (None, 0)), (1, None))
    np.testing.assert_array_equal(
        wrap(outer)(values, scale)[0], values.T.cumsum(1)[:, None] * scale[:, None]
    )


@pytest.mark.parametrize("cores", [1, 2, 3, 16])
@pytest.mark.parametrize("size", [64, 65, 128, 131, 257, 1030])
def test_runs_of_tiles_keep_every_row_in_its_place(cores, size, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    values = np.random.default_rng(0).random((size, 3), np.float32)
    sums, widths = batched(values, values[:1, 0])
    np.testing.assert_allclose(sums, values.cumsum(-1) * values[0, 0], rtol=1e-6)
    assert np.all(widths == LANES)


def test_a_large_batch_matches_its_parts():
    counts = np.random.default_rng(0).poisson(np.linspace(2, 30, 20), (4200, 20)).astype("f4")
    counts[-2, 0] = -1
    whole, part = htf.solve(counts, 3.0), htf.solve(counts[-64:], 3.0)
    assert whole.converged.sum() == len(counts) - 1
    np.testing.assert_array_equal(whole.status[-64:], part.status)
    np.testing.assert_allclose(whole.theta[-64:], part.theta, atol=1e-5)


def test_solve_under_nested_vmap_matches_the_batch_and_cvxpy():
    counts = np.random.default_rng(0).poisson(np.linspace(2, 30, 20), (175, 20)).astype("f4")
    counts[3, 0] = -1
    taus = np.array([0.5, 3, 20], "f4")
    nested = jax.jit(jax.vmap(jax.vmap(htf.solve, (0, None)), (None, 0)))(counts, taus)
    built_in = htf.solve(counts, taus[:, None])
    np.testing.assert_array_equal(nested.status, built_in.status)
    np.testing.assert_allclose(nested.theta, built_in.theta, atol=1e-5)
    assert nested.converged.sum() == 522
    expected = np.exp(Case(counts[-1], 20.0).optimum())
    assert np.abs(np.exp(nested.theta[-1, -1]) - expected).sum() < 1e-4 * counts[-1].sum()


def test_packed_rows_come_back_whole():
    rows = {"own": np.arange(24.0).reshape(2, 3, 4), "shared": np.array([[2**20]]), "none": None}
    found = Packed.of(rows, (2, 3), "float32").unpacked()
    np.testing.assert_array_equal(found["own"], rows["own"].reshape(6, 4))
    assert found["shared"].tolist() == [2**20] * 6 and found["shared"].dtype == np.int32
