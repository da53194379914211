"""`fit_joint` and `fit_joint_counts` on awkward data, in batches, and on bad input."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import htf_jax as htf
from bench import joint as bench
from bench.planes import TUNED, normals

NORMAL = normals((1, 0, 0, 1, 1, 0.6))
X, Y = NORMAL.sample(1500, np.random.default_rng(0)).T
POINTS = NORMAL.sample(4000, np.random.default_rng(1))


def error(pdf, truth=NORMAL, points=POINTS):
    return np.maximum(1 - pdf(*points.T) / truth.pdf(points), 0).mean()


@pytest.mark.parametrize("name", TUNED)
def test_it_beats_a_kernel_estimate(name):
    sample, points, _ = bench.drawn(name, 1500, 0, 0)
    joint = htf.fit_joint(*sample.T, bounds=TUNED[name].bounds)
    kernel = stats.gaussian_kde(sample.T)
    assert error(joint, TUNED[name], points) < error(lambda *p: kernel(p), TUNED[name], points)


AWKWARD = {
    "rounded": lambda: htf.fit_joint(np.round(2 * X) / 2, np.round(3 * Y) / 3),
    "an absurd outlier": lambda: htf.fit_joint(np.r_[X, 1e100], np.r_[Y, -1e12]),
    "missing values": lambda: htf.fit_joint(np.r_[X, np.nan, 50], np.r_[Y, 50, np.nan]),
    "repeated records": lambda: htf.fit_joint(
        np.r_[X[:600], X[:600], X[:600]], np.tile(Y[:600], 3)
    ),
    "negligible weights": lambda: htf.fit_joint(
        np.r_[X, 90 * X[:300]], np.r_[Y, 70 * Y[300:600]], weights=np.r_[1 + 0 * X, [1e-12] * 300]
    ),
    "importance weights": lambda: htf.fit_joint(
        x := 1.3 * X + 0.5, y := 1.3 * Y, weights=NORMAL.pdf(np.c_[x, y]) / NORMAL.pdf(np.c_[X, Y])
    ),
    "a table": lambda: htf.fit_joint_counts(*np.histogram2d(X, Y, 24)),
    "a fine table": lambda: htf.fit_joint_counts(*np.histogram2d(X, Y, (300, 7))),
    "an uneven table": lambda: htf.fit_joint_counts(
        *np.histogram2d(X, Y, [np.sinh(np.linspace(-2.2, 2.2, 25))] * 2)
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_gives_the_same_law(name):
    assert error(AWKWARD[name]()) < 0.06


def test_order_units_and_the_order_of_the_variables_change_nothing(rng):
    x, y, order = np.round(X, 1), Y + X**2, rng.permutation(1500)
    expected = htf.fit_joint(x, y).pdf(*POINTS.T)
    np.testing.assert_allclose(
        htf.fit_joint(x[order], y[order]).pdf(*POINTS.T), expected, rtol=1e-6
    )
    moved = htf.fit_joint(1e9 + 1e3 * x, 1e-200 * y)
    found = moved.pdf(1e9 + 1e3 * POINTS[:, 0], 1e-200 * POINTS[:, 1]) * 1e-197
    assert abs(found - expected).mean() < 0.03 * expected.mean()
    assert abs(htf.fit_joint(y, x).pdf(*POINTS.T[::-1]) - expected).mean() < 0.03 * expected.mean()


def test_an_atom_keeps_its_mass_and_its_own_conditional():
    joint = htf.fit_joint(x := np.maximum(X, 0), Y, bounds=((0, None), None))
    assert joint.marginal(0).cdf(0.01) == pytest.approx((x < 0.01).mean(), abs=0.03)
    assert joint.conditional(x=0.0).mean() == pytest.approx(Y[x == 0].mean(), abs=0.12)


def test_positive_values_give_positive_draws():
    joint = htf.fit_joint(np.exp(2 * X), abs(Y))
    assert np.min(joint.sample(0, 10**5)) >= 0 and -np.inf < joint.logpdf(-1e-3, 1) < -15


def test_heavy_tails(rng):
    truth = stats.multivariate_t([0, 0], [[1, 0.5], [0.5, 1]], df=1)
    assert error(htf.fit_joint(*truth.rvs(1900, rng).T), truth, truth.rvs(4000, rng)) < 0.1


def test_adjust_and_correlated_lean_the_smoothing(rng):
    x, y = TUNED["ring"].sample(1500, rng).T
    rough, usual, smooth = htf.fit_joint(x, y, adjust=[0.7, 1, 1.5]).df
    assert rough / usual == pytest.approx(0.7**-2, rel=0.3)
    assert smooth / usual == pytest.approx(1.5**-2, rel=0.3)
    walk = np.repeat(np.c_[X, Y][:100], 15, 0) + rng.normal(0, 0.03, (1500, 2))
    told = htf.fit_joint(*walk.T, correlated=True)
    assert error(told) < error(htf.fit_joint(*walk.T)) / 2 and told.effective_size < 300


BAD = {
    "CONSTANT": (X, 0 * Y),
    "COLLINEAR": (np.r_[X[1:], 1e9], 3 - 0.1 * np.r_[X[1:], 1e9]),
    "TOO_FEW": (np.r_[X[:4], np.nan * X[4:]], Y),
    "INFINITE": (X, np.r_[Y[1:], np.inf]),
    "NO_DATA": (np.nan * X, Y),
}


def test_bad_pairs_raise_or_fail_alone():
    for name, pair in BAD.items():
        with pytest.raises(ValueError, match=htf.Status[name].advice[:30]):
            htf.fit_joint(*pair)
    with pytest.warns(UserWarning, match="5 of 6 rows"):
        batch = htf.fit_joint(*np.stack([*BAD.values(), (X, Y)], 1), axis=1)
    assert [htf.Status(code).name for code in batch.status] == [*BAD, "CONVERGED"]
    assert batch[-1].pdf(0.3, 0.1) == pytest.approx(htf.fit_joint(X, Y).pdf(0.3, 0.1), rel=1e-9)
    answers = batch.pdf(0, 0), batch.level(0.5), batch.mutual_information(), batch.mean()[:, 0]
    for answer in (
        *answers,
        batch.sample(0)[1],
        batch.conditional(y=0.0).mean(),
        batch.cov()[:, 0, 1],
    ):
        assert np.isnan(answer).tolist() == [True] * 5 + [False]


def test_bad_arguments():
    for message, call in {
        "three or more": lambda: htf.fit_joint(X, Y, X * Y),
        "takes two": lambda: htf.fit_joint(np.c_[X, Y, Y]),
        "one length": lambda: htf.fit_joint(X, Y[1:]),
        "x_low": lambda: htf.fit_joint(X, Y, bounds=(0, 1)),
        "outside the bounds": lambda: htf.fit_joint(X, Y, bounds=(None, (0, None))),
        "collinear": lambda: htf.fit_joint(np.float32(X), np.float32(X) / 3 + 1),
        "too few": lambda: htf.fit_joint([1, 2, 3], [1, 5, 2]),
        "missing": lambda: htf.fit_joint(np.r_[X, np.nan], np.r_[Y, 0], nan_policy="raise"),
        "one more entry": lambda: htf.fit_joint_counts(np.ones((5, 6)), range(7), range(6)),
        "negative": lambda: htf.fit_joint_counts(9 - 10 * np.eye(24), range(25), range(25)),
    }.items():
        with pytest.raises(ValueError, match=f"(?i){message}"):
            call()
    with pytest.raises(NotImplementedError, match="stop_gradient"):
        jax.grad(lambda x: htf.fit_joint(x, Y).logpdf(0, 0))(np.float32(X))
    with pytest.warns(UserWarning, match="normalised"):
        htf.fit_joint_counts(*np.histogram2d(X, Y, 24, density=True))


def test_labels_and_dates():
    frame = pd.DataFrame({"a": X, "b": Y, "c": X * Y})
    joint = htf.fit_joint(frame["a"], frame["b"].sort_values())
    assert joint.pdf(0, 0) == htf.fit_joint(X, Y).pdf(0, 0) and "x='a', y='b'" in repr(joint)
    batch = htf.fit_joint(frame["a"], frame[["c", "b"]])
    assert batch["b"].pdf(0, 0) == pytest.approx(joint.pdf(0, 0))
    assert batch.marginal(1).names == ("c", "b")
    start = np.datetime64("2025-03-01T00:00:00.000000000")
    dated = htf.fit_joint(start + (1e12 * X).astype("m8[ns]"), Y)
    assert 1e12 * dated.pdf(start, 0) == pytest.approx(joint.pdf(0, 0), rel=0.02)
    assert dated.sample(0, 2)[0].dtype == dated.conditional(y=0).median().dtype == start.dtype


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**31), st.integers(5, 300), st.sampled_from([0, 1, 9]), st.floats(0.3, 9))
def test_any_sample_gets_a_distribution_that_holds_it(seed, size, digits, df):
    x, y = np.random.default_rng(seed).standard_t(df, (2, size))
    x, y = x.round(digits), np.maximum(y + x, -1)
    try:
        joint = htf.fit_joint(x, y)
    except ValueError as fault:
        assert "constant" in str(fault) or "collinear" in str(fault)
        return
    assert np.isfinite(joint.logpdf(x, y)).all() and np.isfinite(joint.sample(0, 100)).all()
    cut = np.median(y) + 0.2
    assert abs(joint.marginal(1).cdf(cut) - (y < cut).mean()) < 0.05 + 1 / np.sqrt(size)


def test_under_jit_and_vmap_a_bad_pair_gets_a_status():
    x, y = np.stack([(X[:200], Y[:200] + X[:200] ** 2), (X[:200], X[:200])], 1)
    batch = jax.jit(jax.vmap(htf.fit_joint))(x, y)
    assert batch.status.tolist() == [0, htf.Status.COLLINEAR]
    expected = htf.fit_joint(x[0], y[0]).pdf(x[0], y[0])
    np.testing.assert_allclose(batch[0].pdf(x[0], y[0]), expected, rtol=0.02)
