"""Lines up the other arguments of `fit` with its table: weights, labels, bounds and edges."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from htf_jax._arrays import MAX_BINS, NdArray, check_size, is_traced, namespace
from htf_jax._inputs.containers import Table, observations_last
from htf_jax._inputs.groups import Groups, crossed, read_labels
from htf_jax._inputs.libraries import columns_of, is_frame
from htf_jax._inputs.matching import column_named, per_density, per_observation
from htf_jax._inputs.numbers import Values, minus, read_numbers, read_points

Bounds: TypeAlias = tuple[Values | None, Values | None]


def _like_table(given: NdArray, table: Table, argument: str, shared: bool = False) -> NdArray:
    """One entry per observation for the whole batch; unless it is `shared`, or one per value."""
    size = table.values.shape[-1]
    if given.shape in ((size,), table.observed) and given.size == size:
        return given.reshape(size)
    if not shared and given.size == table.values.size and given.ndim > max(table.axes):
        rows = observations_last(given, table.axes)
        if rows.shape == table.values.shape or (table.names and rows.shape[-1] == size):
            return rows.reshape(table.values.shape)
    shapes = f"{table.observed}" + " or that of the samples" * (not shared)
    raise ValueError(f"{argument} must have shape {shapes}, not {given.shape}.")


def read_weights(weights: Values, samples: Values, table: Table) -> NdArray:
    """One weight per value, or one per observation for the whole batch."""
    weights = per_observation(weights, samples, table.dims, "weights")
    if is_frame(samples) and is_frame(weights):
        weights = per_density(weights, table.names, "weights")
    found = read_numbers(weights, "weights")
    return _like_table(
        found.values if found.missing is None else minus(found, 0.0), table, "weights"
    )


def read_clusters(clusters: Values, samples: Values, table: Table) -> NdArray:
    """A number for each observation's cluster."""
    clusters = per_observation(clusters, samples, table.dims, "clusters")
    if is_traced(clusters):
        return _like_table(jnp.asarray(clusters), table, "clusters")
    codes = _like_table(read_labels(clusters, "clusters").codes, table, "clusters")
    if (codes < 0).any():
        raise ValueError(f"clusters has {(codes < 0).sum():,} missing labels. Give each value one.")
    return codes.astype(np.int32)


def key_columns(by: Values | None, samples: Values) -> list[object]:
    """The columns of a frame that `by` names."""
    if by is None or not is_frame(samples):
        return []
    if isinstance(by, str | int | tuple):
        return [by]
    names = [name for name, _ in columns_of(samples)]
    is_names = isinstance(by, list) and (len(by) != len(samples) or all(x in names for x in by))  # type: ignore[arg-type]
    return list(by) if is_names and len(by) <= len(names) else []  # type: ignore[arg-type]


def read_groups(by: Values, samples: Values, table: Table) -> Groups:
    """The group of each observation."""
    keys = [column_named(samples, name, "by") for name in key_columns(by, samples)]
    found = [
        read_labels(key, "by") for key in keys or [per_observation(by, samples, table.dims, "by")]
    ]
    found = [
        key._replace(codes=np.asarray(_like_table(key.codes, table, "by", True))) for key in found
    ]
    if not (groups := crossed(found)).names:
        raise ValueError("by has no labels: it is empty, or all are missing.")
    return groups


def _points(value: Values, name: str, table: Table, core: int) -> NdArray:
    value = value if core else per_density(value, table.names, name)
    if is_traced(value):
        return jnp.asarray(value, float)
    offset = table.offset[(..., *[None] * core)] if table.offset.any() else 0.0
    return read_points(value, name, table.time, offset)


def read_bounds(bounds: Bounds | None, period: Values | None, table: Table) -> NdArray:
    """`(low, high)` on the last axis. A period starts at the lower bound, or at 0."""
    if bounds is None and period is None:
        return np.array([-np.inf, np.inf])
    bounds = (None, None) if bounds is None else bounds
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), either may be None; got {bounds!r}.")
    low, high = (
        np.array(far) if bound is None else _points(bound, "bounds", table, 0)
        for bound, far in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if period is not None:
        if bounds[1] is not None:
            raise ValueError("With period, give only the start: bounds=(start, None).")
        ticks = table.time and table.time.replace("datetime", "timedelta")
        turn = _points(period, "period", table._replace(time=ticks, offset=np.zeros(())), 0)
        if not is_traced(turn) and not ((turn > 0) & (turn < np.inf)).all():
            raise ValueError(f"period must be positive and finite, not {turn}.")
        low = -table.offset if bounds[0] is None else low
        high = low + turn
    if not is_traced(low, high) and not (low < high).all():
        raise ValueError(f"bounds must have low < high, not {tuple(bounds)}.")
    xp = namespace(low, high)
    return xp.stack(xp.broadcast_arrays(low, high), -1)


def read_edges(edges: Values, table: Table) -> NdArray:
    """Edges on the last axis."""
    found = _points(edges, "edges", table, 1)
    check_size("The number of edges", found.shape[-1] if found.ndim else 0, MAX_BINS + 1, least=2)
    return found
