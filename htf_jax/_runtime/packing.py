"""Rows as one table. Each array that enters or leaves a program has a cost, however small."""

import math
from dataclasses import dataclass, field
from itertools import accumulate

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from htf_jax._arrays import Rows, namespace
from htf_jax._runtime.tiles import flatten


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """The leaves of a tree, side by side as floats. Its integers must be small enough for that."""

    table: Rows
    tree: PyTreeDef = field(metadata={"static": True})
    # The shape of a row of each leaf, and whether it holds integers.
    kinds: tuple[tuple[tuple[int, ...], bool], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, rows: PyTree, batch: tuple[int, ...], precision: str) -> "Packed":
        """From leaves whose batch axes are each full or of size 1."""
        (leaves, tree), size = jax.tree.flatten(rows), math.prod(batch)
        flat = [x if x.shape[:1] == batch else flatten(x, batch) for x in leaves]
        kinds = tuple((x.shape[1:], x.dtype.kind == "i") for x in flat)
        parts = [x.reshape(len(x), -1) for x in flat]
        parts = [x if len(x) == size else x.repeat(size, 0) for x in parts]
        return cls(namespace(*parts).concatenate(parts, axis=1, dtype=precision), tree, kinds)

    def unpacked(self) -> PyTree:
        """The tree again, with the table's own batch axes."""
        batch = self.table.shape[:-1]
        stops = list(accumulate(math.prod(shape) for shape, _ in self.kinds))
        leaves = []
        for start, stop, (shape, whole) in zip([0, *stops], stops, self.kinds, strict=False):
            leaf = self.table[..., start:stop].reshape(batch + shape)
            leaves.append(leaf.astype(np.int32) if whole else leaf)
        return jax.tree.unflatten(self.tree, leaves)
