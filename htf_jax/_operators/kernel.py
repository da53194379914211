"""Loops that XLA's CPU back end compiles as one kernel. The package's one experimental call.

XLA otherwise dispatches each operation of a loop body separately. The tag changes speed alone.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

# The tag is private to XLA, so it is used only with the releases on which it has been tested.
TAG_IS_TESTED = jax.__version_info__[:2] == (0, 10)
# XLA rewrites the shortest loops, and they gain nothing.
SHORTEST_TAGGED = 8
# These halve the time to compile for a CPU, and the solvers run no slower. JAX takes them only
# for an outermost `jit`.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def quick_jit(function: Callable[..., Any], static_argnums: tuple[int, ...]) -> Any:
    """`jax.jit`, for concrete arguments on a CPU."""
    options = QUICK_COMPILE if TAG_IS_TESTED else None
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options)


def _call(work: Callable[[], Any], one_kernel: bool) -> Any:
    """`work()` as a call that XLA does not merge with its surroundings."""
    from jax.experimental.xla_metadata import set_xla_metadata

    # Tracing with no arguments gathers every array that the work touches.
    traced, like = jax.make_jaxpr(work, return_shape=True)()

    def run(arrays: list[Any]) -> Any:
        # XLA aborts on a kernel with an unused argument, so the second result uses them all.
        corners = [lax.slice(x, (0,) * x.ndim, (1,) * x.ndim) for x in arrays if one_kernel]
        return jax.core.eval_jaxpr(traced.jaxpr, arrays), [x == 0 for x in corners]

    # The barrier stops XLA from copying a constant argument inside, which would leave it unused.
    result = jax.jit(run)(lax.optimization_barrier(list(traced.consts)))
    tags = {"xla_cpu_small_call": "true"} if one_kernel else {}
    result = set_xla_metadata(result, inlineable="false", **tags)
    # This one stops JAX from dropping the second result.
    leaves, _ = lax.optimization_barrier(result) if one_kernel else result
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def as_one_kernel(work: Callable[[], Any], bins: int, tag: bool) -> Any:
    """`work()`, which must hold no reduction over an axis."""
    if tag and TAG_IS_TESTED and bins >= SHORTEST_TAGGED:
        return _call(work, True)
    return work()


def as_one_call(work: Callable[[], Any]) -> Any:
    """`work()`, whose buffers then live and die within one step of XLA's schedule."""
    return _call(work, False) if TAG_IS_TESTED else work()
