"""Ranks a table's columns by how far they drifted between its first records and its last.

The data is by Wolberg, Street and Mangasarian, and ships with scikit-learn.
"""

import matplotlib.pyplot as plt
import pandas as pd
from scipy import stats
from sklearn.datasets import load_breast_cancer

import htf_jax as htf


def halves(frame: pd.DataFrame) -> tuple[htf.Density, htf.Density]:
    return htf.fit(frame[:284]), htf.fit(frame[284:])


frame = load_breast_cancer(as_frame=True).data
before, after = halves(frame)
drift = pd.Series(htf.distance(before, after), before.names).sort_values(ascending=False)
# Shuffled rows have no drift, so they show how large a distance chance gives.
chance = htf.distance(*halves(frame.sample(frac=1, random_state=0))).max()
print(drift.head().round(2).to_string(), f"Chance gave at most {chance:.2f}.", sep="\n")

figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
for ax, name in zip(axes, drift.index, strict=False):
    for density, label in (before, "first half"), (after, "second half"):
        density[name].plot(ax, histogram=False, label=label)
    ax.set_title(f"{name}: {drift[name]:.2f}")
ax.legend(frameon=False)
figure.savefig("drift.png")

top = frame[drift.index[0]]
assert drift.iloc[0] > chance and stats.ks_2samp(top[:284], top[284:]).pvalue < 1e-3
