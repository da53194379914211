"""JAX's settings: those that the library's own code needs, and the caller's, for other threads."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# Every setting that a `with` block can change for one thread.
SCOPED = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]
USUAL = "allow", "standard"  # the promotion of ranks and of dtypes


@contextmanager
def _promotion() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Runs `function` under JAX's usual rank and dtype promotion, however strict the caller's."""
    promoted = _promotion()(function)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        usual = (jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value) == USUAL
        return (function if usual else promoted)(*args, **kwargs)

    return call


@contextmanager
def precision_mode(precision: str) -> Iterator[None]:
    """Makes `precision` the widest float type, under standard promotion.

    JAX traces custom rules after the caller's context has gone, so each rule needs this too.
    """
    with jax.enable_x64(precision == "float64"), _promotion():
        yield


def narrowed(tree: T, precision: str) -> T:
    """`tree`, with its 64-bit numbers in float32 if that is the precision."""
    if precision == "float64":
        return tree
    return jax.tree.map(lambda x: x.astype("float32") if x.dtype.itemsize == 8 else x, tree)


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Runs `function` with 64-bit types, whatever the caller's mode."""
    return precision_mode("float64")(function)


def current_settings() -> Callable[[], AbstractContextManager[None]]:
    """A context that gives another thread the settings that this one has now."""
    values = [setting.value for setting in SCOPED]

    @contextmanager
    def restored() -> Iterator[None]:
        with ExitStack() as stack:
            for setting, value in zip(SCOPED, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            yield

    return restored
