"""Summarises a NumPyro posterior, and draws its corner plot. The data are Rubin's eight schools."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro.distributions import HalfCauchy, Normal
from numpyro.infer import MCMC, NUTS

import htf_jax as htf
from htf_jax.plotting import corner

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def model() -> None:
    mu, tau = numpyro.sample("mu", Normal(0, 5)), numpyro.sample("tau", HalfCauchy(5))
    theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", Normal().expand([8])))
    numpyro.sample("effects", Normal(theta, errors), obs=effects)


chain = MCMC(NUTS(model), num_warmup=500, num_samples=8000, progress_bar=False)
chain.run(jax.random.key(0))
draws = chain.get_samples()

densities = htf.fit(draws, correlated=True)
print(densities.summary().round(2).iloc[:4, 2:11])
tau = htf.fit(draws["tau"], bounds=(0, None), correlated=True)
(low,), (high,) = tau.hdi(0.9)
print(f"The smallest set that holds 90% of tau is {low:.1f} to {high:.1f}.")

shown = {name: draws[name] for name in ("mu", "tau")} | {"theta": draws["theta"][:, :2]}
corner(shown, bounds={"tau": (0, None)}, correlated=True)
plt.savefig("posterior.png")

assert abs(densities["mu"].mean() - draws["mu"].mean()) < 0.1
assert abs(np.mean((draws["tau"] > low) & (draws["tau"] < high)) - 0.9) < 0.02
