"""Groups, labelled containers and matching by name, against the real libraries."""

import boost_histogram as bh
import hist
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from arviz_base import from_dict

import htf_jax as htf

RNG = np.random.default_rng(0)
Z, X = RNG.normal(size=1000), np.linspace(-3, 6, 19)
SIZES = {"c": 3000, "a": 40, "b": 500}
LONG = {
    "kind": np.repeat(list(SIZES), list(SIZES.values()))[ORDER := RNG.permutation(3540)],
    "mass": np.repeat([0, 1, 2], list(SIZES.values()))[ORDER] + RNG.normal(size=3540),
    "age": RNG.gamma(2, size=3540),
}
DRAWS = {"mu": RNG.normal(size=(4, 100)), "theta": RNG.normal([0, 2, 4], size=(4, 100, 3))}


def assert_same(one, other):
    np.testing.assert_allclose(one.cdf(X), other.cdf(X), atol=1e-9)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_each_group_is_fitted_as_it_would_be_alone(frame):
    both = htf.fit(frame(LONG), by="kind")
    one = htf.fit(frame(LONG)["mass"], by=frame(LONG)["kind"])
    assert one.names == ("a", "b", "c") and both.names[:2] == (("a", "mass"), ("a", "age"))
    assert both["b"].names == ("mass", "age")
    assert (one.n.tolist(), one.missing.tolist()) == ([40, 500, 3000], [0, 0, 0])
    for kind in SIZES:
        assert_same(one[kind], htf.fit(LONG["mass"][LONG["kind"] == kind]))
        assert_same(both[kind, "age"], htf.fit(LONG["age"][LONG["kind"] == kind]))


def test_groups_keep_their_options_their_bands_and_their_file(tmp_path):
    frame = pd.DataFrame(LONG | {"w": RNG.uniform(1, 2, 3540)})
    lows = {"age": 0, "mass": -np.inf}
    found = htf.fit(frame, by="kind", weights="w", bounds=(lows, None), nan_policy="raise")
    own = frame[frame["kind"] == "a"]
    assert_same(found["a", "age"], alone := htf.fit(own["age"], weights=own["w"], bounds=(0, None)))
    found.save(tmp_path / "groups")
    picked = htf.load(tmp_path / "groups")["a", "age"]
    np.testing.assert_allclose(
        *(htf.bootstrap(0, d, replicates=32).band(X) for d in (picked, alone)), atol=1e-9
    )


def test_labels_in_category_order_missing_ones_counted_and_tiny_groups_failing_alone():
    labels = np.array(["low", "high", None, "odd"], object)[np.r_[np.arange(999) % 3, 3]]
    order = ["low", "odd", "high"]
    kinds = pd.Categorical(labels, order), pl.Series(list(labels), dtype=pl.Enum(order))
    for by in (pd.Series(kinds[0]), *kinds):
        with pytest.warns(UserWarning, match="Rows 'odd'"):
            found = htf.fit(Z, by=by)
        assert (found.names, found.missing_labels) == (tuple(order), 333)
        assert found.converged.tolist() == [True, False, True]
    assert "missing_labels=333" in repr(found)
    with pytest.raises(ValueError, match="333 missing labels"):
        htf.fit(Z, by=labels, nan_policy="raise")


def test_numeric_labels_several_keys_and_bad_ones():
    assert htf.fit(Z, by=np.where(Z > 0, 2.5, np.nan))[2.5].n == (Z > 0).sum()
    frame = pd.DataFrame({"y": Z, "a": np.arange(1000) % 2, "b": np.arange(1000) < 500})
    assert htf.fit(frame, by=["a", "b"])[1, True, "y"].n == 250
    with pytest.raises(ValueError, match="by must have shape"):
        htf.fit(Z, by=[1, 2])
    with pytest.raises(ValueError, match="must name one column"):
        htf.fit(frame, by="c")
    with pytest.raises(ValueError, match="traced"):
        jax.jit(lambda by: htf.fit(Z, by=by))(np.arange(1000) % 2)


def test_pandas_arguments_are_aligned_by_label():
    series = pd.Series(Z)
    assert_same(
        htf.fit(series, weights=np.exp(series).sort_values()), htf.fit(Z, weights=np.exp(Z))
    )
    assert htf.fit(series, by=(series > 0).sort_values())[True].ppf(0.01) > 0
    with pytest.raises(ValueError, match="index, which lacks 0"):
        htf.fit(series, weights=pd.Series(1.0, range(1, 1001)))


def test_columns_are_matched_by_name():
    frame = pd.DataFrame({"a": abs(Z), "b": Z + 5})
    densities = htf.fit(frame, bounds=(pd.Series({"b": -9, "a": 0}), None))
    assert densities.bounds[:, 0].tolist() == [0, -9]
    wanted = densities.cdf(frame.to_numpy())
    for points in (frame[["b", "a"]], pl.from_pandas(frame[["b", "a"]]), {"b": Z + 5, "a": abs(Z)}):
        np.testing.assert_array_equal(densities.cdf(points), wanted)
    with pytest.raises(ValueError, match="lacks 'b'"):
        densities.pdf(frame.rename(columns={"b": "c"}))


def test_a_repeated_name_gives_both():
    densities = htf.fit(pd.DataFrame(np.c_[Z, Z + 1, Z + 2], columns=["a", "b", "a"]))
    np.testing.assert_allclose(densities["a"].mean(), Z.mean() + np.array([0, 2]), atol=0.01)


def test_odd_columns_of_arrow_and_polars():
    found = htf.fit(
        pa.table({"text": ["x"] * 4, "n": [1, None, 2**60, 7], "y": [0.1, 0.5, 2.0, None]})
    )
    assert (found.names, found.skipped, found.missing.tolist()) == (("n", "y"), ("text",), [1, 1])
    frame = pl.DataFrame({"big": pl.Series([1, 5, 9, None], dtype=pl.Int128), "s": [{"a": 1}] * 4})
    assert (htf.fit(frame).names, htf.fit(frame).skipped) == (("big",), ("s",))
    with pytest.raises(TypeError, match="collect"):
        htf.fit(frame.lazy())


def test_posteriors():
    tree = from_dict(
        {"posterior": DRAWS}, dims={"theta": ["school"]}, coords={"school": list("xyz")}
    )
    wanted, axes = htf.fit(DRAWS["theta"][..., 1].ravel()), ("chain", "draw")
    assert_same(htf.fit(DRAWS["theta"], axis=(0, 1))[1], wanted)
    assert_same(htf.fit(tree.posterior["theta"].T, axis=axes)["y"], wanted)
    for given in (tree, tree.posterior, tree.posterior.to_dataset()):
        assert_same(htf.fit(given, axis=axes)["theta", "y"], wanted)
    assert htf.fit(tree).names == ("mu", ("theta", "x"), ("theta", "y"), ("theta", "z"))
    assert_same(htf.fit(DRAWS, axis=axes)["theta", 1], wanted)
    assert_same(htf.fit({"theta": DRAWS["theta"].reshape(400, 3)})["theta"][1], wanted)
    for given in (tree, tree.posterior["mu"], DRAWS, Z):
        with pytest.raises(ValueError, match="step|no named axes"):
            htf.fit(given, axis=("chain", "step"))


def test_xarray_weights_are_matched_by_dimension():
    array, weights = xr.DataArray(DRAWS["mu"], dims=("chain", "draw")), np.exp(DRAWS["mu"])
    wanted = htf.fit(DRAWS["mu"].ravel(), weights=weights.ravel())
    assert_same(htf.fit(array, weights=np.exp(array).T), wanted)


def test_a_dict_of_unequal_samples():
    found = htf.fit({"short": Z[:70], "long": Z, "text": ["a", "b"]}, nan_policy="raise")
    assert (found.n.tolist(), found.missing.tolist(), found.skipped) == (
        [70, 1000],
        [0, 0],
        ("text",),
    )
    assert_same(found["short"], htf.fit(Z[:70]))


def test_histogram_objects():
    edges, weights = np.linspace(-4, 4, 41), np.exp(Z)
    plain = bh.Histogram(bh.axis.Variable(edges)).fill(Z)
    assert_same(htf.fit_counts(plain), htf.fit_counts(np.histogram(Z, edges)[0], edges))
    weighted = hist.Hist.new.StrCat(["up", "down"]).Reg(40, -4, 4).Weight()
    weighted.fill("up", Z, weight=weights).fill("down", Z, weight=1 / weights)
    counts, squares = (np.histogram(Z, edges, weights=w)[0] for w in (weights, weights**2))
    assert_same(htf.fit_counts(weighted)["up"], htf.fit_counts(counts, edges, variances=squares))
    circle = htf.fit_counts(bh.Histogram(bh.axis.Regular(24, 0, 7, circular=True)).fill(Z))
    assert circle.pdf(1.0) == pytest.approx(circle.pdf(8.0))
    whole = htf.fit_counts(bh.Histogram(bh.axis.Integer(0, 30)).fill(hits := RNG.poisson(6, 2000)))
    assert whole.mean() == pytest.approx(hits.mean(), abs=0.03)


def test_histograms_that_are_refused_or_doubted():
    axis = bh.axis.Regular(10, -1, 1)
    with pytest.raises(ValueError, match="profile"):
        htf.fit_counts(bh.Histogram(axis, storage=bh.storage.Mean()))
    with pytest.raises(ValueError, match="2 numeric axes"):
        htf.fit_counts(bh.Histogram(axis, axis))
    with pytest.warns(UserWarning, match="flow bins"):
        htf.fit_counts(bh.Histogram(axis).fill(Z))
    with pytest.warns(UserWarning, match="no variances"):
        htf.fit_counts(bh.Histogram(axis).fill(np.tanh(Z), weight=2))
