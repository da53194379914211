"""Saving, loading and pickling."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import htf_jax as htf

FIXTURE = Path(__file__).with_name("format-1.npz")


@pytest.fixture(scope="module")
def densities():
    rng = np.random.default_rng(0)
    return htf.fit(
        pd.DataFrame(
            {
                "a": rng.normal(size=90),
                7: rng.poisson(4, 90),
                ("c", 1): rng.uniform(size=90),
                "text": "x",
            }
        )
    )


def assert_identical(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_a_round_trip_is_identical(densities, tmp_path):
    dates = htf.fit(np.datetime64("2025-03-01T00:00:00.000000001") + np.arange(60))
    for density in (dates, densities["a"], densities):
        density.save(tmp_path / "fit")
        loaded = htf.load(tmp_path / "fit")
        assert_identical(loaded, density)
        assert_identical(pickle.loads(pickle.dumps(density)), density)
    assert os.listdir(tmp_path) == ["fit"]
    assert loaded.names == ("a", 7, ("c", 1))
    assert_identical(*(htf.bootstrap(0, d, replicates=64).band() for d in (loaded, densities)))


def test_format_1_still_opens():
    densities = htf.load(FIXTURE)
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    assert list(densities.names) == expected["names"]
    np.testing.assert_allclose(densities.pdf(np.c_[expected["x"]]), expected["pdf"], rtol=1e-12)
    assert not htf.bootstrap(0, densities, replicates=64).failed.any()


def test_a_failed_save_leaves_the_old_file(densities, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    densities.save(path)

    def full(descriptor):
        raise OSError("The disk is full.")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="full"):
        densities["a"].save(path)
    assert os.listdir(tmp_path) == ["fit"]
    assert_identical(htf.load(path), densities)


def test_bad_files_get_a_clear_error(tmp_path):
    whole, path = FIXTURE.read_bytes(), tmp_path / "bad.npz"
    damaged = whole[:3000] + bytes(200) + whole[3200:]
    for content in (b"", whole[: len(whole) // 2], damaged, pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved htf_jax density"):
            htf.load(path)
    np.savez(path, x=[1])
    with pytest.raises(ValueError, match="not a saved htf_jax density"):
        htf.load(path)
    np.savez(path, header=json.dumps({"format": "htf-jax density", "version": 99}))
    with pytest.raises(ValueError, match="version 99, newer"):
        htf.load(path)


def test_a_file_of_format_1_is_written_back_whole(tmp_path):
    htf.load(FIXTURE).save(tmp_path / "again")
    with np.load(FIXTURE) as old, np.load(tmp_path / "again") as new:
        header = json.loads(str(old["header"])) | {"version": 2}
        assert header.items() <= json.loads(str(new["header"])).items()
        for name in set(old) - {"header"}:
            np.testing.assert_array_equal(old[name], new[name], strict=True)


def test_format_1_gives_the_band_that_it_gave_when_it_was_saved():
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    band = htf.bootstrap(0, htf.load(FIXTURE), replicates=64).band(np.c_[expected["x"]])
    np.testing.assert_allclose(band[1:], expected["band"], rtol=1e-3)


def test_damaged_members_are_refused_before_memory_is_taken(tmp_path):
    absurd = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(absurd, header)
    short = io.BytesIO()
    np.save(short, np.zeros(3))
    for content in (absurd.getvalue(), short.getvalue(), b"text"):
        with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
            for name in old.namelist():
                new.writestr(name, content if name == "curve.tilt.npy" else old.read(name))
        with pytest.raises(ValueError, match="not a saved htf_jax density"):
            htf.load(tmp_path / "bad")


@pytest.mark.parametrize("name", ["weighted", "censored"])
def test_format_2_gives_the_answers_that_it_gave_when_it_was_saved(name):
    saved = json.loads(FIXTURE.with_name("format-2.json").read_text())
    density, x = htf.load(FIXTURE.with_name(f"format-2-{name}.npz")), np.c_[saved["x"]]
    for query in ("pdf", "sf"):
        np.testing.assert_allclose(getattr(density, query)(x), saved[name][query], rtol=1e-12)
    band = htf.bootstrap(0, density, replicates=16).band(x[1:5], of="cdf")
    np.testing.assert_allclose(band[1:], saved[name]["band"], atol=2e-3)
