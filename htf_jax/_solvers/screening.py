"""Sorts a tile's lanes before solving: bad input, no minimiser, or a closed form."""

import jax.numpy as jnp
from jaxtyping import Array

from htf_jax._solvers.problem import Inputs, Settings
from htf_jax._status import Status, first_fault


def _lacks_minimiser(occupied: Array, exposed: Array | None, k: Array | int) -> Array:
    """Whether a polynomial of degree k is zero on the occupied bins and negative on the rest.

    It needs a root at each occupied bin, and one more for each run of them that is odd in length
    and touches neither end. With k ≤ 3, only three occupied bins or fewer can qualify.
    """
    if exposed is None:
        rank = jnp.arange(1, len(occupied) + 1, dtype=jnp.int32)[:, None]
    else:
        rank = jnp.cumsum(exposed, 0, dtype=jnp.int32)
    bins = rank[-1]
    ranks = jnp.where(occupied, rank, 0)
    number, last = occupied.sum(0), ranks.max(0)
    first = jnp.where(occupied, rank, bins).min(0)
    middle = ranks.sum(0) - first - last
    at_left, at_right = first == 1, last == bins
    two = jnp.where(last == first + 1, 2, 4 - at_left - at_right)
    three = (at_left & (last == middle + 1)) | (at_right & (middle == first + 1))
    roots = jnp.where(number == 1, 2 - (at_left | at_right), two)
    roots = jnp.where(number > 2, jnp.where((number == 3) & three, 3, 4), roots)
    return (roots <= k) & (number < bins)


def screen(tile: Inputs, settings: Settings, unpenalised: Array) -> Array:
    """Each lane's status before solving. Masked bins have already been emptied."""
    counts, exposure = tile.counts, tile.exposure
    faults = [(~jnp.isfinite(counts).all(0), Status.NOT_FINITE), (~(tile.tau >= 0), Status.BAD_TAU)]
    if tile.penalty_weights is not None:
        faults.append((~(tile.penalty_weights >= 0).all(0), Status.BAD_TAU))
    if exposure is not None:
        faults.append((~((exposure >= 0) & (exposure < jnp.inf)).all(0), Status.BAD_EXPOSURE))
    if tile.positions is not None:
        gaps = jnp.diff(tile.positions, axis=0)
        faults.append((~((gaps > 0) & (gaps < jnp.inf)).all(0), Status.BAD_POSITIONS))
    floored = False
    if tile.low is not None:
        roomy = (tile.low <= tile.high) & (tile.low < jnp.inf) & (tile.high > -jnp.inf)
        faults.append((~roomy.all(0), Status.BAD_BOX))
        floored = (tile.low > -jnp.inf).any(0)

    k = settings.k if tile.degree is None else tile.degree
    exposed = None if exposure is None else exposure > 0
    undetermined = False if exposed is None else exposed.sum(0) <= k
    if settings.loss == "poisson":
        faults.append(((counts < 0).any(0), Status.NEGATIVE_COUNTS))
        faults.append((~(counts > 0).any(0), Status.ALL_ZERO))
        undetermined |= _lacks_minimiser(counts > 0, exposed, k) & ~jnp.asarray(floored)
    return first_fault(jnp, [*faults, (undetermined & ~unpenalised, Status.NO_MINIMISER)])
