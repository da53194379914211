"""Gives docstring examples the names that the manual assumes."""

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
    """Workers share what they compile, which is most of the tests' time."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
