"""`Replicates`: a density's refits, and the bands and intervals that they give."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from htf_jax._arrays import check_choice, is_traced
from htf_jax._batching.each import stays_on_device
from htf_jax._batching.threads import threaded
from htf_jax._binning.numbers import read_points
from htf_jax._bootstrap.bands import Band, Interval, critical_value, percentiles, studentised
from htf_jax._density import queries
from htf_jax._density.density import Density
from htf_jax._density.distribution import piece_width

GRID_POINTS = 512
BLOCK = 2**17  # replicates times points evaluated at once on the host: they stay in cache
# Transformations under which a replicate's deviation is near normal, and their inverses.
STABILISERS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "pdf": (lambda xp, f: xp.sqrt(f), lambda xp, t: xp.maximum(t, 0.0) ** 2),
    "cdf": (
        lambda xp, p: xp.arcsin(xp.sqrt(p)),
        lambda xp, t: xp.sin(xp.clip(t, 0.0, np.pi / 2)) ** 2,
    ),
}


class _Summary(NamedTuple):
    """Of the replicates at some points."""

    lower: Any
    upper: Any
    mean: Any = None
    spread: Any = None
    largest: Any = None


def _check_level(level: Any) -> None:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level}.")


def _grid(xp: Any, density: Density) -> Any:
    """Points spaced as the bins are, from the first edge to the last."""
    frame, binned = density._record.frame, density._record.binned
    place = np.linspace(0, 1, GRID_POINTS) * xp.asarray(binned.bins)[..., None]
    index = xp.minimum(place.astype(np.int32), binned.bins[..., None] - 1)
    left, right = (xp.take_along_axis(binned.edges, index + i, -1) for i in (0, 1))
    z = xp.moveaxis(xp.minimum(left + (right - left) * (place - index), right), -1, 0)
    x = frame.origin + frame.scale * z
    return (
        queries.in_user_units(x, frame.offset, density._labels.time)
        if xp is np
        else x + frame.offset
    )


def _plain(density: Density, offset: bool) -> Density:
    """The density on an axis of plain numbers, measured from its offset unless that is kept."""
    frame = density._record.frame
    frame = frame if offset else frame._replace(offset=np.zeros_like(frame.offset))
    return Density(density._record._replace(frame=frame), density._labels._replace(time=None))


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

    @property
    def failed(self) -> Any:
        """How many refits failed, for each density. They are left out of every result."""
        return (~self.densities.converged).sum(0)

    def band(
        self, x: Any = None, *, level: float = 0.95, simultaneous: bool = False, of: str = "pdf"
    ) -> Band:
        """Limits for the density at x. They contain the estimate, and are never negative.

        Args:
            x: The points, which broadcast as in `Density.pdf`; by default 512 across the bins.
            level: The share of samples for which the band should hold the truth.
            simultaneous: Whether it should hold at all of x at once, and not point by point.
            of: `"pdf"` or `"cdf"`.
        """
        _check_level(level)
        check_choice("of", of, tuple(STABILISERS))
        xp = jnp if stays_on_device((self, x, level)) else np
        given = _grid(xp, self.estimate) if x is None else x
        estimate = getattr(self.estimate, of)(given)
        record, time = self.estimate._record, self.estimate._labels.time
        if not is_traced(given) and (xp is np or not isinstance(given, jax.Array)):
            points = read_points(given, "x", time, record.frame.offset if xp is np else 0.0)
        else:
            points = jnp.asarray(given)
        batch = self.estimate.batch_shape
        shape = np.shape(estimate)
        if shape[len(shape) - len(batch) :] != batch:
            raise ValueError(f"x must end in axes of size 1 or of the batch's shape, {batch}.")
        points = xp.broadcast_to(points, shape).reshape(-1, *batch)
        lower, upper = (x.reshape(shape) for x in self._limits(xp, points, level, simultaneous, of))
        given = given if isinstance(given, jax.Array) else np.asarray(given)
        return Band(given, xp.minimum(lower, estimate), xp.maximum(upper, estimate))

    def _limits(
        self, xp: Any, points: Any, level: float, simultaneous: bool, of: str
    ) -> tuple[Any, Any]:
        estimate, refits = _plain(self.estimate, xp is jnp), _plain(self.densities, xp is jnp)
        forward, backward = STABILISERS[of]
        frame, edges = estimate._record.frame, estimate._record.binned.edges
        ends = [frame.offset + frame.origin + frame.scale * edges[..., i] for i in (0, -1)]

        def summarise(points: Any) -> _Summary:
            values = xp.moveaxis(getattr(refits, of)(points[:, None]), 1, 0)
            pointwise = percentiles(xp, values, level)
            if not simultaneous:
                return _Summary(*pointwise)
            mean, spread, distance = studentised(xp, forward(xp, values))
            # Beyond the bins a few replicates dominate, and would widen the band everywhere.
            counted = (points >= ends[0]) & (points <= ends[1])
            return _Summary(
                *pointwise, mean, spread, xp.where(counted, distance, 0.0).max(1, initial=0.0)[None]
            )

        def summary(points: Any) -> _Summary:
            if xp is jnp:
                return summarise(points)
            blocks = min(points.size * len(refits) // BLOCK, len(points) - 1) + 1
            parts = threaded(summarise, np.array_split(points, max(blocks, 1)))
            return jax.tree.map(lambda *x: np.concatenate(x), *parts)

        found = [summary(points)]
        if not simultaneous:
            return found[0].lower, found[0].upper
        largest = xp.where(refits.converged, found[0].largest.max(0), np.nan)
        critical = critical_value(xp, largest, level)
        if of == "pdf":
            # A jump is placed only to within a bin, so the band takes in its neighbours' limits.
            z = (points - frame.offset - frame.origin) / frame.scale
            reach = frame.scale * piece_width(xp, estimate._record.curve, z)
            inside = (points > ends[0]) & (points < ends[1])
            found += [
                summary(xp.where(inside, xp.clip(points + side * reach, *ends), points))
                for side in (-1, 1)
            ]
        lower = [xp.minimum(s.lower, backward(xp, s.mean - critical * s.spread)) for s in found]
        upper = [xp.maximum(s.upper, backward(xp, s.mean + critical * s.spread)) for s in found]
        return xp.stack(lower).min(0), xp.stack(upper).max(0)

    def interval(self, statistic: Callable[[Density], Any], *, level: float = 0.95) -> Interval:
        """Percentile limits for any function of a density, such as `lambda d: d.ppf(0.99)`.

        Args:
            statistic: Takes a density shaped like the estimate, and returns a number or an array,
                with any batch axes last. Under `jit` it is vmapped.
            level: The share of samples for which the interval should hold the truth.
        """
        _check_level(level)
        good, batch = self.densities.converged, self.estimate.batch_shape
        xp: Any
        if stays_on_device(self):
            xp, values = jnp, jax.vmap(statistic)(self.densities)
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
        return percentiles(xp, xp.where(good, values, nothing), level)
