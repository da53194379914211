"""ADMM on the split z = Δθ, with a penalty parameter ρ for each difference.

A step is one Newton step for θ, which is the shared solve with S = 1/ρ, and a soft threshold for
z. No single ρ suits both the knots, which want it small, and the other differences, which want it
large. So each S follows |z|/(τ − |v|), with floors that fall as the residuals do. The box is split
off in the same way.
"""

import os
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from htf_jax._operators.grid import Lanes, Table, differences, has_difference, spread
from htf_jax._operators.recursions import Terms
from htf_jax._operators.sweeps import Visit, larger
from htf_jax._solvers.driver import Method
from htf_jax._solvers.problem import Candidate, Problem, choose

E = lambda n, d: float(os.environ.get(n, d))
