"""The replicates of a batch too large to keep: each question makes them again, part by part."""

import math
from collections.abc import Callable, Iterator
from types import EllipsisType

import jax
import numpy as np
from jaxtyping import ArrayLike

from htf_jax._arrays import NdArray, check_level
from htf_jax._bootstrap.bands import Band, percentiles
from htf_jax._bootstrap.refitting import Work, refit
from htf_jax._bootstrap.replicates import Replicates, band_points
from htf_jax._density.density import Density
from htf_jax._density.functionals import Interval
from htf_jax._inputs.numbers import Values
from htf_jax._runtime.devices import stays_on_device

KEPT_SLOTS = 2**20  # replicates times densities times bins at once: about 100 MB


@jax.tree_util.register_pytree_node_class
class OnDemand(Replicates):
    """It gives what `Replicates` would. Under a JAX transformation all the refits are made."""

    def __init__(self, estimate: Density, key: NdArray, size: int, work: Work) -> None:
        object.__setattr__(self, "estimate", estimate)
        self._key, self._size, self._work = key, size, work

    def tree_flatten(self) -> tuple[tuple[Density, NdArray], tuple[int, Work]]:
        return (self.estimate, self._key), (self._size, self._work)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[int, Work], parts: tuple[Density, NdArray]) -> "OnDemand":
        return cls(*parts, *fixed)

    def __repr__(self) -> str:
        return f"Replicates(estimate={self.estimate}, replicates={self._size}, made on demand)"

    @property
    def densities(self) -> Density:  # type: ignore[override]
        return refit(self.estimate, self._key, range(self._size), self._work)

    def _whole(self) -> Replicates:
        return Replicates(self.estimate, self.densities)

    def _by_density(self) -> Iterator[tuple[tuple[np.ndarray, ...], Replicates]]:
        """Runs of the batch: where each lies, and all its replicates."""
        batch = self.estimate.batch_shape
        step = max(KEPT_SLOTS // (self._size * self.estimate._record.binned.slots), 1)
        for first in range(0, size := math.prod(batch), step):
            index = np.unravel_index(np.arange(first, min(first + step, size)), batch)
            part = self.estimate._at(index)
            yield (
                index,
                Replicates(part, refit(part, self._key, range(self._size), self._work, first)),
            )

    @property
    def failed(self) -> NdArray:
        if stays_on_device(self):
            return self._whole().failed
        parts = [part.failed for _, part in self._by_density()]
        return np.concatenate(parts).reshape(self.estimate.batch_shape)

    def band(
        self,
        x: Values | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        of: str = "pdf",
    ) -> Band:
        if stays_on_device((self, x, level)):
            return self._whole().band(x, level=level, simultaneous=simultaneous, of=of)
        given, estimate = band_points(self.estimate, x, level, of, False)
        points = np.broadcast_to(np.asarray(given), estimate.shape)
        lower, upper = np.empty((2, *estimate.shape))
        for index, part in self._by_density():
            own: tuple[EllipsisType | np.ndarray, ...] = (..., *index)
            _, lower[own], upper[own] = part.band(
                points[own], level=level, simultaneous=simultaneous, of=of
            )
        return Band(np.asarray(given), lower, upper)

    def interval(
        self, statistic: Callable[[Density], ArrayLike], *, level: float = 0.95
    ) -> Interval:
        if stays_on_device(self):
            return self._whole().interval(statistic, level=level)
        check_level(level)
        step = max(KEPT_SLOTS // self.estimate._record.binned.counts.size, 1)
        runs = (range(first, min(first + step, self._size)) for first in range(0, self._size, step))
        parts = (
            Replicates(self.estimate, refit(self.estimate, self._key, run, self._work))
            for run in runs
        )
        return percentiles(np.concatenate([part._statistics(statistic) for part in parts]), level)
