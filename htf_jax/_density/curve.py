"""The fitted curve: log-linear pieces that keep each bin's mass, and two tails of such pieces."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import NdArray, namespace

NO_MASS = -1e30  # a log mass of nothing: finite, so that derivatives stay so


class Curve(NamedTuple):
    """Pieces in standard units: the lower tail's, the slots of the bins, the upper tail's."""

    breaks: Float[NdArray, "*batch pieces+1"]
    log_mass: Float[NdArray, "*batch pieces"]
    tilt: Float[NdArray, "*batch pieces"]  # the change in log density across the piece
    power: Float[NdArray, "*batch 2"]  # ξ, of a power tail that nothing ends; else 0

    def body(self, slots: int) -> slice:
        """Which pieces are the slots."""
        first = (self.tilt.shape[-1] - slots) // 2
        return slice(first, first + slots)


def mean_height(fall: NdArray) -> NdArray:
    """The mean of exp(−t) for t from 0 to `fall`."""
    if (xp := namespace(fall)) is np:  # the series is for the derivative's sake
        return np.expm1(drop := np.minimum(-fall, -1e-30)) / drop
    small = fall < 1e-3
    safe, t = xp.where(small, 1.0, fall), xp.where(small, fall, 0.0)
    return xp.where(small, 1 - t * (1 / 2 - t * (1 / 6 - t / 24)), -xp.expm1(-safe) / safe)


def log_sum(logs: NdArray, axis: int) -> NdArray:
    """log Σ exp, for finite logs. The axis is kept."""
    xp, top = namespace(logs), logs.max(axis, keepdims=True)
    return top + xp.log(xp.exp(logs - top).sum(axis, keepdims=True))
