"""What densities of one variable and of two have in common: statuses, sizes, names and indexing."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from htf_jax._arrays import NdArray, namespace
from htf_jax._density import indexing
from htf_jax._density.record import Fitted, Labels
from htf_jax._runtime.settings import standard_promotion
from htf_jax._status import Advice, advice_for


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """One fit, or an array of them."""

    _record: Fitted
    _labels: Labels

    @property
    def _named(self) -> Labels:
        """The labels, without names that a transformation has made stale."""
        return self._labels._replace(names=self.names)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch; `()` for one density."""
        return np.shape(self._record.status)

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        """The fitted columns, variables or groups, along the last batch axis."""
        names = self._labels.names
        return names if names is not None and self.batch_shape[-1:] == (len(names),) else None

    @property
    def status(self) -> NdArray:
        """A `Status`, as an integer."""
        return self._record.status[()]

    @property
    def converged(self) -> NdArray:
        """Whether the fit succeeded."""
        return self.status == 0

    @property
    def advice(self) -> Advice:
        """What each status means and what to do about it. Not available under `jit`."""
        return advice_for(self.status)

    @property
    def n(self) -> NdArray:
        """How many values were fitted."""
        return self._record.size[()]

    @property
    def effective_size(self) -> NdArray:
        """The sample's worth in independent observations, given weights, ties and dependence."""
        return self._fitted(self._record.effective_size, np.nan)

    @property
    def missing(self) -> NdArray:
        """How many values were missing, and left out."""
        return self._record.missing[()]

    @standard_promotion
    def _fitted(self, value: NdArray, otherwise: float) -> NdArray:
        good = self.converged[(..., *[None] * (value.ndim - len(self.batch_shape)))]
        return namespace(value).where(good, value, otherwise)[()]

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("One density has no length; only a batch has.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self._at((i,)) for i in range(len(self)))

    def __getitem__(self, index: indexing.Index) -> Self:
        """Some of a batch: by position, by name, or by the start of a name that is a tuple."""
        return self._part(*indexing.select(self._record, self._named, index))

    def _at(self, index: indexing.Places) -> Self:
        return self._part(*indexing.at(self._record, self._named, index))

    def _part(self, record: Fitted, labels: Labels) -> Self:
        return replace(self, _record=record, _labels=labels)
