"""Fits groups of unequal size. Those of like size share a table, so padding at most doubles it."""

import math
from collections.abc import Callable, Hashable
from operator import itemgetter

import jax
import numpy as np

from htf_jax._arrays import NdArray, namespace
from htf_jax._binning.checking import Samples
from htf_jax._density.record import Record, with_slots
from htf_jax._fitting.pipeline import Request
from htf_jax._inputs.groups import Groups
from htf_jax._inputs.matching import Names

SHORTEST = 256  # groups up to this size share one table


def group_names(groups: Groups, columns: Names | None) -> Names:
    """A name for each group, or for each group and column."""

    def parts(name: Hashable) -> Names:
        return name if isinstance(name, tuple) else (name,)

    if columns is None:
        return groups.names
    return tuple((*parts(group), *parts(column)) for group in groups.names for column in columns)


def _for_each_record(settings: Request, groups: int, columns: int) -> Request:
    """Leaves with a row for each group and column."""

    def spread(leaf: NdArray, is_table: bool) -> NdArray:
        core = leaf.shape[leaf.ndim - is_table :]
        if (size := leaf.size // math.prod(core)) not in (1, columns, groups * columns):
            raise ValueError(
                "bounds, edges, tau and adjust need a value for each column or density."
            )
        rows = leaf.reshape(size, *core)
        return rows[np.arange(groups * columns) % size]

    tables = settings.samples.bounds, settings.samples.edges, settings.key
    return jax.tree.map(lambda x: spread(x, any(x is table for table in tables)), settings)


def fit_groups(request: Request, groups: Groups, fit: Callable[[Request], Record]) -> Record:
    """A record for each group and column, in that order.

    The request's observations have a row for each column. Its other leaves have one for each
    record, for each column, or for all.
    """
    samples, codes = request.samples, groups.codes
    sizes = np.bincount(codes[codes >= 0], minlength=len(groups.names))
    order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    starts, columns = np.cumsum(sizes) - sizes, math.prod(samples.values.shape[:-1])
    classes = np.ceil(np.log2(np.maximum(sizes, SHORTEST)))
    bare = samples._replace(values=None, weights=None, clusters=None, padding=None)  # type: ignore[arg-type]
    settings = _for_each_record(request._replace(samples=bare), len(sizes), columns)

    def fit_class(members: np.ndarray) -> tuple[np.ndarray, Record]:
        place = np.arange(sizes[members].max())
        real = place < sizes[members, None]
        index = order.take(starts[members, None] + place, mode="clip")
        rows = (members[:, None] * columns + np.arange(columns)).ravel()

        def gathered(table: NdArray | None, fill: float) -> NdArray | None:
            if table is None:
                return None
            xp = namespace(table)
            found = xp.where(real, table.reshape(-1, len(codes))[:, index], fill)
            return (
                xp.broadcast_to(found, (columns, *index.shape))
                .swapaxes(0, 1)
                .reshape(len(rows), -1)
            )

        own = jax.tree.map(itemgetter(rows), settings)
        observed: Samples = own.samples._replace(
            values=gathered(samples.values, np.nan),
            weights=gathered(samples.weights, 0),
            clusters=gathered(samples.clusters, 0),
            padding=np.repeat(len(place) - sizes[members], columns),
        )
        return rows, fit(own._replace(samples=observed))

    rows, records = zip(
        *(fit_class(np.flatnonzero(classes == c)) for c in np.unique(classes)), strict=True
    )
    slots, back = max(r.binned.slots for r in records), np.argsort(np.concatenate(rows))
    padded = (with_slots(record, slots) for record in records)
    return jax.tree.map(lambda *x: namespace(*x).concatenate(x)[back], *padded)
