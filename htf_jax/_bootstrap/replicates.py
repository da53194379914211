"""`Replicates`: a density's refits, and the bands and intervals that they give."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from htf_jax._arrays import NdArray, check_choice, check_level, namespace
from htf_jax._bootstrap.bands import STABILISERS, Band, Interval, Kind, Level, limits, percentiles
from htf_jax._density import queries
from htf_jax._density.density import Density
from htf_jax._inputs.matching import per_density
from htf_jax._inputs.numbers import Values, in_user_units, read_points
from htf_jax._runtime.devices import stays_on_device
from htf_jax._runtime.settings import standard_promotion

GRID_POINTS = 512


def _grid(xp: ModuleType, density: Density) -> NdArray:
    """Points spaced as the bins are, from the first edge to the last."""
    domain, binned = density._record.domain, density._record.binned
    place = np.linspace(0, 1, GRID_POINTS) * xp.asarray(binned.bins)[..., None]
    index = xp.minimum(place.astype(np.int32), binned.bins[..., None] - 1)
    left, right = (xp.take_along_axis(binned.edges, index + i, -1) for i in (0, 1))
    z = xp.moveaxis(xp.minimum(left + (right - left) * (place - index), right), -1, 0)
    x = domain.origin + domain.scale * z
    return in_user_units(x, domain.offset, density._labels.time) if xp is np else x + domain.offset


def band_points(
    density: Density, x: Values | None, level: Level, of: str, on_device: bool
) -> tuple[Values, NdArray]:
    """Checks a band's arguments. Returns its points, and the estimate there."""
    check_level(level)
    check_choice("of", of, tuple(STABILISERS))
    x = (
        _grid(jnp if on_device else np, density)
        if x is None
        else per_density(x, density.names, "x")
    )
    estimate, batch = getattr(density, of)(x), density.batch_shape
    if estimate.shape[estimate.ndim - len(batch) :] != batch:
        raise ValueError(f"x must end in axes of size 1 or of the batch's shape, {batch}.")
    return x, estimate


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Replicates:
    """Bootstrap refits of a density, made by `bootstrap`. It is a pytree.

    Attributes:
        estimate: The density that was resampled.
        densities: The refits, of shape `(replicates, *estimate.batch_shape)`.
    """

    estimate: Density
    densities: Density

    def __repr__(self) -> str:
        return f"Replicates(estimate={self.estimate}, replicates={self.densities.batch_shape[0]})"

    @property
    def failed(self) -> NdArray:
        """How many refits failed, for each density. They are left out of every result."""
        return (~self.densities.converged).sum(0)

    @standard_promotion
    def band(
        self,
        x: Values | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        of: str = "pdf",
    ) -> Band:
        """Limits for the density at x. They contain the estimate, and are never negative.

        Args:
            x: The points, which broadcast as in `Density.pdf`; by default 512 across the bins.
            level: The share of samples for which the band should hold the truth.
            simultaneous: Whether it should hold at all of x at once, and not point by point.
            of: `"pdf"` or `"cdf"`.
        """
        record = self.estimate._record
        labels = self.estimate._labels
        batch = self.estimate.batch_shape
        x, estimate = band_points(self.estimate, x, level, of, stays_on_device(self))
        shape = estimate.shape
        kind = Kind(of, bool(simultaneous), labels.smoothing.periodic)
        refits = self.densities._record.curve, self.densities.converged
        xp = jnp if stays_on_device((self, x, level)) else np
        points: NdArray
        if xp is np:
            points = read_points(x, "x", labels.time, record.domain.offset)
        else:
            domain, points = queries.for_jax(record.domain, x, labels.time)
            record, points = record._replace(domain=domain), points - domain.offset
        points = xp.broadcast_to(points, shape).reshape(-1, *batch)
        lower, upper = (y.reshape(shape) for y in limits(kind, record, refits, points, level))
        xp = namespace(estimate, lower)
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        return Band(x, xp.minimum(lower, estimate), xp.maximum(upper, estimate))

    @standard_promotion
    def interval(
        self, statistic: Callable[[Density], ArrayLike], *, level: float = 0.95
    ) -> Interval:
        """Percentile limits for any function of a density, such as `lambda d: d.ppf(0.99)`.

        Args:
            statistic: Takes a density shaped like the estimate, and returns a number or an array,
                with any batch axes last. Under `jit` it is vmapped.
            level: The share of samples for which the interval should hold the truth.
        """
        check_level(level)
        return percentiles(self._statistics(statistic), level)

    def _statistics(self, statistic: Callable[[Density], ArrayLike]) -> NdArray:
        """The statistic of each replicate; NaN where one failed."""
        good, batch = self.densities.converged, self.estimate.batch_shape
        xp: ModuleType
        values: NdArray
        if stays_on_device(self):
            xp, values = jnp, jnp.asarray(jax.vmap(statistic)(self.densities))
        else:
            usable = np.flatnonzero(np.reshape(good, (len(good), -1)).any(1))
            if not len(usable):
                raise ValueError("Every replicate failed, so there is no interval.")
            xp, good = np, np.asarray(good)[usable]
            values = np.array([statistic(self.densities._at((i,))) for i in usable])
        if values.ndim <= len(batch) or values.shape[values.ndim - len(batch) :] != batch:
            good = (good | ~self.estimate.converged).reshape(len(good), math.prod(batch)).all(1)
        good = good.reshape(len(good), *[1] * (values.ndim - good.ndim), *good.shape[1:])
        nothing = np.array("NaT", values.dtype) if values.dtype.kind in "mM" else np.nan
        return xp.where(good, values, nothing)
