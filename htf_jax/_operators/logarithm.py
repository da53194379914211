"""A logarithm in plain arithmetic. On a CPU, XLA's own is slow, and in float64 not vectorised."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# By the size of a float. The series' ratio is below 0.03, so the next term is below the rounding.
TERMS = {4: 5, 8: 10}


def positive_log(x: Array) -> Array:
    """log x, for x that is positive and finite. Any other gives a finite number of no meaning.

    With x = 2ᵉ·m and m between √½ and √2, log x = e·log 2 + 2·artanh((m − 1)/(m + 1)).
    """
    size, shift = x.dtype.itemsize, np.finfo(x.dtype).nmant
    bits = lax.bitcast_convert_type(x, f"i{size}")
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(bits.dtype)) >> shift
    mantissa = lax.bitcast_convert_type(bits - (exponent << shift), x.dtype)
    z = (mantissa - 1) / (mantissa + 1)
    square, series = z * z, jnp.full_like(z, 2 / (2 * TERMS[size] - 1))
    for n in reversed(range(TERMS[size] - 1)):
        series = square * series + 2 / (2 * n + 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + z * series


def fast_log(x: Array) -> Array:
    """log x for positive finite x, and NaN otherwise."""
    return jnp.where((x > 0) & (x < jnp.inf), positive_log(x), jnp.nan)
