"""What the pictures show."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer

import htf_jax as htf
from htf_jax.plotting import corner

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
Y = RNG.gamma(3, size=(300, 2))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def assert_shows_its_curve(ax):
    """The curve is well clear of the floor, and within the view, over a fair part of the width."""
    x, y = ax.transAxes.inverted().transform(ax.transData.transform(ax.lines[0].get_xydata())).T
    heights = np.interp(np.linspace(0, 1, 200), x, y, left=0, right=0)
    assert np.mean((heights > 0.1) & (heights < 1)) > 0.05, ax.get_title()
    assert heights.max() > 0.5, ax.get_title()


def test_every_panel_of_a_real_table_shows_its_curve():
    axes = htf.fit(load_breast_cancer(as_frame=True).data, bounds=(0, None)).plot()
    assert len(axes) == 30
    for ax in axes:
        assert_shows_its_curve(ax)


def test_atoms_on_the_bounds_leave_room_for_the_curve():
    ax = htf.fit(np.clip(RNG.normal(0.6, 0.35, 2000), 0, 1), bounds=(0, 1)).plot()
    assert_shows_its_curve(ax)
    assert [text.get_text()[-1] for text in ax.texts] == ["%", "%"]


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


@pytest.mark.parametrize("kind", ["overlay", "ridge", "violin"])
def test_groups_with_bands_and_regions_and_names_as_plain_text(kind):
    names = ["cost_$_per_$", "_low", r"$\bad{$"]
    groups = htf.fit(np.r_[Y[:, 0], Y[:, 1] + 20, Y[:, 0] + 40], by=np.repeat(names, 300))
    band = htf.bootstrap(0, groups, replicates=32).band()
    ax = groups.plot(kind=kind, band=band, hdi=0.5)
    ax.figure.canvas.draw()
    labels = {"ridge": ax.get_yticklabels, "violin": ax.get_xticklabels}.get(kind)
    assert [x.get_text() for x in (labels or ax.get_legend().get_texts)()] == sorted(names)
    low, high = ax.get_ylim() if kind == "violin" else ax.get_xlim()
    assert -8 < low < 1 and 46 < high < 60
    along, across = ax.lines[0].get_data()[:: -1 if kind == "violin" else 1]
    assert along[across.argmax()] == pytest.approx(groups[0].modes()[0], abs=0.3)


def test_groups_over_many_decades_share_a_logarithmic_axis():
    y = RNG.lognormal(np.repeat([0, 6, 12], 100), 0.3)
    assert htf.fit(y, by=np.repeat([1, 2, 3], 100)).plot(kind="ridge").get_xscale() == "log"


def test_a_large_batch_draws_its_first_few_and_says_so():
    with pytest.warns(UserWarning, match="first 36 of 150"):
        ax = htf.fit(RNG.normal(size=(150, 40)), axis=1).plot(kind="ridge")
    assert len(ax.get_yticks()) == 36 and "150" in ax.figure.get_suptitle()


def test_durations_tuple_names_and_a_five_point_scale():
    for waits in pd.to_timedelta(30 * Y[:, 0], unit="min"), (1800 * Y[:, 0]).astype("m8[s]"):
        ax = htf.fit(waits).plot(plt.subplots()[1])
        assert ax.get_xlabel() == "hours" and 3 < ax.get_xlim()[1] < 9
    frame = pd.DataFrame(Y, columns=pd.MultiIndex.from_tuples([("a", 1), ("$a_$", 2)]))
    axes = htf.fit(frame).plot()
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == ["a, 1", "$a_$, 2"]
    answers = RNG.choice([1, 2, 3, 4, 5], 300, p=[0.05, 0.3, 0.1, 0.15, 0.4])
    (bars,) = htf.fit(answers).plot(plt.subplots()[1]).collections[0].get_paths()
    assert bars.contains_points(np.c_[1:6, 0.9 * np.bincount(answers)[1:] / 300]).all()


def test_ratings_keep_their_bars_beside_a_far_code():
    counts = np.array([15, 90, 30, 45, 120])
    ax = htf.fit(np.r_[np.repeat(np.arange(1, 6), counts), [999] * 20]).plot(plt.subplots()[1])
    (bars,) = ax.collections[0].get_paths()
    assert bars.contains_points(np.c_[1:6, 0.9 * counts / 320]).all()
    assert not bars.contains_points(np.c_[1:6, 1.1 * counts / 320]).any()
    assert ax.get_xscale() != "linear" and len(ax.texts) == 1  # the code's label


def test_the_largest_float_can_be_drawn():
    ax = htf.fit(np.r_[Y[:, 0], [-np.finfo(float).max] * 30]).plot(plt.subplots()[1])
    ax.figure.canvas.draw()
    assert np.isfinite(ax.get_xlim()).all()


def enclosed(ax, points):
    """The share of the points within each contour, the outermost first."""
    return [path.contains_points(points).mean() for path in ax.collections[-1].get_paths()]


@pytest.mark.parametrize(("change", "scale"), [(lambda z: z, "linear"), (np.exp, "log asinh")])
def test_contours_enclose_their_masses(change, scale):
    points = change(RNG.multivariate_normal([0, 0], [[9, 5], [5, 9]], 1900))
    ax = htf.fit_joint(pd.Series(points[:, 0], name="$x_$"), points[:, 1]).plot()
    ax.figure.canvas.draw()
    assert ax.get_xscale() in scale.split() and ax.get_xlabel() == "$x_$"
    np.testing.assert_allclose(enclosed(ax, points), [0.95, 0.8, 0.5], atol=0.03)


def test_corner_draws_each_pair_in_its_place_and_says_what_failed():
    z = RNG.normal(size=(1500, 2))
    frame = pd.DataFrame({"a": z[:, 0], "b": 50 + z.sum(1), "flat": 1.0, "text": "x"})
    with pytest.warns(UserWarning, match="constant"):
        axes = corner(frame, masses=[0.9])
    assert axes.shape == (3, 3) and not axes[0, 1].get_visible()
    assert [ax.get_xlabel() for ax in axes[2]] == ["a", "b", "flat"]
    assert enclosed(axes[1, 0], frame[["a", "b"]]) == pytest.approx([0.9], abs=0.03)
    assert axes[1, 0].get_xlim() == axes[0, 0].get_xlim()
    assert axes[2, 0].texts[0].get_text() == "constant"
    with pytest.raises(ValueError, match="limit of 24"):
        corner(np.ones((10, 25)))
    with pytest.raises(ValueError, match="bounds names 'c'"):
        corner(frame, bounds={"c": (0, 1)})
