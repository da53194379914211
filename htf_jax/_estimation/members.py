"""Fits of one histogram at several degrees, scales and values of τ, solved as one batch."""

from typing import Any, NamedTuple

import numpy as np

from htf_jax._binning.binned import THINNEST, Binned
from htf_jax._density.curve import NO_MASS
from htf_jax._density.record import Choice, Members, Smoothing
from htf_jax._estimation.freedom import smoother_trace
from htf_jax._solvers.arguments import DEFAULT_TOL, METHODS_FOR, run
from htf_jax._solvers.problem import Inputs, Settings
from htf_jax._solvers.tile import METHODS


class Fits(NamedTuple):
    """Solved members. Tables cover two turns of a periodic histogram."""

    log_counts: Any
    jumps: Any
    misfit: Any  # the loss above that of the saturated fit; infinite if the member failed
    status: Any


class Smoothed(NamedTuple):
    """What a rule makes of a histogram."""

    log_counts: Any
    members: Members
    pilot: Members  # the members from which the bootstrap draws
    penalty_weights: Any  # (families, differences), or None; see `automatic`
    choice: Choice
    status: Any


def half_deviance(xp: Any, log_counts: Any, counts: Any) -> Any:
    """The Poisson loss above its least value, bin by bin, free of cancellation."""
    excess = log_counts - xp.log(xp.where(counts > 0, counts, 1.0))
    return xp.where(counts > 0, counts * (xp.expm1(excess) - excess), xp.exp(log_counts))


def log_sum(xp: Any, logs: Any, axis: int) -> Any:
    """log Σ exp, for finite logs."""
    top = logs.max(axis, keepdims=True)
    return (top + xp.log(xp.exp(logs - top).sum(axis, keepdims=True))).squeeze(axis)


def softmin(xp: Any, score: Any) -> Any:
    """Weights ∝ exp(−score) along the last axis. Failed members get none."""
    score = xp.minimum(score, 1e300)
    weight = xp.exp(score.min(-1, keepdims=True) - score)
    return weight / weight.sum(-1, keepdims=True)


class Smoother:
    """One histogram, laid out for the solver.

    A periodic histogram is laid out twice. The two turns are then blended, each weighing nothing
    at its free end, so that the curve meets itself across the seam.
    """

    def __init__(self, xp: Any, binned: Binned, smoothing: Smoothing) -> None:
        self.xp, self.binned, self.smoothing = xp, binned, smoothing
        self.slots, self.turns = binned.widths.shape[-1], 1 + smoothing.periodic
        self.k = max(smoothing.degrees)
        # Spare slots give members of lower degree a penalty weight for each of their differences.
        spare = self.k - min(smoothing.degrees)
        index = xp.arange(max(self.turns * self.slots + spare, self.k + 2))
        self.source, self.length = index % binned.bins, self.turns * binned.bins
        real = index < self.length
        self.widths = xp.where(real, binned.widths[:, self.source], 0.0)
        self.exposure = xp.where(binned.exact[self.source], 0.0, self.widths)
        thinnest = max(THINNEST, 4 * float(np.finfo(self.widths.dtype).eps)) * self.length
        steps = xp.where(real, xp.maximum(self.widths, thinnest), 1.0)
        self.positions = xp.cumsum(steps, -1) - steps / 2
        self.counts = self.laid_out(binned.counts)

    def laid_out(self, counts: Any) -> Any:
        """The counts that are smoothed, in the solver's layout."""
        return self.xp.where(self.exposure[0] > 0, counts[..., self.source], 0.0)

    def solve(
        self, members: Members, counts: Any = None, weights: Any = None, tol: float = DEFAULT_TOL
    ) -> Fits:
        """Fits the members, to the histogram's counts unless each is given its own."""
        xp, (_, _, penalty, _, sweep) = self.xp, self.smoothing
        method = METHODS_FOR[penalty][0]
        counts = self.counts[None] if counts is None else counts
        exposure = self.exposure[members.scale]
        rows = Inputs(
            counts,
            members.tau,
            np.full(1, tol, counts.dtype),
            np.full(1, METHODS[method].max_steps, np.int32),
            exposure,
            weights,
            self.positions[members.scale],
            members.degree.astype(np.int32) if self.smoothing.k is None else None,
        )
        found = run(
            Settings(self.k, "poisson", penalty, method, sweep, np.dtype(counts.dtype)), rows
        )
        used = (exposure > 0) & (found.status == 0)[:, None]
        log_counts = xp.where(used, found.theta + xp.log(xp.where(used, exposure, 1.0)), NO_MASS)
        misfit = half_deviance(xp, log_counts, xp.where(used, counts, 0.0)).sum(-1) / self.turns
        real = xp.arange(counts.shape[-1]) < (self.length - 1 - members.degree)[:, None]
        jumps = xp.where(real, found.jumps, 0.0)
        misfit = xp.where(found.status == 0, misfit, np.inf)
        return Fits(log_counts, jumps, misfit, found.status)

    def df(self, members: Members, fits: Fits) -> Any:
        """Each member's degrees of freedom."""
        if self.smoothing.penalty == "l1":
            return members.degree + 1 + (fits.jumps != 0).sum(-1) / self.turns
        rates, positions = self.xp.exp(fits.log_counts), self.positions[members.scale]
        return (
            smoother_trace(self.k, rates, members.tau[:, None], positions, members.degree)
            / self.turns
        )

    def fold(self, log_counts: Any, counts: Any) -> Any:
        """Fitted log counts in the histogram's own slots; exact bins keep theirs from `counts`."""
        xp, binned = self.xp, self.binned
        index, fitted = xp.arange(self.slots), log_counts[..., : self.slots]
        if self.smoothing.periodic:
            share = xp.clip(self.positions[0, : self.slots] / binned.bins, 1e-6, 1 - 1e-6)
            second = log_counts[..., index + binned.bins]
            fitted = xp.logaddexp(fitted + xp.log(share), second + xp.log1p(-share))
        own = xp.log(xp.maximum(counts, 1e-30))
        return xp.where(index < binned.bins, xp.where(binned.exact, own, fitted), NO_MASS)

    def knots(self, degree: Any, jumps: Any) -> Any:
        """A mask over the slots, true at the middle of the bins that each nonzero jump spans."""
        xp, index = self.xp, self.xp.arange(self.slots)
        source = index - (degree[..., None] + 1) // 2
        found = xp.take_along_axis(jumps != 0, xp.maximum(source, 0), -1)
        return found & (source >= 0) & (index < self.binned.bins)

    def mix(self, members: Members, fits: Fits) -> Any:
        """The log of the weighted mean of the members' fitted counts."""
        xp, weight = self.xp, members.weight[:, None]
        log_weight = xp.where(weight > 0, xp.log(xp.where(weight > 0, weight, 1.0)), NO_MASS)
        return log_sum(xp, fits.log_counts + log_weight, 0)

    def result(
        self, members: Members, fits: Fits, df: Any, pilot: Members, weights: Any = None
    ) -> Smoothed:
        """The average of the members, described by its heaviest."""
        xp = self.xp
        best = xp.argsort(-members.weight)[0]
        smoothed = (self.exposure > 0).any()
        knots = self.knots(members.degree[best], fits.jumps[best])
        df = xp.where(members.weight > 0, members.weight * df, 0.0).sum() * smoothed
        return Smoothed(
            self.fold(self.mix(members, fits), self.binned.counts),
            members,
            pilot,
            weights,
            Choice(members.degree[best], members.tau[best], knots, df + self.binned.exact.sum()),
            fits.status[best] * smoothed,
        )
