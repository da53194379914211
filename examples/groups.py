"""One density per group, drawn three ways.

The data ship with scikit-learn: Forina's Italian wines, and Alpaydin and Kaynak's digits.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits, load_wine

import htf_jax as htf

wines, digits = load_wine(as_frame=True).frame, load_digits()
wines["cultivar"] = wines.pop("target").map(dict(enumerate("ABC")))
by_cultivar = htf.fit(wines, by="cultivar")  # named (cultivar, column)
proline = htf.fit(wines["proline"], by=wines["cultivar"])
ink = htf.fit(digits.images[:, :4].sum((1, 2)), by=digits.target)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
proline.plot(axes[0], kind="overlay", hdi=0.5).set(xlabel="proline in wine")
ink.plot(axes[1], kind="ridge").set(xlabel="ink in the upper half of a digit")
ink.plot(axes[2], kind="violin").set(xlabel="digit", ylabel="ink")
figure.savefig("groups.png")

medians = wines.groupby("cultivar")["proline"].median()
assert np.allclose(proline.median(), medians, rtol=0.1)
assert by_cultivar["A", "proline"].median() == proline["A"].median()
