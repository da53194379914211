"""A fitted density as an empirical prior in NumPyro.

Past effects fall in two groups. One noisy measurement between them leaves two possibilities, which
a normal prior would miss.
"""

import jax
import numpy as np
import numpyro
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS
from scipy import stats

import htf_jax as htf
from htf_jax.numpyro import DensityDistribution

rng = np.random.default_rng(0)
groups = stats.gamma(4, scale=0.25), stats.norm(3.5, 0.5)
prior = htf.fit(np.concatenate([group.rvs(5000, rng) for group in groups]), bounds=(0, None))
measured, noise = 2.0, 1.0


def model() -> None:
    effect = numpyro.sample("effect", DensityDistribution(prior))
    numpyro.sample("measurement", Normal(effect, noise), obs=measured)


chain = MCMC(NUTS(model), num_warmup=500, num_samples=20_000, progress_bar=False)
chain.run(jax.random.key(0))
draws = chain.get_samples()["effect"]

grid = np.linspace(0, 8, 4001)
posterior = sum(group.pdf(grid) for group in groups) * stats.norm.pdf(measured, grid, noise)
error = stats.kstest(draws, lambda x: np.interp(x, grid, posterior.cumsum() / posterior.sum()))
print(f"The posterior's cdf is within {error.statistic:.3f} of that under the true prior.")
assert error.statistic < 0.05
