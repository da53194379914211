"""A float64 logarithm in plain arithmetic. XLA's own is not vectorised on a CPU."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

MANTISSA_BITS = 52
ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
TERMS = 10  # the series' ratio is below 0.03, so the next term is below the rounding


def fast_log(x: Array) -> Array:
    """log x for positive finite x, and NaN otherwise.

    With x = 2ᵉ·m and m between √½ and √2, log x = e·log 2 + 2·artanh((m − 1)/(m + 1)).
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - ROOT_HALF) >> MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << MANTISSA_BITS), jnp.float64)
    z = (mantissa - 1) / (mantissa + 1)
    square, series = z * z, jnp.zeros_like(z)
    for n in reversed(range(TERMS)):
        series = series * square + 2 / (2 * n + 1)
    value = exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + z * series
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)
