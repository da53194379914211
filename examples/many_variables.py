"""Fits the 30 measurements of the Wisconsin breast-cancer data in one call, and draws them.

The data is by Wolberg, Street and Mangasarian, and ships with scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer

import htf_jax as htf

data = load_breast_cancer()
densities = htf.fit(data.data, axis=0, bounds=(0, None))
print(densities)
below_median = densities.cdf(np.median(data.data, axis=0))
assert np.allclose(below_median, 0.5, atol=0.06)

for ax, name in zip(densities.plot(), data.feature_names, strict=True):
    ax.set_title(name)
plt.savefig("densities.png")
print("Wrote densities.png")
