"""Every use of XLA's internals: a tag that makes a loop one kernel, and compiler options.

XLA's CPU back end otherwise dispatches each operation of a loop body separately. Both change speed
alone, and both are private, so neither is taken on trust. An unknown option raises, and is left
out. A misused tag can abort the process, so on a release of JAX that the tests have not seen,
another process tries it first.
"""

import json
import operator
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, reduce
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from htf_jax._messages import warn
from htf_jax._version import __version__

T = TypeVar("T")

TESTED_RELEASES = ("0.10.0", "0.10.2", "0.12.1")
SHORTEST_TAGGED = 8  # XLA rewrites the shortest loops, and they gain nothing
# On a CPU these make the solvers quicker to compile and to run. JAX takes them only
# for an outermost `jit`.
QUICK_COMPILE: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
}
# For a first fit, compiling matters more. The first of these passes would make one kernel of the
# whole program, which only one core could compile. The others split kernels, and each has a cost.
SKIPPED = "small-while-loop-hoisting,while-loop-invariant-code-motion,tree_reduction_rewriter"
HURRIED_COMPILE: dict[str, object] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": SKIPPED,
}
TRIAL_SECONDS = 300
_deciding = threading.Lock()


class FastPath(NamedTuple):
    """Whether loops are tagged, and how that was decided."""

    on: bool
    reason: str


def _run_trial() -> FastPath:
    """What `htf_jax._trial` finds in a process of its own. Raises if none can be run."""
    if getattr(sys, "frozen", False) or not sys.executable:
        raise OSError("there is no Python to start")
    paths = os.pathsep.join([str(Path(__file__).parents[2]), *map(str, sys.path)])
    done = subprocess.run(
        [sys.executable, "-m", "htf_jax._trial"],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": paths},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TRIAL_SECONDS,
    )
    if done.returncode == 0:
        return FastPath(True, "it passed a trial on this release")
    last_words = (done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1]
    return FastPath(False, f"it failed a trial on this release: {last_words}")


@cache
def _tried(release: str) -> FastPath:
    """The trial's result. A pass is kept in the user's cache folder, so that it is run once."""
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    note = Path(folder, "htf_jax", f"{__version__}-{release}.json")
    with suppress(OSError, ValueError, TypeError):
        return FastPath(*json.loads(note.read_text()))
    try:
        found = _run_trial()
    except (OSError, subprocess.SubprocessError) as error:
        found = FastPath(False, f"its trial on this release could not be run: {error}")
    if found.on:
        with suppress(OSError):
            note.parent.mkdir(parents=True, exist_ok=True)
            note.write_text(json.dumps(found))
    else:
        warn(
            f"htf_jax's fast path is off with JAX {jax.__version__}, because {found.reason}. "
            "Results are the same, but slower on a CPU. Upgrade htf-jax, or use JAX "
            f"{TESTED_RELEASES[-1]}."
        )
    return found


def fast_path() -> FastPath:
    """Whether this release of JAX is given the tag."""
    if jax.__version__ in TESTED_RELEASES and jaxlib.__version__ in TESTED_RELEASES:
        return FastPath(True, "this release is tested")
    with _deciding:
        return _tried(f"jax-{jax.__version__}-jaxlib-{jaxlib.__version__}")


@cache
def compiler_options(hurried: bool = False) -> dict[str, object]:
    """Those of the options above that this release accepts."""
    accepted: dict[str, object] = {}
    nothing = jax.jit(lambda x: x).lower(np.int32(0))
    for name, value in (QUICK_COMPILE | HURRIED_COMPILE if hurried else QUICK_COMPILE).items():
        with suppress(Exception):
            nothing.compile({name: value})
            accepted[name] = value
    return accepted


@cache
def quick_jit(function: Callable[..., T], hurried: bool) -> jax.stages.Wrapped:
    """`jax.jit`, for concrete arguments on a CPU. The first is static."""
    return jax.jit(function, static_argnums=0, compiler_options=compiler_options(hurried) or None)


def _tagged(work: Callable[[], T]) -> T:
    from jax.experimental.xla_metadata import set_xla_metadata

    # Tracing with no arguments gathers every array that the work touches.
    traced, like = jax.make_jaxpr(work, return_shape=True)()

    def run(arrays: list[jax.Array]) -> tuple[list[jax.Array], ArrayLike]:
        # XLA aborts on a kernel with an unused argument, so the second result uses them all.
        corners = [lax.slice(x, (0,) * x.ndim, (1,) * x.ndim) for x in arrays]
        uses = reduce(operator.or_, (x.reshape(()) == 0 for x in corners), False)
        return jax.core.eval_jaxpr(traced.jaxpr, arrays), uses

    # The barrier stops XLA from copying a constant argument inside, which would leave it unused.
    result = jax.jit(run)(lax.optimization_barrier(list(traced.consts)))
    result = set_xla_metadata(result, inlineable="false", xla_cpu_small_call="true")
    # This one stops JAX from dropping the second result.
    leaves, _ = lax.optimization_barrier(result)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def as_one_kernel(work: Callable[[], T], bins: int, tag: bool) -> T:
    """`work()`, which must hold no reduction over an axis."""
    return _tagged(work) if tag and bins >= SHORTEST_TAGGED and fast_path().on else work()
