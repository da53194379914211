"""Keeps several of a CPU's cores busy from within one XLA program, as under a user's `jit`.

XLA runs two independent loops at once, but only if they share no buffer, and it saves memory by
giving both the same ones. So each stream of tiles is shut out of the others' memory by arrays that
hold nothing of use, and merely stay alive at the right times:

- A *place* is as large as a stream's working tables. One array holds it until its stream starts,
  and another once it has ended, so that stream alone finds it free.
- A *claim* lives throughout. XLA lends the buffers of the program's results to earlier work, the
  largest first, so claims of the likely sizes take them before a stream can.

Where that fails the streams run in turn. The results are the same either way.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from htf_jax._batching import threads
from htf_jax._operators import kernel
from htf_jax._operators.kernel import as_one_call

# Each stream is compiled anew, which few tiles would not repay.
MAX_STREAMS, FEWEST_TILES = 4, 4
# Per cell of a tile. The tables take 300 to 450; a power of two would leave no room for small ones.
PLACE_BYTES = 541
ALIGNMENT = 64  # of XLA's buffers, in bytes
CLAIMS = 6  # of each small size, which is enough for a `Solution`


def _claims(results: Any, tiles: int, size: int, lanes: int, bins: int) -> list[Array]:
    """Their values differ, or XLA would merge them."""
    small = {n * width for n, width in product((1, lanes, bins, size), (1, 4, 8))}
    large = [tiles * x.size * x.dtype.itemsize for x in jax.tree.leaves(results)]
    sizes = sorted(small) * CLAIMS + large + [8 * lanes * (bins + 1)]
    return [jnp.full(size, mark % 128, jnp.int8) for mark, size in enumerate(sizes)]


def _while_holding(held: Any, tree: Any) -> Any:
    """`tree`, with `held` kept alive up to this point."""
    return lax.optimization_barrier((tree, held))[0]


def map_tiles(solve: Callable[[Array], Any], starts: np.ndarray, lanes: int, bins: int) -> Any:
    """`lax.map(solve, starts)`, for tiles of `lanes` rows."""
    streams = min(threads.cores(), MAX_STREAMS, len(starts) // FEWEST_TILES)
    is_shard = bool(jax.sharding.get_abstract_mesh().manual_axes)  # devices share the cores out
    if streams < 2 or is_shard or not kernel.TAG_IS_TESTED:
        return lax.map(solve, starts)
    solve, shares = jax.jit(solve), np.array_split(starts, streams)  # traced once for all
    results = jax.eval_shape(solve, starts[0])
    claims = _claims(results, len(shares[0]), int(starts[-1]) + lanes, lanes, bins)
    # XLA lays buffers out from the largest down, so a place's two arrays come one after the other.
    places = [PLACE_BYTES * lanes * bins + 2 * ALIGNMENT * (streams - i) for i in range(streams)]
    given = [jnp.asarray(share) for share in shares]

    def prepare() -> Any:
        # The copies of `given` make every stream wait for this call, and so for the claims.
        before = [jnp.full(places[i], i, jnp.int8) for i in range(1, streams)]
        return [share + 0 for share in _while_holding(claims, given)], [None, *before]

    own, before = as_one_call(prepare)

    def stream(i: int) -> Any:
        first = _while_holding(before[i], own[i])
        found = as_one_call(lambda: lax.map(solve, first))
        # `last` is returned because a buffer that came and went here would lie outside the places.
        last = jax.tree.leaves(found)[-1].ravel()[0].astype(jnp.int8)
        return found, (last, jnp.full(places[i] + ALIGNMENT, last)) if i < streams - 1 else None

    found, after = zip(*(as_one_call(partial(stream, i)) for i in range(streams)), strict=True)
    found = as_one_call(lambda: _while_holding((claims, given, after), found))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
