"""Each row-by-row operation agrees with NumPy's own, in both namespaces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from htf_jax import _rowwise as rowwise

RNG = np.random.default_rng(0)
TABLE = np.sort(RNG.integers(0, 40, (5, 21))).astype(np.float32)
POINTS = RNG.integers(-8, 170, (5, 30)).astype(np.float32) / 4


@pytest.fixture(params=["numpy", "jax"])
def run(request):
    return (lambda function: function) if request.param == "numpy" else jax.jit


def test_search_with_ties_and_missing_values(run):
    table = np.where(np.arange(21) > [[20], [3], [15], [-1], [16]], np.nan, TABLE)
    expected = (table[:, None] < POINTS[..., None]).sum(2)
    np.testing.assert_array_equal(run(rowwise.search)(table, POINTS), expected)


def test_interpolate(run):
    expected = [np.interp(x, knots, knots**2) for x, knots in zip(POINTS, TABLE, strict=True)]
    np.testing.assert_allclose(run(rowwise.interpolate)(POINTS, TABLE, TABLE**2), expected, 1e-6)


def test_take_add_up_and_first_least(run):
    index = RNG.integers(0, 21, POINTS.shape)
    np.testing.assert_array_equal(
        run(rowwise.take)(TABLE, index), np.take_along_axis(TABLE, index, 1)
    )
    expected = ((index[..., None] == np.arange(21)) * POINTS[..., None]).sum(1)
    np.testing.assert_allclose(run(lambda *x: rowwise.add_up(*x, 21))(index, POINTS), expected)
    np.testing.assert_array_equal(run(rowwise.first_least)(-TABLE)[:, 0], TABLE.argmax(1))


@pytest.mark.parametrize("flags", [[0] * 5, [1] * 5, [0, 1, 1, 0, 1]])
def test_only_where(run, flags):
    def doubled(flags, table):
        return rowwise.only_where(
            flags, lambda x: (2 * x, x[:, 0]), (table,), (table, 0 * table[:, 0])
        )

    whole, first = run(doubled)(np.array(flags, bool), TABLE)
    np.testing.assert_array_equal(whole, TABLE * (1 + np.c_[flags]))
    np.testing.assert_array_equal(first, TABLE[:, 0] * flags)


def test_by_size_keeps_the_order():
    sizes = np.array([4, 2, 4, 8, 2])
    for xp, expected in (np, sizes), (jnp, 8):
        found = rowwise.by_size(xp.asarray(sizes), 8, lambda n, x: n * x, (TABLE[:, -1],))
        np.testing.assert_array_equal(found, expected * TABLE[:, -1])


def test_only_numpy_can_rule_a_flag_out():
    assert not rowwise.possibly(TABLE < 0) and rowwise.possibly(TABLE.max() == TABLE)
    assert rowwise.possibly(jnp.asarray(TABLE < 0))
