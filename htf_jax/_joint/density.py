"""`JointDensity`: a fitted distribution of two variables, or a batch of them."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from htf_jax._arrays import NdArray, check_choice, check_level, is_readable, namespace, real_array
from htf_jax._density.batch import Batch
from htf_jax._density.density import Density
from htf_jax._density.queries import ask, std
from htf_jax._density.record import Labels
from htf_jax._fitting.reporting import report_failures
from htf_jax._inputs.numbers import Values, in_user_units
from htf_jax._joint import queries, storage
from htf_jax._joint.record import Captions, JointRecord
from htf_jax._keys import Key, uniform
from htf_jax._messages import listing
from htf_jax._runtime.devices import stays_on_device
from htf_jax._runtime.settings import standard_promotion
from htf_jax._status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class JointDensity(Batch):
    """A fitted distribution of two variables, made by `fit_joint`, `fit_joint_counts` or `load`.

    Like `Density` it is an immutable pytree that holds no copy of the sample, a batch broadcasts
    against the last axes of the points, and a row that failed answers NaN.

    Examples:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 1500))
        >>> joint = htf.fit_joint(x, x + noise)
        >>> float(joint.conditional(x=2.0).mean().round())
        2.0
    """

    _record: JointRecord
    _labels: Labels
    _captions: Captions

    def tree_flatten(self) -> tuple[tuple[JointRecord], tuple[Labels, Captions]]:
        return (self._record,), (self._labels, self._captions)

    @classmethod
    def tree_unflatten(
        cls, fixed: tuple[Labels, Captions], children: tuple[JointRecord]
    ) -> "JointDensity":
        return cls(children[0], *fixed)

    def _read(self, which: int, given: Values, on_device: bool) -> tuple[JointRecord, NdArray]:
        name, time = "xy"[which], self._captions[which].time
        domain, points = queries.read(self._record.domains[which], given, name, time, on_device)
        return self._record.with_domain(which, domain), points

    @standard_promotion
    def logpdf(self, x: Values, y: Values) -> NdArray:
        """The log density, finite everywhere inside the bounds. x and y broadcast."""
        on_device = stays_on_device((self, x, y))
        (record, first), (other, second) = self._read(0, x, on_device), self._read(1, y, on_device)
        record, shape, points = queries.lined_up(record._replace(y=other.y), first, second)
        found = queries.map_rows(queries.logpdf, None, record, *points)
        found = namespace(found).moveaxis(found, -1, 0).reshape(shape)[()]
        return jnp.asarray(found) if namespace(x, y) is jnp else found

    def pdf(self, x: Values, y: Values) -> NdArray:
        """The density. x and y broadcast."""
        logs = self.logpdf(x, y)
        return namespace(logs).exp(logs)

    __call__ = pdf

    @standard_promotion
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> tuple[NdArray, NdArray]:
        """Draws of x and of y, each of shape `shape + batch_shape`. `key` may be an integer."""
        sizes = tuple(np.atleast_1d(shape).astype(int).tolist())
        levels = uniform(key, (*self.batch_shape, 3, int(np.prod(sizes))), stays_on_device(self))
        drawn = queries.map_rows(queries.sample, None, self._record, levels)

        def in_units(which: int) -> NdArray:
            xp, offset = namespace(drawn[which]), self._record.domains[which].offset
            points = xp.moveaxis(drawn[which], -1, 0).reshape(sizes + self.batch_shape)
            time = self._captions[which].time
            return points + offset if xp is jnp else in_user_units(points, offset, time)

        return in_units(0), in_units(1)

    @standard_promotion
    def marginal(self, which: int) -> Density:
        """The density of x, if `which` is 0, or of y, if it is 1."""
        check_choice("which", which, (0, 1))
        record = queries.map_rows(queries.marginal, int(which), self._record)
        return Density(record, self._named._replace(time=self._captions[which].time))

    @standard_promotion
    def conditional(self, *, x: Values | None = None, y: Values | None = None) -> Density:
        """The density of the other variable, given x or given y. An array of them gives a batch."""
        if (x is None) == (y is None):
            raise ValueError("Give one of x and y: conditional(x=...) is the density of y there.")
        which, given = (0, y) if x is None else (1, x)
        assert given is not None
        record, points = self._read(1 - which, given, stays_on_device((self, given)))
        shape = np.broadcast_shapes(points.shape, self.batch_shape)
        points = namespace(points).broadcast_to(points, shape)[..., None]
        found = queries.map_rows(
            queries.conditional, which, queries.broadcast(record, shape), points
        )
        density = Density(found, self._named._replace(time=self._captions[which].time))
        if is_readable(self.status) and self.converged.all():
            report_failures(density)
        return density

    @standard_promotion
    def level(self, mass: ArrayLike) -> NdArray:
        """The height whose contour encloses that mass."""
        check_level(mass)
        record, shape, (shares,) = queries.lined_up(self._record, real_array(mass, "mass"))
        found = queries.map_rows(queries.level, None, record, shares)
        return namespace(found).moveaxis(found, -1, 0).reshape(shape)[()]

    @standard_promotion
    def mean(self) -> NdArray:
        """The means of x and y, on the last axis. For dates, ask each marginal."""
        if any(caption.time for caption in self._captions):
            raise TypeError("One array cannot hold these means. Use marginal(0).mean() for dates.")
        x, y = (self.marginal(which).mean() for which in (0, 1))
        return namespace(x, y).stack([x, y], -1)

    @standard_promotion
    def cov(self) -> NdArray:
        """The covariance matrix, on the last two axes; for dates, in ticks."""
        x, y = (ask(std, d._record, d._labels) for d in map(self.marginal, (0, 1)))
        both = x * y * queries.map_rows(queries.correlation, None, self._record)
        return (
            namespace(both).stack([x * x, both, both, y * y], -1).reshape(*self.batch_shape, 2, 2)
        )

    @standard_promotion
    def mutual_information(self) -> NdArray:
        """In nats. It is 0 if x and y are independent."""
        return queries.map_rows(queries.mutual_information, None, self._record)[()]

    @property
    def df(self) -> NdArray:
        """The degrees of freedom; a normal law has 6."""
        return self._fitted(self._record.df, np.nan)

    def __repr__(self) -> str:
        if not is_readable(self._record) or not hasattr(self._record.status, "shape"):
            return f"JointDensity(batch_shape={getattr(self._record.status, 'shape', '?')})"
        named = zip("xy", self._captions, strict=True)
        parts = [f"{axis}={caption.name!r}" for axis, caption in named if caption.name]
        if self.batch_shape:
            parts += [f"batch_shape={self.batch_shape}"]
            parts += [f"names=[{listing(self.names)}]"] if self.names else []
            parts += [f"failed={failed}"] if (failed := np.count_nonzero(self.status)) else []
        elif self.status:
            parts += [f"status={Status(int(self.status)).name}"]
        else:
            parts += [f"n={float(self.n):.10g}", f"df={float(self.df):.1f}"]
        parts += [f"missing={missing}"] if (missing := np.sum(self.missing)) else []
        return f"JointDensity({', '.join(parts)})"

    def plot(self, ax: "Axes | np.ndarray | None" = None, **options: Any) -> "Axes | np.ndarray":  # noqa: ANN401
        """Draws contours by enclosed mass. See `htf_jax.plotting.plot_joint`."""
        from htf_jax._joint.contours import draw

        return draw(self, ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the density to `path`, atomically, as a versioned file that needs no pickle."""
        storage.write(path, self._record, self._named, self._captions)
