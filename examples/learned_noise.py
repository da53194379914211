"""A regression that learns its noise density, and so beats least squares on skewed noise.

The loss is the entropy of the density fitted to the residuals. Its gradient reaches the
coefficients through the fit.
"""

import jax
import numpy as np
import optax

import htf_jax as htf

rng = np.random.default_rng(0)
truth = np.linspace(-1, 1, 8)
X = rng.normal(size=(1000, 8))
y = X @ truth + rng.lognormal(0, 1, 1000)
least_squares = np.linalg.lstsq(np.c_[X, np.ones(1000)], y)[0][:-1]
edges = np.sinh(np.linspace(-2.5, 5, 76))  # fine near zero, and wide enough for every residual
optimiser = optax.adam(optax.cosine_decay_schedule(0.01, 100))


def loss(coefficients: jax.Array) -> jax.Array:
    residuals = y - X @ coefficients
    return htf.fit(residuals, k=1, tau=1.0, bins=edges, binning="linear").entropy()


@jax.jit
def step(coefficients: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = optimiser.update(jax.grad(loss)(coefficients), state)
    return optax.apply_updates(coefficients, updates), state


learned, state = least_squares, optimiser.init(least_squares)
for _ in range(100):
    learned, state = step(learned, state)

errors = [float(np.linalg.norm(found - truth)) for found in (learned, least_squares)]
print("Error with learned noise: {:.3f}; by least squares: {:.3f}".format(*errors))
assert errors[0] < errors[1] / 2
