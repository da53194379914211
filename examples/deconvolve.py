"""Recovers two lines that a detector blurs into one: our penalty on your own forward model."""

import jax
import jax.numpy as jnp
import numpy as np

import htf_jax as htf

channel = np.arange(160)
lines = 4000 * np.exp(-np.abs(channel - 70) / 2) + 3000 * np.exp(-np.abs(channel - 84) / 2)
truth = 200 * np.exp(-channel / 80) + lines
response = np.exp(-0.5 * (np.arange(-25, 26) / 6.5) ** 2)
response /= response.sum()


def blur(spectrum: jax.typing.ArrayLike) -> jax.Array:
    return jnp.convolve(spectrum, response, mode="same")


def loss(theta: jax.Array, counts: jax.Array) -> jax.Array:
    return htf.poisson_loss(jnp.log(blur(jnp.exp(theta))), counts)


def curvature(theta: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.exp(theta)


def peaks(spectrum: np.ndarray) -> np.ndarray:
    """The channels that stand above the background and top their four nearest on each side."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(spectrum, 4), 9)
    return channel[(spectrum == windows.max(-1)) & (spectrum > 500)]


counts = np.random.default_rng(0).poisson(blur(truth))
solution = htf.solve_proximal(loss, np.log(counts + 1), 1.0, args=(counts,), metric=curvature)
spectrum = np.exp(solution.theta)

before, after = (np.abs(guess - truth).sum() / truth.sum() for guess in (counts, spectrum))
print(f"{solution.iterations} steps, {solution.knots.sum()} knots. {solution.advice}")
print(f"lines at {peaks(spectrum)}, truly at {peaks(truth)}")
print(f"relative error: {before:.3f} as measured, {after:.3f} deconvolved")
assert solution.converged and after < before / 3
np.testing.assert_allclose(peaks(spectrum), [70, 84], atol=1)
