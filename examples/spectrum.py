"""The mass spectrum of the known hadrons: a broad hump of light quarks, and narrow heavy families.

The masses are the Particle Data Group's, from the package `particle`.
"""

import matplotlib.pyplot as plt
import numpy as np
from particle import Particle
from scipy import stats

import htf_jax as htf

hadrons = Particle.findall(lambda p: p.pdgid.is_hadron and p.pdgid > 0 and bool(p.mass))
mass = np.array([hadron.mass for hadron in hadrons]) / 1000
density = htf.fit(mass, bounds=(0, None))

figure, ax = plt.subplots(figsize=(9, 3), layout="constrained")
density.plot(ax, logx=False, label="htf.fit")
x = np.linspace(0, 11.5, 500)
ax.plot(x, stats.gaussian_kde(mass)(x), "--", linewidth=1, label="SciPy's kernel estimate")
ax.set(xlabel="mass, GeV", ylabel="density")
ax.legend(frameon=False)
figure.savefig("spectrum.png")

# No hadron lies between the families of one bottom quark and of two.
assert density.integrate_box_1d(7, 9) < 0.01 and abs(density.modes() - 10.2).min() < 0.5
