"""`Density`: a fitted distribution, or a batch of them."""

import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from htf_jax._arrays import NdArray, is_traced, namespace, real_array
from htf_jax._density import describing, functionals, queries, storage
from htf_jax._density.batch import Batch
from htf_jax._density.distribution import peaks
from htf_jax._density.functionals import Atoms, Interval
from htf_jax._density.record import Labels, Record
from htf_jax._inputs.numbers import Values, in_user_units
from htf_jax._keys import Key, uniform
from htf_jax._runtime.devices import stays_on_device
from htf_jax._runtime.settings import standard_promotion

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Density(Batch):
    """A fitted distribution, made by `fit`, `fit_counts`, `fit_censored`, `load` or a joint fit.

    It is an immutable pytree that holds no copy of the sample. A batch broadcasts against x as
    SciPy's distributions do, so a common grid is `grid[:, None]`. Concrete queries are answered
    in NumPy float64, and traced ones in JAX. A row that failed answers NaN.

    Examples:
        >>> density = htf.fit(np.random.default_rng(0).exponential(size=2000), bounds=(0, None))
        >>> density.cdf([0.0, np.log(2)]).round(1).tolist()
        [0.0, 0.5]
    """

    _record: Record
    _labels: Labels

    def tree_flatten(self) -> tuple[tuple[Record], Labels]:
        return (self._record,), self._labels

    @classmethod
    def tree_unflatten(cls, labels: Labels, children: tuple[Record]) -> "Density":
        return cls(children[0], labels)

    def _ask(self, question: queries.Question, x: Values = 0.0) -> NdArray:
        return queries.ask(question, self._record, self._named, x)

    def pdf(self, x: Values) -> NdArray:
        """The density at x; for dates, per tick of the sample's own unit."""
        return self._ask(queries.pdf, x)

    __call__ = pdf

    def logpdf(self, x: Values) -> NdArray:
        """The log density, finite everywhere inside the bounds."""
        return self._ask(queries.logpdf, x)

    def cdf(self, x: Values) -> NdArray:
        """The probability below x."""
        return self._ask(queries.cdf, x)

    def sf(self, x: Values) -> NdArray:
        """The probability above x, accurate where it is small."""
        return self._ask(queries.sf, x)

    def ppf(self, q: Values) -> NdArray:
        """The quantile at level q: the inverse of `cdf`."""
        return self._ask(queries.ppf, q)

    def isf(self, p: Values) -> NdArray:
        """The point with probability p above it: the inverse of `sf`, accurate where p is small."""
        return self._ask(queries.isf, p)

    def median(self) -> NdArray:
        """The median."""
        return self.ppf(0.5)

    @standard_promotion
    def interval(self, level: ArrayLike = 0.95) -> Interval:
        """The interval of that mass that leaves as much below it as above."""
        if not is_traced(level) and not np.all(abs(np.asarray(level) - 0.5) <= 0.5):
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        outside = (1 - real_array(level, "level")) / 2
        return Interval(self.ppf(outside), self.isf(outside))

    def hdi(self, level: ArrayLike = 0.95, *, max_pieces: int | None = None) -> Interval:
        """The smallest set of that mass: an entry for each of its pieces, on the first axis.

        Args:
            level: The mass.
            max_pieces: The length of that axis, which is padded with NaN. By default it is what is
                needed, or 8 under `jit`. There a density that needs more answers NaN throughout.
        """
        return functionals.hdi(self._record, self._labels, level, max_pieces)

    def expect(self, f: Callable[[NdArray], ArrayLike]) -> NdArray:
        """The mean of `f(X)`, by quadrature. `f` works elementwise, with any batch axes last."""
        return functionals.expect(self._record, self._labels, f)

    @standard_promotion
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> NdArray:
        """Draws of shape `shape + batch_shape`, by inverting the cdf. `key` may be an integer."""
        size = (*np.atleast_1d(shape).astype(int).tolist(), *self.batch_shape)
        return self.ppf(uniform(key, size, stays_on_device(self)))

    def mean(self) -> NdArray:
        """The mean. If a tail is too heavy for one it is infinite, and if both are, NaN."""
        return self._ask(queries.mean)

    def var(self) -> NdArray:
        """The variance, infinite if a tail is too heavy for one; for dates, in squared ticks."""
        with np.errstate(over="ignore"):
            return self._ask(queries.std) ** 2

    def std(self) -> NdArray:
        """The standard deviation; for dates, a duration."""
        return queries.spread(self._record, self._labels)

    def entropy(self) -> NdArray:
        """The differential entropy, in nats."""
        return self._ask(queries.entropy)

    def modes(self, prominence: float = 0.05) -> NdArray:
        """The local maxima of one density, in increasing order. Not available under `jit`.

        Args:
            prominence: A mode must rise by this share above the dips on both sides of it.
        """
        if self.batch_shape or is_traced(self):
            raise ValueError("modes() is for one density, outside jit. Index a batch first.")
        if not self.converged:
            raise ValueError(f"This density was not fitted. {self.advice}")
        curve = jax.tree.map(np.asarray, self._record.curve)
        return self._points(
            peaks(curve, self._record.binned.slots, prominence, self._labels.smoothing.periodic)
        )

    def evaluate(self, points: Values) -> NdArray:
        """`pdf`, with the shapes of SciPy's `gaussian_kde.evaluate`."""
        value = self.pdf(points)
        return value.ravel() if not self.batch_shape and value.shape[:-1] in ((), (1,)) else value

    @standard_promotion
    def integrate_box_1d(self, low: Values, high: Values) -> NdArray:
        """The probability between `low` and `high`."""
        below = self.cdf(low)
        return namespace(below).where(
            below < 0.5, self.cdf(high) - below, self.sf(low) - self.sf(high)
        )[()]

    def resample(
        self,
        size: int | None = None,
        seed: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> NdArray:
        """Draws of shape `(1, size)`, as SciPy's `gaussian_kde.resample` gives them.

        Args:
            size: How many; by default as many as were fitted.
            seed: `None`, an integer, or a NumPy `Generator` or `RandomState`.
        """
        rng = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        size = int(np.max(self.n)) if size is None else size
        return self.ppf(rng.uniform(2.0**-54, 1, (1, size, *self.batch_shape)))

    @property
    def skipped(self) -> tuple[Hashable, ...]:
        """The columns of a frame that were not numeric."""
        return self._labels.skipped

    @property
    def atoms(self) -> Atoms:
        """`(x, mass)` of the values that hold mass of their own. Not available under `jit`."""
        return functionals.atoms(self._record, self._labels)

    @property
    def missing_labels(self) -> int:
        """How many observations were left out of every group, as `by` had no label for them."""
        return self._labels.missing_labels

    @property
    def bins(self) -> NdArray:
        """The number of bins."""
        return self._fitted(self._record.binned.bins, 0)

    @property
    def edges(self) -> NdArray:
        """The edges of the bins. In a batch or under `jit`, the last is repeated as padding."""
        return self._points(self._trimmed(self._record.binned.edges, 1))

    @property
    def counts(self) -> NdArray:
        """The counts that were smoothed, after weights and dispersion; padded with zeros."""
        return self._fitted(self._trimmed(self._record.binned.counts), np.nan)

    @property
    def dispersion(self) -> NdArray:
        """The factor by which ties or dependence inflated the counts' variance and divided them."""
        return self._fitted(self._record.binned.dispersion, np.nan)

    @property
    def bounds(self) -> NdArray:
        """The limits of the support on the last axis, infinite where there is none."""
        return self._points(self._record.domain.support)

    @property
    def k(self) -> NdArray:
        """The degree; for an average, that of its heaviest candidate."""
        return self._fitted(self._record.choice.k, -1)

    @property
    def tau(self) -> NdArray:
        """The strength of the penalty; for an average, that of its heaviest candidate."""
        return self._fitted(self._record.choice.tau, np.nan)

    @property
    def knots(self) -> NdArray:
        """A mask over the bins, true at the knots; for an average, at its heaviest candidate's."""
        return self._fitted(self._trimmed(self._record.choice.knots), False)

    @property
    def df(self) -> NdArray:
        """The degrees of freedom."""
        return self._fitted(self._record.choice.df, np.nan)

    def _trimmed(self, table: NdArray, extra: int = 0) -> NdArray:
        padded = self.batch_shape or is_traced(self)
        return table if padded else table[: int(self._record.binned.bins) + extra]

    @standard_promotion
    def _points(self, z: NdArray) -> NdArray:
        domain = self._record.domain
        points = self._fitted(domain.origin[..., None] + domain.scale[..., None] * z, np.nan)
        if isinstance(points, jax.Array):
            return points + domain.offset[..., None]
        return in_user_units(points, domain.offset[..., None], self._labels.time)

    def __repr__(self) -> str:
        return describing.describe(self._record, self._labels)

    def summary(self) -> "pandas.DataFrame":
        """A pandas table with a row for each density: sizes, moments, quantiles, modes and ties."""
        return describing.summary(self._record, self._named)

    def plot(self, ax: "Axes | np.ndarray | None" = None, **options: Any) -> "Axes | np.ndarray":  # noqa: ANN401
        """Draws the density, and returns the axes. See `htf_jax.plotting.plot_density`."""
        from htf_jax._density.drawing import draw

        return draw(self._record, self._named, ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the density to `path`, atomically, as a versioned file that needs no pickle."""
        storage.write(path, self._record, self._labels)
