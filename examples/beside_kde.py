"""Draws the README's picture: the default beside SciPy's KDE, on one sample."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import htf_jax as htf

parts = {stats.norm(0, 1): 3000, stats.norm(-1.5, 0.06): 300, stats.expon(3, 0.8): 1200}
rng = np.random.default_rng(0)
y = np.concatenate([part.rvs(size, rng) for part, size in parts.items()])
x = np.linspace(-3.5, 6.5, 2000)
truth = sum(size * part.pdf(x) for part, size in parts.items()) / len(y)

estimates = {"htf.fit(y)": htf.fit(y), "scipy.stats.gaussian_kde(y)": stats.gaussian_kde(y)}
figure, axes = plt.subplots(1, 2, figsize=(9, 2.8), sharey=True, layout="constrained")
for ax, (name, estimate) in zip(axes, estimates.items(), strict=True):
    ax.fill_between(x, truth, color="0.85", linewidth=0, label="true density")
    ax.plot(x, estimate(x), label=f"estimate from {len(y):,} points")
    ax.set(title=name, ylim=(0, 0.6), xlim=x[[0, -1]])
ax.legend(frameon=False)
figure.savefig("beside_kde.png")

ours, theirs = (abs(estimate(x) - truth).mean() for estimate in estimates.values())
assert ours < theirs / 2
