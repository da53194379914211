"""`Histogram`: exact counts of data that arrives in chunks."""

import copy
from typing import Any

import numpy as np

from htf_jax._arrays import MAX_BINS, check_size
from htf_jax._density.density import Density
from htf_jax._fitting.fit import fit_counts
from htf_jax._inputs.numbers import Values, centred, read_numbers, read_points
from htf_jax._messages import warn

BLOCK = 2**17  # values sorted at once: they stay in cache, and bound the working memory


class Histogram:
    """Counts on fixed edges, as 64-bit integers. Histograms add exactly, in any order.

    Bins hold their left edge, and the last its right edge too, as in `numpy.histogram`.

    Args:
        bins: Increasing edges, or a number of equal bins.
        range: `(low, high)`, with a number of bins.

    Attributes:
        edges: The edges.
        counts: The count in each bin.
        below: How many values fell below the first edge.
        above: How many fell above the last.
        missing: How many were missing.

    Examples:
        >>> parts = [htf.Histogram(4, (0, 4)).update(chunk) for chunk in ([0.5, 1.5], [1.2, 9.0])]
        >>> total = sum(parts)
        >>> total.counts.tolist(), total.above
        ([1, 2, 0, 0], 1)
    """

    def __init__(self, bins: Values, range: tuple[float, float] | None = None) -> None:
        if (np.ndim(bins) == 0) != (range is not None):  # type: ignore[arg-type]
            raise ValueError("Give either edges, or a number of bins and range=(low, high).")
        if range is not None:
            bins = np.linspace(*range, check_size("bins", bins, MAX_BINS) + 1)
        found = read_numbers(bins, "edges")
        self.edges = np.array(found.values).astype(found.time or found.values.dtype)
        self._time, (cuts, self._offset) = found.time, centred(found)
        self._cuts = np.array(cuts, np.float64)
        size = check_size("The number of bins", self._cuts.size - 1, MAX_BINS)
        if not (
            self._cuts.ndim == 1
            and np.isfinite(self._cuts).all()
            and (np.diff(self._cuts) > 0).all()
        ):
            raise ValueError("edges must be one row of finite, strictly increasing values.")
        self._cuts[-1] = np.nextafter(self._cuts[-1], np.inf)
        self.counts = np.zeros(size, np.int64)
        self.below = self.above = self.missing = 0

    def update(self, chunk: Values) -> "Histogram":
        """Counts a one-dimensional chunk of values, in place. Returns the histogram itself."""
        found = read_numbers(chunk, "chunk")
        if found.values.ndim != 1:
            raise ValueError(f"chunk must be one-dimensional, not of shape {found.values.shape}.")
        ranks, present = np.zeros(len(self._cuts), np.int64), 0
        for start in range(0, len(found.values), BLOCK):
            part = slice(start, start + BLOCK)
            block = np.asarray(found.values[part])
            block = block.astype(found.time) if found.time else block
            block = (
                block if found.missing is None else np.ma.masked_array(block, found.missing[part])
            )
            values = np.sort(read_points(block, "chunk", self._time, self._offset))
            ranks += np.searchsorted(values, self._widened(block.dtype))
            present += int(np.searchsorted(values, np.inf, side="right"))
        self.counts = self.counts + np.diff(ranks)
        self.below += int(ranks[0])
        self.above += present - int(ranks[-1])
        self.missing += len(found.values) - present
        return self

    def _widened(self, dtype: np.dtype) -> np.ndarray:
        """The edges, with the outer two moved out to where a narrower float would put them."""
        if dtype.kind != "f" or dtype.itemsize >= 8:
            return self._cuts
        with np.errstate(over="ignore"):
            low, high = self._cuts[[0, -1]].astype(dtype).astype(float)
        last = max(self._cuts[-1], np.nextafter(high, np.inf))
        return np.r_[min(self._cuts[0], low), self._cuts[1:-1], last]

    def __add__(self, other: "Histogram | int") -> "Histogram":
        total = copy.deepcopy(self)
        if isinstance(other, int) and other == 0:  # what `sum` starts from
            return total
        if not isinstance(other, Histogram):
            return NotImplemented
        if not np.array_equal(self.edges, other.edges):
            raise ValueError("Only histograms with the same edges can be added.")
        for name in ("counts", "below", "above", "missing"):
            setattr(total, name, getattr(self, name) + getattr(other, name))
        return total

    __radd__ = __add__

    def fit(self, **options: Any) -> Density:  # noqa: ANN401
        """`fit_counts` on the counts, with any of its options. Warns of values out of range."""
        if self.below or self.above:
            warn(
                f"{self.below:,} values fell below the histogram's range and {self.above:,} above "
                "it. The density describes the others; widen the range to include them."
            )
        return fit_counts(self.counts, self.edges, **options)

    def __repr__(self) -> str:
        return (
            f"Histogram(bins={len(self.counts)}, n={self.counts.sum()}, below={self.below}, "
            f"above={self.above}, missing={self.missing})"
        )
