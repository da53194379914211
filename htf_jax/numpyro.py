"""A fitted density as a NumPyro distribution. It needs the extra `numpyro`."""

from typing import Any

import jax
import jax.numpy as jnp

from htf_jax._density.density import Density

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError("htf_jax.numpyro needs NumPyro: install the extra 'numpyro'.") from error

__all__ = ["DensityDistribution"]


class DensityDistribution(Distribution):
    """A `Density`, or a batch of them, for use as a prior or a likelihood.

    Its support is the density's bounds, so that NUTS samples it through the right transform.

    Examples:
        >>> from htf_jax.numpyro import DensityDistribution
        >>> density = htf.fit(np.random.default_rng(0).exponential(size=500), bounds=(0, None))
        >>> bool(DensityDistribution(density).support(-1.0))
        False
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("density",)

    def __init__(self, density: Density, *, validate_args: bool | None = None) -> None:
        if density._labels.time is not None:
            raise TypeError(
                "NumPyro has no dates. Fit numbers, such as days since a chosen origin."
            )
        self.density = density
        super().__init__(batch_shape=density.batch_shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        low, high = jnp.moveaxis(jnp.asarray(self.density.bounds), -1, 0)
        has_low, has_high = self.density._labels.bounded
        if has_low:
            return constraints.interval(low, high) if has_high else constraints.greater_than(low)
        return constraints.less_than(high) if has_high else constraints.real

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jnp.asarray(self.density.sample(key, sample_shape))

    @validate_sample
    def log_prob(self, value: Any) -> jax.Array:
        return jnp.asarray(self.density.logpdf(value))

    def cdf(self, value: Any) -> jax.Array:
        return jnp.asarray(self.density.cdf(value))

    def icdf(self, q: Any) -> jax.Array:
        return jnp.asarray(self.density.ppf(q))

    def entropy(self) -> jax.Array:
        return jnp.asarray(self.density.entropy())

    @property
    def mean(self) -> jax.Array:
        return jnp.asarray(self.density.mean())

    @property
    def variance(self) -> jax.Array:
        return jnp.asarray(self.density.var())
