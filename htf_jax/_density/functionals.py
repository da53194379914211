"""Questions whose answers are more than one number: expectations, regions, atoms."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from htf_jax._arrays import NdArray, check_level, check_size, is_traced, namespace
from htf_jax._density import distribution, queries
from htf_jax._density.record import Labels, Record
from htf_jax._density.regions import highest_density
from htf_jax._rowwise import resized
from htf_jax._runtime.settings import standard_promotion

NODES = 12  # of the quadrature, in each piece
TRACED_PIECES, MOST_PIECES = 8, 10**4  # of a region, by default under jit; and at most
LEAST_ATOM = 1e-12  # a bin that keeps its own count may keep none


class Interval(NamedTuple):
    """Lower and upper limits."""

    lower: NdArray
    upper: NdArray


class Atoms(NamedTuple):
    """Single values that hold mass of their own, on the first axis. A batch is padded with NaN."""

    x: NdArray
    mass: NdArray


def _nodes(_: None, rows: queries.Rows) -> tuple[NdArray, NdArray]:
    xp, curve = namespace(rows.status), rows.curve
    depth, weight = distribution.quadrature(xp.abs(curve.tilt), NODES)
    share = xp.where(curve.tilt < 0, depth, 1 - depth)
    z = curve.breaks[..., :-1] + share * xp.diff(curve.breaks)
    weight = weight * xp.exp(curve.log_mass)
    # A node of no weight is moved to the median, where the function has a value if anywhere.
    z = xp.where(
        weight > 0, z, distribution.quantile(curve, 0.5 + 0 * rows.domain.scale)[..., None]
    )
    z, weight = (xp.moveaxis(x, 0, -1) for x in (z, weight))
    shape = *z.shape[:-2], z.shape[-2] * NODES
    return z.reshape(shape), weight.reshape(shape)


@standard_promotion
def expect(record: Record, labels: Labels, f: Callable[[NdArray], ArrayLike]) -> NdArray:
    """The mean of f(X), by Gauss-Legendre quadrature in each piece."""
    z, weight = queries.map_densities(_nodes, None, record)
    values = f(queries.in_units(z, record, labels))
    xp = namespace(values, weight)
    weight, values = xp.moveaxis(xp.asarray(weight), -1, 0), xp.asarray(values)
    if values.ndim and values.shape[values.ndim - weight.ndim :] != weight.shape:
        raise ValueError(
            f"f must work elementwise: it took shape {weight.shape}, and gave {values.shape}."
        )
    return xp.where(record.status == 0, (weight * values).sum(-weight.ndim), np.nan)[()]


def _region(_: None, rows: queries.Rows) -> tuple[NdArray, NdArray]:
    assert rows.given is not None
    return highest_density(rows.curve, rows.given)


@standard_promotion
def hdi(record: Record, labels: Labels, level: ArrayLike, max_pieces: int | None) -> Interval:
    """The smallest set of that mass."""
    check_level(level)
    held = jax.lax.stop_gradient(record) if is_traced(record) else record
    found = queries.map_densities(_region, None, held, given=level)
    xp, traced = namespace(*found), is_traced(found)
    pieces = xp.isfinite(found[0]).sum(-1) * (record.status == 0)
    if max_pieces is None:
        max_pieces = TRACED_PIECES if traced else int(np.max(np.asarray(pieces), initial=1))
    length = check_size("max_pieces", max_pieces, MOST_PIECES)
    if not traced and pieces.max(initial=0) > length:
        raise ValueError(f"The region has {pieces.max()} pieces, more than max_pieces={length}.")
    shown = (xp.arange(length) < pieces[..., None]) & (pieces <= length)[..., None]
    ends = (xp.where(shown, resized(z, length, 0.0), np.nan) for z in found)
    return Interval(*(queries.in_units(z, record, labels) for z in ends))


def atom_table(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's atom in a concrete record: its place in standard units and its mass, or NaN."""
    binned, curve = jax.tree.map(np.asarray, (record.binned, record.curve))
    mass = np.exp(curve.log_mass[..., curve.body(binned.slots)].astype(float))
    is_atom = binned.unsmoothed & (mass > LEAST_ATOM) & (np.asarray(record.status) == 0)[..., None]
    start, stop = binned.edges[..., :-1], binned.edges[..., 1:]
    # A cell that a bound or zero has cut short holds its atom on that edge.
    z = np.where(stop == binned.tail_end[..., 1:], stop, (start + stop) / 2)
    z = np.where(start == binned.tail_end[..., :1], start, z)
    return np.where(is_atom, z, np.nan), np.where(is_atom, mass, np.nan)


def atoms(record: Record, labels: Labels) -> Atoms:
    """The atoms, in increasing order."""
    if is_traced(record):
        raise ValueError("The number of atoms depends on the values, so it is not known under jit.")
    z, mass = atom_table(record)
    first = np.argsort(z)[..., : np.isfinite(z).sum(-1).max(initial=0)]
    z, mass = (np.take_along_axis(x, first, -1) for x in (z, mass))
    concrete = jax.tree.map(np.asarray, record)
    return Atoms(queries.in_units(z, concrete, labels), np.moveaxis(mass, -1, 0))
