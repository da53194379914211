"""Settings for the tests, and the names that docstring examples assume."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import htf_jax as htf


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(htf=htf, jax=jax, jnp=jnp, np=np)


def pytest_configure(config: pytest.Config) -> None:
    """Most of the tests' time is compilation, so the workers share a cache of it."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))


@pytest.fixture
def rng() -> np.random.Generator:
    return np.random.default_rng(0)
