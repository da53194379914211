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
