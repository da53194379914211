"""Density estimation by histogram trend filtering, on JAX."""

from htf_jax._about import show_versions
from htf_jax._bootstrap.bands import Band
from htf_jax._bootstrap.bootstrap import bootstrap
from htf_jax._bootstrap.replicates import Replicates
from htf_jax._density.density import Density
from htf_jax._density.distance import distance
from htf_jax._density.functionals import Interval
from htf_jax._fitting.censored import fit_censored
from htf_jax._fitting.fit import fit, fit_counts
from htf_jax._fitting.histogram import Histogram
from htf_jax._fitting.path import Path, solve_path
from htf_jax._joint.density import JointDensity
from htf_jax._joint.fit import fit_joint, fit_joint_counts
from htf_jax._loading import load
from htf_jax._operators.differences import difference, difference_transpose
from htf_jax._operators.loss import poisson_loss
from htf_jax._solvers.constrained import solve_constrained
from htf_jax._solvers.optimiser import proximal_step
from htf_jax._solvers.prox import prox_trend_filter
from htf_jax._solvers.smooth import solve_proximal
from htf_jax._solvers.solve import Solution, solve
from htf_jax._status import Status
from htf_jax._version import __version__

__all__ = [
    "Band",
    "Density",
    "Histogram",
    "Interval",
    "JointDensity",
    "Path",
    "Replicates",
    "Solution",
    "Status",
    "__version__",
    "bootstrap",
    "difference",
    "difference_transpose",
    "distance",
    "fit",
    "fit_censored",
    "fit_counts",
    "fit_joint",
    "fit_joint_counts",
    "load",
    "poisson_loss",
    "prox_trend_filter",
    "proximal_step",
    "show_versions",
    "solve",
    "solve_constrained",
    "solve_path",
    "solve_proximal",
]
