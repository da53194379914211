"""Fits the 30 measurements of the Wisconsin breast-cancer data in one call, and draws them.

The data is by Wolberg, Street and Mangasarian, and ships with scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer

import htf_jax as htf

frame = load_breast_cancer(as_frame=True).data
densities = htf.fit(frame, bounds=(0, None))
print(densities.summary()[["mean", "std", "modes", "ties"]].head(8))
assert np.allclose(densities.cdf(frame.median()), 0.5, atol=0.06)

densities.plot()
plt.savefig("densities.png")
print("Wrote densities.png")
