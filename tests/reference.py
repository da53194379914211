"""Independent answers for the solvers' tests: dense matrices, and CVXPY with Clarabel."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse


def difference_matrix(bins, order, positions=None):
    """Δ as a dense matrix, from the definition of divided differences."""
    at = np.arange(bins, dtype=float) if positions is None else np.asarray(positions, float)
    matrix = np.eye(bins)
    for stage in range(order):
        if stage:
            matrix = matrix * stage / (at[stage:] - at[:-stage])[:, None]
        matrix = np.diff(matrix, axis=0)
    return matrix


class Case(NamedTuple):
    """One problem. Under the Gaussian loss it is Σ ½aθ² − xθ, for counts x and exposures a."""

    counts: np.ndarray
    tau: float
    k: int = 1
    penalty: str = "l1"
    loss: str = "poisson"
    exposure: np.ndarray | None = None
    positions: np.ndarray | None = None
    penalty_weights: np.ndarray | None = None
    box: tuple | None = None

    def parts(self):
        """Counts, exposures, Δ and each difference's τ, in float64."""
        bins = len(self.counts)
        exposure = np.ones(bins) if self.exposure is None else np.asarray(self.exposure, float)
        matrix = difference_matrix(bins, self.k + 1, self.positions)
        weights = np.ones(bins) if self.penalty_weights is None else self.penalty_weights
        tau = self.tau * np.asarray(weights, float)[: len(matrix)]
        return np.where(exposure > 0, self.counts, 0.0).astype(float), exposure, matrix, tau

    def fitted(self, theta):
        """The fitted counts."""
        exposure = self.parts()[1]
        theta = np.where(exposure > 0, np.asarray(theta, float), 0.0)
        return exposure * (np.exp(theta) if self.loss == "poisson" else theta)

    def objective(self, theta):
        """Loss plus penalty. A difference of infinite weight is taken to be zero."""
        counts, _, matrix, tau = self.parts()
        theta = np.asarray(theta, float)
        fitted = self.fitted(theta)
        loss = (fitted if self.loss == "poisson" else fitted * theta / 2) - counts * theta
        sizes = np.abs(matrix @ theta) ** (1 if self.penalty == "l1" else 2)
        return loss.sum() + np.where(np.isfinite(tau), tau, 0.0) @ sizes

    def optimum(self):
        """The minimiser, by Clarabel at tight settings."""
        counts, exposure, matrix, tau = self.parts()
        seen, finite = exposure > 0, np.isfinite(tau)
        theta = cp.Variable(len(counts))
        # Centring each exponential cone on its own count keeps Clarabel accurate.
        centre = np.log((np.abs(counts[seen]) + 1) / exposure[seen])
        if self.loss == "poisson":
            loss = (counts[seen] + 1) @ cp.exp(theta[seen] - centre)
            loss -= counts[seen] @ (theta[seen] - centre)
        else:
            loss = exposure @ cp.square(theta) / 2 - counts @ theta
        jumps = sparse.csr_array(matrix[finite]) @ theta
        penalty = tau[finite] @ (cp.abs(jumps) if self.penalty == "l1" else cp.square(jumps))
        limits = [] if finite.all() else [matrix[~finite] @ theta == 0]
        if self.box is not None:
            low, high = (np.broadcast_to(side, counts.shape) for side in self.box)
            for sign, side in ((1, low), (-1, high)):
                bounded = np.isfinite(side)
                if bounded.any():
                    limits.append(sign * theta[bounded] >= sign * side[bounded])
        problem = cp.Problem(cp.Minimize(loss + penalty), limits)
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-11, tol_feas=1e-11)
        return theta.value

    def rounding(self, theta):
        """How far rounding θ to float64 can move `objective`."""
        counts, _, matrix, tau = self.parts()
        size = 16 * np.finfo(float).eps * (1 + np.abs(np.asarray(theta, float)))
        slope = 1 if self.penalty == "l1" else 2 * np.abs(matrix @ theta) + np.abs(matrix) @ size
        finite = np.where(np.isfinite(tau), tau, 0.0)
        return np.abs(counts) @ size + finite @ (slope * (np.abs(matrix) @ size))

    def distance(self, theta, other):
        """The L1 distance between two fits, as a share of n."""
        return np.abs(self.fitted(theta) - self.fitted(other)).sum() / np.abs(self.parts()[0]).sum()


def polynomial_fit(counts, k):
    """The Poisson regression on a polynomial of degree k, by damped Newton steps."""
    at = np.arange(len(counts)) - np.average(np.arange(len(counts)), weights=counts)
    basis = np.vander(at / np.sqrt(np.average(at**2, weights=counts)), k + 1)
    theta = np.full(len(counts), np.log(counts.mean()))
    for _ in range(300):
        rate = np.exp(theta)
        step = basis @ np.linalg.solve(basis.T * rate @ basis, basis.T @ (counts - rate))
        while np.exp(np.minimum(theta + step, 100)).sum() - rate.sum() > 0.9 * counts @ step + (
            0.1 * rate @ step + 1e-12 * rate.sum()
        ):
            step /= 2
        theta = theta + step
    return theta


def check(case, theta, gap, optimum, *, exact=True):
    """The promises of a converged fit. An optimum that may be inexact serves only as a rival."""
    excess = case.objective(theta) - case.objective(optimum)
    assert excess <= gap + case.rounding(theta) + (case.rounding(optimum) if exact else 0)
    if exact:
        assert case.distance(theta, optimum) <= 1e-4
