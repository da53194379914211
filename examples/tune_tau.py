"""Tunes τ by gradient descent on held-out likelihood, differentiating through the fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import htf_jax as htf

FOLDS = 8
rng = np.random.default_rng(0)
x = np.linspace(-4, 4, 200)
truth = np.exp(-np.abs(x + 1)) + 0.5 * np.exp(-2 * (x - 2) ** 2)
truth /= truth.sum()
counts = rng.multinomial(10_000, truth)

# Deal the observations of each bin into folds. The fits of all the folds are one batch.
held_out = rng.multinomial(counts, np.full(FOLDS, 1 / FOLDS)).T
training = counts - held_out


@jax.jit
@jax.value_and_grad
def held_out_loss(log_tau: jax.Array) -> jax.Array:
    theta = htf.solve(training, jnp.exp(log_tau)).theta
    return -jnp.sum(held_out * jax.nn.log_softmax(theta))


log_tau = jnp.zeros(())
optimiser = optax.adam(optax.cosine_decay_schedule(0.4, 60))
state = optimiser.init(log_tau)
for step in range(60):
    loss, gradient = held_out_loss(log_tau)
    if step % 10 == 0:
        print(f"step {step:2}: tau {np.exp(log_tau):6.1f}, held-out loss {loss:.1f}")
    updates, state = optimiser.update(gradient, state)
    log_tau = optax.apply_updates(log_tau, updates)

# Only a simulation can do this: compare with the best τ, chosen by knowing the truth.
taus = np.append(np.exp(log_tau), np.geomspace(1, 1e4, 25))
fits = np.exp(htf.solve(counts, taus).theta) / counts.sum()
tuned, *others = np.abs(fits - truth).sum(-1) / 2
print(f"total variation: {others[0]:.4f} at first, {tuned:.4f} tuned, {min(others):.4f} at best")
assert tuned < 0.6 * others[0] and tuned < 1.25 * min(others)
