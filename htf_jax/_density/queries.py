"""Questions put to a density in the data's own units: in NumPy float64 if concrete, else in JAX."""

import math
from collections.abc import Callable, Hashable
from functools import cache, partial
from types import EllipsisType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from htf_jax._arrays import NdArray, Tree, cast_floats, is_readable, namespace
from htf_jax._binning.binned import SIDES, Domain
from htf_jax._density import distribution
from htf_jax._density.curve import Curve
from htf_jax._density.record import Labels, Record
from htf_jax._inputs.matching import per_density
from htf_jax._inputs.numbers import Values, as_time, in_user_units, read_points
from htf_jax._messages import warn
from htf_jax._rowwise import clip, possibly
from htf_jax._runtime.devices import stays_on_device
from htf_jax._runtime.settings import standard_promotion
from htf_jax._runtime.threads import threaded

BLOCK = 2**15  # points and pieces at once on the host: they stay in cache, and bound the memory

DOUBT = 0.85  # a tail within this factor of having no such moment earns a warning

Question = Callable[[Curve, Domain, NdArray], NdArray]


def _standard(domain: Domain, x: NdArray) -> NdArray:
    """Standard units, kept finite."""
    xp, furthest = namespace(x), np.finfo(domain.scale.dtype).max / 4
    z = (xp.where(xp.isfinite(x), x, 0.0) - domain.origin) / domain.scale
    return clip(z, -furthest, furthest)


def placed(domain: Domain, x: NdArray, periodic: bool) -> tuple[NdArray, NdArray]:
    """Whether x is in the support, to the rounding of a bound; and the nearest z that is."""
    xp, low, high = namespace(x), domain.support[..., 0], domain.support[..., 1]
    z = low + (_standard(domain, x) - low) % (high - low) if periodic else _standard(domain, x)
    if not possibly((z < low) | (z > high)):
        return xp.isfinite(x), z
    moved = xp.where(z < low, low, xp.where(z > high, high, z))
    rounding = np.finfo(z.dtype).eps * abs(moved + domain.origin / domain.scale)
    return (abs(moved - z) <= rounding) & xp.isfinite(x), moved


def logpdf(curve: Curve, domain: Domain, x: NdArray, periodic: bool = False) -> NdArray:
    xp, (inside, z) = namespace(x), placed(domain, x, periodic)
    value = distribution.log_density(curve, z) - xp.log(domain.scale)
    return xp.where(xp.isnan(x), np.nan, xp.where(inside, value, -np.inf))


def pdf(curve: Curve, domain: Domain, x: NdArray, periodic: bool = False) -> NdArray:
    return namespace(x).exp(logpdf(curve, domain, x, periodic))


def _mass(upper: bool, curve: Curve, domain: Domain, x: NdArray) -> NdArray:
    xp, value = namespace(x), distribution.mass_beyond(curve, _standard(domain, x), upper)
    return xp.where(xp.isnan(x), np.nan, xp.where(xp.isinf(x), 1.0 * ((x > 0) != upper), value))


cdf, sf = partial(_mass, False), partial(_mass, True)


def ppf(curve: Curve, domain: Domain, q: NdArray) -> NdArray:
    xp, inner = namespace(q), (q > 0) & (q < 1)
    x = domain.origin + domain.scale * distribution.quantile(curve, xp.where(inner, q, 0.5))
    end = xp.where(q == 0, domain.support[..., 0], xp.where(q == 1, domain.support[..., 1], np.nan))
    bound = domain.origin + domain.scale * xp.where(xp.isfinite(end), end, 0.0)
    return xp.where(inner, x, xp.where(xp.isfinite(end), bound, end))


def isf(curve: Curve, domain: Domain, p: NdArray) -> NdArray:
    mirror = domain._replace(origin=-domain.origin, support=-domain.support[..., ::-1])
    return -ppf(distribution.mirrored(curve), mirror, p)


def mean(curve: Curve, domain: Domain, _: NdArray) -> NdArray:
    """Infinite if one tail has no mean, and NaN if both."""
    endless = namespace(*curve).where(distribution.lacks_moment(curve, 1), SIDES * np.inf, 0.0)
    return domain.origin + domain.scale * distribution.moments(curve)[0] + endless.sum(-1)


def std(curve: Curve, domain: Domain, _: NdArray) -> NdArray:
    endless = distribution.lacks_moment(curve, 2).any(-1)
    return namespace(*curve).where(endless, np.inf, domain.scale * distribution.moments(curve)[1])


def entropy(curve: Curve, domain: Domain, x: NdArray) -> NdArray:
    return namespace(x).log(domain.scale) + distribution.moments(curve)[2]


TAKE_POINTS, GIVE_POINTS = (logpdf, pdf, cdf, sf), (ppf, isf, mean)
MOMENTS: dict[Question, tuple[int, str]] = {mean: (1, "mean"), std: (2, "variance")}


def _answer(
    question: Question, periodic: bool, curve: Curve, domain: Domain, status: NdArray, x: NdArray
) -> NdArray:
    wraps = {"periodic": periodic} if question in (logpdf, pdf) else {}
    return namespace(x).where(status == 0, question(curve, domain, x, **wraps), np.nan)


@partial(jax.jit, static_argnums=(0, 1))
def _in_jax(
    question: Question, periodic: bool, curve: Curve, domain: Domain, status: NdArray, x: NdArray
) -> NdArray:
    x = x.astype(domain.scale.dtype) - (domain.offset if question in TAKE_POINTS else 0)
    value = _answer(question, periodic, curve, domain, status, x)
    return value + (domain.offset if question in GIVE_POINTS else 0)


def _in_numpy(question: Question, record: Record, labels: Labels, x: Values) -> NdArray:
    """Works through the batch in blocks, along its longest axis."""
    batch, takes_points = record.status.shape, question in TAKE_POINTS
    leaves, tree = jax.tree.flatten((record.curve, record.domain, record.status))
    leaves, offsets = list(map(np.asarray, leaves)), np.asarray(record.domain.offset)
    offset = offsets if takes_points and possibly(offsets) else 0.0
    points = np.asarray(read_points(x, "x", labels.time if takes_points else None, offset))
    found = np.empty(np.broadcast_shapes(points.shape, batch) if batch else points.shape)
    points = points if points.shape == found.shape else np.broadcast_to(points, found.shape)

    def work(spans: tuple[slice, ...]) -> None:
        block: tuple[EllipsisType | slice, ...] = (..., *spans)
        curve, domain, status = jax.tree.unflatten(
            tree, [np.asarray(x[spans], float) for x in leaves]
        )
        own = points[block]
        with np.errstate(all="ignore"):
            if takes_points and getattr(x, "dtype", None) == np.float32:
                # A float32 that stands for a bound may have been rounded to just outside it.
                for end in domain.origin + domain.scale * np.moveaxis(domain.support, -1, 0):
                    own = np.where(own == end.astype(np.float32), end, own)
            found[block] = _answer(question, labels.smoothing.periodic, curve, domain, status, own)

    longest, cells = max(batch, default=0), found.size + math.prod(record.curve.tilt.shape)
    blocks = [(slice(None),) * len(batch)]
    if longest > 1 and cells > BLOCK:
        axis, step = batch.index(longest), max(longest * BLOCK // cells, 1)
        spans = (slice(start, start + step) for start in range(0, longest, step))
        blocks = [(*blocks[0][:axis], span, *blocks[0][axis + 1 :]) for span in spans]
    threaded(work, blocks)
    return in_user_units(found, offsets, labels.time) if question in GIVE_POINTS else found[()]


def for_jax(domain: Domain, x: Values, time: str | None) -> tuple[Domain, jax.Array]:
    """A domain and points that keep what precision JAX's default float type allows."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if isinstance(domain.origin, np.ndarray | np.generic):
        # What would be rounded off the origin goes into the part that is subtracted last.
        offset = (domain.offset + domain.origin).astype(dtype)
        domain = domain._replace(offset=offset, origin=domain.offset - offset + domain.origin)
    on_device = stays_on_device(x) or isinstance(x, jax.Array)
    return domain, jnp.asarray(x if on_device else read_points(x, "x", time, 0.0), dtype)


def _warn_if_doubtful(record: Record, order: int, name: str) -> None:
    nearly, surely = (distribution.lacks_moment(record.curve, order, d).any(-1) for d in (DOUBT, 1))
    if (nearly & ~surely & (record.status == 0)).any():
        warn(f"A tail is so heavy that the {name} may not exist. Quantiles are safer.")


@standard_promotion
def ask(question: Question, record: Record, labels: Labels, x: Values = 0.0) -> NdArray:
    """The answer at x, NaN for a row that failed. JAX arrays in give a JAX array out."""
    x = per_density(x, labels.names, "x")
    if question in MOMENTS and is_readable(record.curve.power):
        _warn_if_doubtful(record, *MOMENTS[question])
    if on_device := stays_on_device((record.curve, record.domain, x)):
        domain, x = for_jax(record.domain, x, labels.time if question in TAKE_POINTS else None)
    shape: tuple[int, ...] = np.shape(x)  # type: ignore[arg-type]
    batch: tuple[int, ...] = record.status.shape
    if any(a != b and 1 not in (a, b) for a, b in zip(shape[::-1], batch[::-1], strict=False)):
        raise ValueError(
            f"Points of shape {shape} do not broadcast against densities of shape {batch}. "
            "For a common grid, pass grid[:, None]."
        )
    if on_device:
        return _in_jax(question, labels.smoothing.periodic, record.curve, domain, record.status, x)
    value = _in_numpy(question, record, labels, x)
    return jnp.asarray(value) if isinstance(x, jax.Array) and value.dtype.kind == "f" else value


def spread(record: Record, labels: Labels) -> NdArray:
    """The standard deviation; for dates, a duration."""
    value, time = ask(std, record, labels), labels.time
    return (
        value if time is None or isinstance(value, jax.Array) else as_time(value, 0.0, time, True)
    )


class Rows(NamedTuple):
    """What a question needs of each density, and a number that may be given with it."""

    curve: Curve
    domain: Domain
    status: NdArray
    given: NdArray | None


_jitted = cache(partial(jax.jit, static_argnums=0))


def map_densities(
    function: Callable[..., Tree],
    settings: Hashable,
    *records: Record,
    given: ArrayLike | None = None,
) -> Tree:
    """`function(settings, *rows)` for records broadcast together, with their batch axes first."""
    on_device = stays_on_device(([(r.curve, r.domain) for r in records], given))
    xp = jnp if on_device else np
    batch = np.broadcast_shapes(np.shape(given), *(r.status.shape for r in records))  # type: ignore[arg-type]

    def rows_of(record: Record) -> Rows:
        domain = for_jax(record.domain, 0.0, None)[0] if on_device else record.domain
        own, axes = (record.curve, domain, record.status), record.status.ndim
        own = jax.tree.map(lambda x: xp.broadcast_to(xp.asarray(x), batch + x.shape[axes:]), own)
        number = None if given is None else xp.broadcast_to(xp.asarray(given, float), batch)
        return cast_floats(Rows._make([*own, number]), float)

    rows = [rows_of(record) for record in records]
    if on_device:
        return _jitted(function)(settings, *rows)
    size, step = math.prod(batch), max(BLOCK // records[0].curve.tilt.shape[-1] // 2, 1)

    def work(start: int) -> Tree:
        index = np.unravel_index(np.arange(start, min(start + step, size)), batch or (1,))
        part = jax.tree.map(lambda x: x[index] if batch else x[None], rows)
        with np.errstate(all="ignore"):
            return function(settings, *part)

    parts = threaded(work, range(0, max(size, 1), step))
    return jax.tree.map(lambda *x: np.concatenate(x).reshape(batch + x[0].shape[1:]), *parts)


def in_units(z: NdArray, record: Record, labels: Labels) -> NdArray:
    """Points in standard units, moved from the last axis to the first, in the user's own."""
    xp, domain = namespace(z), record.domain
    points = domain.origin + domain.scale * xp.moveaxis(z, -1, 0)
    return (
        points + domain.offset if xp is jnp else in_user_units(points, domain.offset, labels.time)
    )
