"""A density with its confidence bands, and an interval for a quantile.

The data is by Wolberg, Street and Mangasarian, and ships with scikit-learn.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_breast_cancer

import htf_jax as htf

radius = load_breast_cancer(as_frame=True).data["mean radius"]
density = htf.fit(radius)
replicates = htf.bootstrap(0, density)

figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for ax, kind in zip(axes, ("pointwise", "simultaneous"), strict=True):
    density.plot(ax, histogram=False, band=replicates.band(simultaneous=kind == "simultaneous"))
    ax.set(title=f"95% {kind} band", xlabel="mean radius of the cell nuclei")
figure.savefig("band.png")

low, high = replicates.interval(lambda d: d.ppf(0.9))
print(f"90% quantile: {density.ppf(0.9):.2f}, from {low:.2f} to {high:.2f}")
assert low < radius.quantile(0.9) < high < low + 2
