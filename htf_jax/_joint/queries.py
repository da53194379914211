"""Questions put to joint densities in the data's own units: in NumPy if concrete, else in JAX."""

import math
from collections.abc import Callable, Hashable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from htf_jax._arrays import NdArray, Rows, Tree, cast_floats, namespace
from htf_jax._binning.binned import Domain
from htf_jax._density.queries import for_jax, placed
from htf_jax._density.record import Record
from htf_jax._inputs.numbers import Values, read_points
from htf_jax._joint import distribution, slices
from htf_jax._joint.record import JointRecord
from htf_jax._runtime.devices import stays_on_device
from htf_jax._runtime.threads import threaded
from htf_jax._status import Status, first_fault

BLOCK = 2**15  # points at once on the host: they stay in cache, and bound the memory
TABLE_COST = 2**13  # in points: of a question that integrates over the lattice

_jitted = cache(partial(jax.jit, static_argnums=0))


def map_rows(
    function: Callable[..., Tree], setting: Hashable, record: JointRecord, *tables: NdArray
) -> Tree:
    """`function(setting, rows, *tables)`. The tables and the results start with the batch axes."""
    batch, size = record.status.shape, record.status.size
    xp = jnp if stays_on_device((record, tables)) else np
    rows = jax.tree.map(
        lambda x: xp.asarray(x).reshape(size, *x.shape[len(batch) :]), (record, *tables)
    )
    rows = cast_floats(rows, jax.dtypes.canonicalize_dtype(float) if xp is jnp else float)
    if xp is jnp:
        found = _jitted(function)(setting, *rows)
    else:
        cost = max([TABLE_COST * (function is not logpdf), 1, *(t.shape[-1] for t in tables)])
        step = max(BLOCK // cost, 1)

        def work(start: int) -> Tree:
            with np.errstate(all="ignore"):
                return function(setting, *jax.tree.map(lambda x: x[start : start + step], rows))

        parts = threaded(work, range(0, size, step))
        found = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), found)


def broadcast(record: JointRecord, batch: tuple[int, ...]) -> JointRecord:
    """The record, repeated to that batch shape."""
    axes = record.status.ndim
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, batch + x.shape[axes:]), record)


def read(
    domain: Domain, given: Values, name: str, time: str | None, on_device: bool
) -> tuple[Domain, NdArray]:
    """Points on one axis, less its offset; and the domain in which to read them."""
    if not on_device:
        return domain, np.asarray(read_points(given, name, time, np.asarray(domain.offset)))
    domain, points = for_jax(domain, given, time)
    return domain, points - domain.offset


def lined_up(
    record: JointRecord, *points: NdArray
) -> tuple[JointRecord, tuple[int, ...], list[NdArray]]:
    """The record and the points, each with its own on a last axis; and the shape of an answer."""
    shape = np.broadcast_shapes(record.status.shape, *(x.shape for x in points))
    split = len(shape) - record.status.ndim
    flat = (math.prod(shape[:split]), *shape[split:])
    xp = namespace(*points)
    tables = [xp.moveaxis(xp.broadcast_to(x, shape).reshape(flat), 0, -1) for x in points]
    return broadcast(record, shape[split:]), shape, tables


def _placed(domain: Domain, x: Rows) -> tuple[Rows, Rows]:
    return placed(jax.tree.map(lambda leaf: leaf[:, None], domain), x, False)


def _or_nan(record: JointRecord, values: Rows) -> Rows:
    return namespace(values).where(record.status[:, None] == 0, values, np.nan)


def _log_unit(record: JointRecord) -> Rows:
    xp = namespace(record.status)
    return (xp.log(record.x.scale) + xp.log(record.y.scale))[:, None]


def logpdf(_: None, record: JointRecord, x: Rows, y: Rows) -> Rows:
    xp = namespace(x, y)
    if xp is np and x.shape[1] > BLOCK:
        blocks = (slice(start, start + BLOCK) for start in range(0, x.shape[1], BLOCK))
        return np.hstack([logpdf(None, record, x[:, block], y[:, block]) for block in blocks])
    (x_inside, zx), (y_inside, zy) = _placed(record.x, x), _placed(record.y, y)
    found = distribution.log_density(record, zx, zy) - _log_unit(record)
    found = xp.where(
        xp.isnan(x) | xp.isnan(y), np.nan, xp.where(x_inside & y_inside, found, -np.inf)
    )
    return _or_nan(record, found)


def sample(_: None, record: JointRecord, uniform: NdArray) -> PyTree:
    drawn = zip(record.domains, distribution.draw(record, uniform), strict=True)
    return [_or_nan(record, d.origin[:, None] + d.scale[:, None] * z) for d, z in drawn]


def level(_: None, record: JointRecord, mass: Rows) -> Rows:
    logs = distribution.level(record, mass) - _log_unit(record)
    return _or_nan(record, namespace(logs).exp(logs))


def correlation(_: None, record: JointRecord) -> NdArray:
    return _or_nan(record, distribution.correlation(record))[:, 0]


def mutual_information(_: None, record: JointRecord) -> NdArray:
    edges = slices.scale_edges(record.chart.second)
    return _or_nan(record, distribution.mutual_information(record, edges))[:, 0]


def marginal(which: int, record: JointRecord) -> Record:
    return slices.marginal(record, which)


def conditional(which: int, record: JointRecord, given: Rows) -> Record:
    inside, z = _placed(record.domains[1 - which], given)
    faults = [(record.status != 0, record.status), (~inside[:, 0], Status.OUT_OF_BOUNDS)]
    return slices.conditional(record, which, z, first_fault(faults))
