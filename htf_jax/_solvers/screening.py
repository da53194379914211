"""Finds the lanes of a tile that cannot be solved: bad input, or no minimiser."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htf_jax._linalg.loops import replace_lanes
from htf_jax._linalg.sweeps import Sweeps
from htf_jax._solvers.problem import Settings, Tile
from htf_jax._status import Status, first_fault


def _lacks_minimiser(occupied: Array, exposure: Array | None, k: Array | int) -> Array:
    """Whether a polynomial of degree k is zero on the occupied bins and negative on the rest.

    It needs a root at each occupied bin, and one more for each run of them that is odd in length
    and touches neither end. With k ≤ 3, only three occupied bins or fewer can qualify.
    """
    # The number of unmasked bins up to each bin.
    if exposure is None:
        rank = jnp.arange(1.0, len(occupied) + 1)[:, None]
    else:
        rank = jnp.cumsum(exposure > 0, 0, dtype=float)
    bins = rank[-1]
    ranks = jnp.where(occupied, rank, 0.0)
    number, first, last = occupied.sum(0), jnp.where(occupied, rank, bins).min(0), ranks.max(0)
    middle = ranks.sum(0) - first - last
    at_left, at_right = first == 1, last == bins
    two = jnp.where(last == first + 1, 2, 4 - at_left - at_right)
    three = (at_left & (last == middle + 1)) | (at_right & (middle == first + 1))
    roots = jnp.where(number == 1, 2 - (at_left | at_right), two)
    roots = jnp.where(number > 2, jnp.where((number == 3) & three, 3, 4), roots)
    return (roots <= k) & (number < bins)


def _bad_input(tile: Tile, settings: Settings, linear: Sweeps) -> tuple[Array, Array]:
    """The first fault of each lane's values, and its occupied bins. All share one reduction."""
    counts, exposure = tile.counts, tile.exposure

    def padded(bad: Array) -> Array:
        return jnp.pad(bad, ((0, len(counts) - len(bad)), (0, 0)))

    faults = [(~jnp.isfinite(counts), Status.NOT_FINITE), (~(tile.tau >= 0), Status.BAD_TAU)]
    if tile.penalty_weights is not None:
        faults.append((padded(~(tile.penalty_weights >= 0)), Status.BAD_TAU))
    if exposure is not None:
        faults.append((~((exposure >= 0) & (exposure < jnp.inf)), Status.BAD_EXPOSURE))
    if tile.gaps is not None:
        faults.append((~((tile.gaps > 0) & (tile.gaps < jnp.inf)), Status.BAD_POSITIONS))
    if tile.low is not None and tile.high is not None:
        roomy = (tile.low <= tile.high) & (tile.low < jnp.inf) & (tile.high > -jnp.inf)
        faults.append((~roomy, Status.BAD_BOX))
    if settings.loss == "poisson":
        faults.append((counts < 0, Status.NEGATIVE_COUNTS))
    urgency = first_fault([(bad, len(faults) - i) for i, (bad, _) in enumerate(faults)])
    occupied, worst = linear.totals([(counts > 0).astype(np.float32)], [urgency.astype(np.float32)])
    return first_fault([(worst == len(faults) - i, s) for i, (_, s) in enumerate(faults)]), occupied


def screen(tile: Tile, settings: Settings, linear: Sweeps, unpenalised: Array) -> Array:
    """Each lane's status before solving. Masked bins have already been emptied."""
    counts, k = tile.counts, settings.k if tile.degree is None else tile.degree
    unmasked = len(counts) if tile.exposure is None else (tile.exposure > 0).sum(0)
    status, occupied = _bad_input(tile, settings, linear)
    undetermined = jnp.asarray(unmasked <= k)
    faults: list[tuple[Array, Array | Status]] = [(status != Status.CONVERGED, status)]
    if settings.loss == "poisson":
        recedes = replace_lanes(
            occupied <= k, lambda: _lacks_minimiser(counts > 0, tile.exposure, k), occupied < 0
        )
        undetermined |= recedes if tile.low is None else recedes & (tile.low == -jnp.inf).all(0)
        faults.append((occupied == 0, Status.ALL_ZERO))
    return first_fault([*faults, (undetermined & ~unpenalised, Status.NO_MINIMISER)])
