"""Picks densities from a batch, by name or by position."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from htf_jax._arrays import NdArray, is_traced
from htf_jax._density.record import Fitted, Labels
from htf_jax._inputs.matching import Names
from htf_jax._messages import listing

Index: TypeAlias = Hashable | slice | NdArray | list[Hashable]
Places: TypeAlias = tuple[Any, ...]  # whatever NumPy takes as an index


def at(record: Fitted, labels: Labels, index: Places) -> tuple[Fitted, Labels]:
    """The densities at a NumPy index. They keep their names if those still run along one axis."""
    batch, names, traced = np.shape(record.status), None, is_traced(index)
    if not traced:
        columns = np.broadcast_to(np.arange(batch[-1]) if batch else 0, batch)[index]
        if labels.names and columns.ndim and columns.size:
            first = columns.reshape(-1, columns.shape[-1])[0]
            named = (columns == first).all() and len(set(first)) == len(first)
            names = tuple(labels.names[i] for i in first) if named else None

    def part(leaf: NdArray) -> NdArray:
        leaf = jnp.asarray(leaf) if traced else leaf
        found = leaf[(*index, *[slice(None)] * (leaf.ndim - len(batch)))]
        return found if isinstance(found, jax.Array) else np.asarray(found)

    return jax.tree.map(part, record), labels._replace(names=names, skipped=(), missing_labels=0)


def _is_label(index: object) -> bool:
    """Whether it could be a name: not a slice or an array, nor a tuple that holds one."""
    if isinstance(index, tuple):
        return all(map(_is_label, index))
    return not (index is None or index is ... or isinstance(index, slice | list | NdArray))


def _starting_with(names: Names, start: Names) -> dict[int, Hashable]:
    """The places of the tuples that begin so, and the rest of each."""
    size = len(start)
    longer = ((i, x) for i, x in enumerate(names) if isinstance(x, tuple) and len(x) > size)
    return {i: x[size:] if len(x) > size + 1 else x[size] for i, x in longer if x[:size] == start}


def select(record: Fitted, labels: Labels, index: Index) -> tuple[Fitted, Labels]:
    """The densities of a name, of the start of a name, of a list of names, or at a position."""
    names, parts = labels.names or (), index if isinstance(index, tuple) else (index,)
    if isinstance(index, list) and index and all(_is_label(x) and x in names for x in index):
        places = [i for x in index for i, name in enumerate(names) if name == x]
        return at(record, labels, (..., places))
    if not _is_label(index) or isinstance(index, np.integer):
        return at(record, labels, parts)
    if places := [i for i, name in enumerate(names) if name == index]:
        return at(record, labels, (..., places if len(places) > 1 else places[0]))
    # A bare integer that is no whole name stays a position.
    if not isinstance(index, int) and (rest := _starting_with(names, parts)):
        record, labels = at(record, labels, (..., list(rest)))
        return record, labels._replace(names=tuple(rest.values()))
    if all(isinstance(part, int | np.integer) for part in parts):
        return at(record, labels, parts)
    reason = "was skipped, as it is not numeric" if index in labels.skipped else "is not here"
    raise KeyError(f"Column {index!r} {reason}. The fitted columns are [{listing(names, 50)}].")
