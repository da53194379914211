"""Labels of groups and clusters, as numbers."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from htf_jax._arrays import is_traced
from htf_jax._inputs.libraries import as_list, categories_of, is_series, type_of
from htf_jax._inputs.matching import Names
from htf_jax._inputs.numbers import Values, is_missing, read_numbers


class Groups(NamedTuple):
    """Each observation's place among the names, or −1 where its label is missing."""

    codes: np.ndarray
    names: Names


def _in_order(labels: list[Hashable], categories: list[object]) -> list[Hashable]:
    place = {category: i for i, category in reversed(list(enumerate(categories)))}
    try:
        return sorted(labels, key=place.get if place else None)  # type: ignore[arg-type, type-var]
    except TypeError:  # labels of mixed types
        return sorted(labels, key=str)


def read_labels(labels: Values, argument: str) -> Groups:
    """Labels of any kind, numbered in sorted or category order."""
    if is_traced(labels):
        raise ValueError(f"{argument} sets the result's shape, so it cannot be traced under jit.")
    series = is_series(labels)
    if series and not str(type_of(labels)).lower().startswith(("int", "uint", "float", "double")):
        items, shape = as_list(labels), (-1,)
    elif not series and np.asarray(labels).dtype.kind not in "biuf":
        array = np.array(labels, object) if isinstance(labels, list | tuple) else np.asarray(labels)
        items = list(array.ravel()) if array.dtype.kind in "mM" else array.ravel().tolist()
        shape = array.shape  # type: ignore[assignment]
    else:
        values, missing, _ = read_numbers(labels, argument)
        present = ~np.isnan(values := np.asarray(values)) & (True if missing is None else ~missing)
        codes = np.full(values.shape, -1)
        distinct, codes[present] = np.unique(values[present], return_inverse=True)
        return Groups(codes, tuple(distinct.tolist()))
    known = [x for x in dict.fromkeys(items) if not (is_missing(x) or x != x)]
    names = _in_order(known, categories_of(labels) if series else [])
    place = {name: i for i, name in enumerate(names)}
    return Groups(np.array([place.get(x, -1) for x in items], int).reshape(shape), tuple(names))


def crossed(keys: Sequence[Groups]) -> Groups:
    """The combinations of several keys that occur, named by tuples."""
    if len(keys) == 1:
        return keys[0]
    sizes, table = [max(len(key.names), 1) for key in keys], np.stack([key.codes for key in keys])
    if math.prod(sizes) >= 2**62:
        raise ValueError("by has too many combinations of labels. Give fewer keys.")
    present, codes = (table >= 0).all(0), np.full(table.shape[1], -1)
    flat = np.ravel_multi_index(tuple(table[:, present]), sizes)
    distinct, codes[present] = np.unique(flat, return_inverse=True)
    places = zip(keys, np.unravel_index(distinct, sizes), strict=True)
    return Groups(
        codes, tuple(zip(*([key.names[i] for i in at] for key, at in places), strict=True))
    )
