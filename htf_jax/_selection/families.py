"""The default's candidates, and how they are weighed.

A family is a degree and a scale, and holds a ladder of values of τ. The constants were tuned on
the densities of `bench.accuracy`, and `bench.ablation` shows what each is worth.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from htf_jax._arrays import Column, NdArray
from htf_jax._selection.candidates import Each, softmin

FAMILIES = ((0, 0), (1, 0), (2, 0), (2, 1))  # degree and scale
CANDIDATES = 16
# In log likelihood, for having any steps or corners at all: a smooth density has neither.
STEP_COST, CORNER_COST = 6.0, 3.5
# Over n, for the warp and times df²: either can flatter a handful of points greatly.
SMALL_SAMPLE_WARP_COST, SMALL_SAMPLE_DF_COST = 40.0, 2.0
PILOT_TEMPERATURE = 2.0  # the pilot's weights are exp(−AIC/this)
# The second ladder runs from HIGHEST_TAU^(1 + k/2) times the pilot's τ to LOWEST_TAU times it.
HIGHEST_TAU, LOWEST_TAU, STIFFEST = 6.5, 0.15, 4.0
# The final score is loss + 1.2·df + 6·log df. The first knots cost most, so that simple shapes
# stay simple while rich ones keep their detail.
DF_COST, LOG_DF_COST, TEMPERATURE = 1.2, 6.0, 1.8
# Over n: the df, up to a normal law's 3, that are spared the log, lest few points come out flat.
SMALL_SAMPLE_FREE_DF = 80.0

Shares = Float[Array, "rows families rungs"]


class Families:
    """The candidates of a given degree, or of all degrees, one family after another."""

    def __init__(self, k: int | None) -> None:
        self.kinds = np.array(FAMILIES if k is None else ((k, 0), (k, 1)))
        self.rungs, self.degrees_compete = CANDIDATES // len(self.kinds), k is None
        self.degree, self.scale = self.kinds.repeat(self.rungs, 0).T

    @property
    def rung(self) -> np.ndarray:
        """Each candidate's place, from 0 at the top of its ladder to 1 at the foot."""
        return np.arange(CANDIDATES) % self.rungs / (self.rungs - 1)

    def grouped(self, table: NdArray) -> NdArray:
        """`table`, with an axis for the families and one for their rungs."""
        return table.reshape(len(table), -1, self.rungs, *table.shape[2:])

    def _charged(self, loss: Each, df: Each, total: Column) -> Each:
        sharpness = np.array([STEP_COST, CORNER_COST, 0, 0])[self.degree] * self.degrees_compete
        few = SMALL_SAMPLE_WARP_COST * self.scale + SMALL_SAMPLE_DF_COST * df**2
        return loss + sharpness * jnp.minimum(df - self.degree - 1, 1) + few / jnp.maximum(total, 1)

    def pilot_shares(self, loss: Each, df: Each, total: Column) -> Shares:
        """The weight of each rung within its own family."""
        return jnp.asarray(
            softmin(self.grouped(self._charged(loss, df, total) + df) / PILOT_TEMPERATURE)
        )

    def second_ladder(self, tau: Each, shares: Shares) -> Each:
        """Each family's new values of τ, around its pilot's."""
        first, rung = self.grouped(tau), self.rung[: self.rungs]
        centre = jnp.exp((shares * jnp.log(first)).sum(2, keepdims=True))
        top = HIGHEST_TAU ** (1 + self.kinds[:, :1] / 2)
        # The top rung is stiff enough to offer the plain polynomial, if the data allow it.
        stiff = STIFFEST * jnp.maximum(first[..., :1], top * centre)
        rest = top * (LOWEST_TAU / top) ** rung * centre
        return jnp.where(rung == 0, stiff, rest).reshape(tau.shape)

    def final_weights(self, loss: Each, df: Each, total: Column) -> Each:
        """Each candidate's share of the estimate."""
        free = jnp.minimum(1 + SMALL_SAMPLE_FREE_DF / total, 3.0)
        complexity = DF_COST * df + LOG_DF_COST * jnp.log(jnp.maximum(df, free))
        return softmin((self._charged(loss, df, total) + complexity) / TEMPERATURE)
