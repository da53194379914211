"""Random keys, as users give them."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from htf_jax._arrays import NdArray
from htf_jax._runtime.devices import stays_on_device

Key: TypeAlias = NdArray | int | np.integer


def as_key(key: Key) -> jax.Array:
    """A typed JAX key, from a key of either style or an integer seed."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return jnp.asarray(key)
    if shape == () and jnp.issubdtype(type(key) if dtype is None else dtype, jnp.integer):
        return jax.random.key(key)
    if dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be one JAX key or an integer seed, not {key!r}.")


def key_words(key: Key) -> UInt32[jax.Array, " 2"]:
    """A key as two words for `from_words`, which can travel among a batch's arrays."""
    return jax.random.bits(as_key(key), (2,), np.uint32)


def from_words(words: UInt32[NdArray, " 2"]) -> jax.Array:
    """The key that two words stand for."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def uniform(key: Key, shape: tuple[int, ...], on_device: bool) -> NdArray:
    """Draws strictly between 0 and 1: in NumPy float64, unless they must stay on the device."""
    bits = jax.random.bits(as_key(key), shape, np.uint32)
    if not (on_device or stays_on_device(bits)):
        return (np.asarray(bits) + 0.5) / 2**32
    if jax.dtypes.canonicalize_dtype(float) == np.float32:
        return ((bits >> 9).astype(float) + 0.5) / 2**23
    return (bits.astype(float) + 0.5) / 2.0**32
