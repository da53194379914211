"""Fits of each histogram at several degrees, scales and values of τ, solved as one batch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from htf_jax._arrays import Codes, NdArray, Rows, namespace
from htf_jax._binning.binned import Binned
from htf_jax._density.curve import NO_MASS, log_sum
from htf_jax._density.record import Candidates, Choice, Smoothing
from htf_jax._rowwise import clip, first_least, possibly, preceded, resized, take
from htf_jax._selection.freedom import smoother_trace
from htf_jax._solvers.arguments import DEFAULT_TOL, METHODS_FOR, run
from htf_jax._solvers.problem import Inputs, Settings
from htf_jax._solvers.tile import METHODS

Each = Float[NdArray, "rows candidates"]
Tables = Float[NdArray, "rows candidates length"]


class Fits(NamedTuple):
    """Solved candidates. Tables cover two turns of a periodic histogram."""

    log_counts: Tables  # of the fitted counts
    jumps: Tables
    half_deviance: Each  # infinite if the candidate failed
    status: Int[NdArray, "rows candidates"]


class Blend(NamedTuple):
    """The weighted mean of some fits, and what describes each of them."""

    log_counts: Rows
    df: Each
    jumps: Tables
    status: Int[NdArray, "rows candidates"]


class Smoothed(NamedTuple):
    """What a rule makes of each histogram."""

    log_counts: Rows
    choice: Choice
    status: Codes
    candidates: Candidates  # which the estimate averages
    pilot: Candidates  # from which the bootstrap draws
    relaxation: Float[NdArray, "rows families length"] | None = None  # of the penalty

    def with_slots(self, slots: int, turns: int = 1) -> "Smoothed":
        """The same, padded to more slots."""
        return self._replace(
            log_counts=resized(self.log_counts, slots, 0.0),
            choice=self.choice._replace(knots=resized(self.choice.knots, slots, False)),
            relaxation=None
            if self.relaxation is None
            else resized(self.relaxation, turns * slots, 1),
        )


def half_deviance(log_counts: NdArray, counts: NdArray) -> NdArray:
    """The Poisson loss above its least value, bin by bin, free of cancellation."""
    xp = namespace(log_counts, counts)
    excess = log_counts - xp.log(xp.where(counts > 0, counts, 1.0))
    return xp.where(counts > 0, counts * (xp.expm1(excess) - excess), xp.exp(log_counts))


def softmin(score: NdArray) -> NdArray:
    """Weights ∝ exp(−score) along the last axis. Failed candidates get none."""
    xp = namespace(score)
    score = xp.minimum(score, np.finfo(score.dtype).max / 2)
    with np.errstate(over="ignore"):
        return 1 / xp.exp(score[..., None] - score[..., None, :]).sum(-1)


def select(tables: Tables, which: Int[NdArray, "rows candidates"]) -> Tables:
    """For each row, those of its tables that `which` names."""
    return tables[namespace(tables).arange(len(tables))[:, None], which]


def fitted_logs(theta: Tables, good: Bool[NdArray, "rows candidates"], exposure: Tables) -> Tables:
    """The logs of the fitted counts. A candidate that failed has none."""
    xp = namespace(theta)
    logs = xp.log(xp.where(exposure > 0, exposure, 1.0)).astype(theta.dtype)
    return xp.where((exposure > 0) & good[..., None], theta + logs, NO_MASS)


def mean_log_counts(weight: Each, fits: Fits) -> Rows:
    """The log of the weighted mean of the fitted counts."""
    xp, logs, used = namespace(weight), fits.log_counts, weight > 0
    log_weight = xp.where(used, xp.log(xp.where(used, weight, 1.0)), NO_MASS)
    return log_sum(logs + log_weight[..., None].astype(logs.dtype), 1)[:, 0]


def blend(weight: Each, fits: Fits, df: Each) -> Blend:
    """The fits, averaged."""
    return Blend(mean_log_counts(weight, fits), df, fits.jumps, fits.status)


class Smoother:
    """Histograms, laid out for the solver.

    A periodic histogram is laid out twice. The two turns are then blended, each weighing nothing
    at its free end, so that the curve meets itself across the seam.
    """

    def __init__(self, binned: Binned, smoothing: Smoothing) -> None:
        self.xp = xp = namespace(*binned)
        self.binned, self.smoothing, self.bins = binned, smoothing, binned.bins[:, None]
        self.k, self.turns = max(smoothing.degrees), 1 + smoothing.periodic
        # Spare slots give a candidate of lower degree a penalty weight for each of its differences.
        spare = self.k - min(smoothing.degrees)
        self.index = xp.arange(max(self.turns * binned.slots + spare, self.k + 2))
        self.differences = len(self.index) - self.k - 1
        self.source, self.length = self.index % self.bins, self.turns * self.bins
        real = (self.index < self.length)[:, None]
        widths = take(binned.widths, self.source[:, None])
        self.exposure = xp.where(real & ~take(binned.unsmoothed, self.source)[:, None], widths, 0.0)
        steps = xp.where(real, widths, 1.0)
        self.gaps = resized((steps[..., 1:] + steps[..., :-1]) / 2, len(self.index), 1.0)
        counts = binned.counts
        if binned.noise is not None:
            # A count of variance φ·mean, divided by φ, is as good as a Poisson count.
            counts = counts / binned.noise
            self.exposure = self.exposure / take(binned.noise, self.source)[:, None]
            self.exposure /= (
                xp.maximum(self.exposure.sum(2, keepdims=True), 1e-30) / self.length[..., None]
            )
        self.counts = self.laid_out(counts[:, None])
        self.total = self.counts.sum(2) / self.turns

    def laid_out(self, counts: Tables) -> Tables:
        """The counts that are smoothed, in the solver's layout."""
        return self.xp.where(self.exposure[:, :1] > 0, take(counts, self.source[:, None]), 0.0)

    def has_difference(self, degree: NdArray) -> Bool[NdArray, "rows candidates length"]:
        """Which differences lie wholly among the bins."""
        return self.index < (self.length - 1 - degree)[..., None]

    def settings(self, precision: str) -> Settings:
        """The solver's."""
        penalty, dtype = self.smoothing.penalty, min(self.counts.dtype, np.dtype(precision))
        method = METHODS_FOR[penalty][0]
        return Settings(self.k, "poisson", penalty, method, self.smoothing.sweep, dtype, precision)

    def solve(
        self,
        candidates: Candidates,
        counts: Tables | None = None,
        weights: Tables | None = None,
        tol: float = DEFAULT_TOL,
    ) -> Fits:
        """Certified fits, to the histograms' counts unless each candidate is given its own."""
        xp, settings = self.xp, self.settings(self.smoothing.precision)
        counts = self.counts if counts is None else counts
        exposure = select(self.exposure, candidates.scale)
        rows = Inputs(
            counts,
            candidates.tau,
            np.full((1, 1), tol, counts.dtype),
            np.full((1, 1), METHODS[settings.method].max_steps, np.int32),
            exposure,
            weights,
            select(self.gaps, candidates.scale),
            candidates.degree.astype(np.int32) if self.smoothing.k is None else None,
        )
        found = run(settings, rows)
        logs = fitted_logs(found.theta, found.status == 0, exposure)
        jumps = xp.where(self.has_difference(candidates.degree), found.jumps, 0.0)
        loss = half_deviance(logs, counts).sum(2) / self.turns
        return Fits(logs, jumps, xp.where(found.status == 0, loss, np.inf), found.status)

    def df(self, candidates: Candidates, fits: Fits) -> Each:
        """Each candidate's degrees of freedom."""
        if self.smoothing.penalty == "l1":
            return candidates.degree + 1 + (fits.jumps != 0).sum(2) / self.turns
        rates = self.xp.exp(fits.log_counts)
        gaps = select(self.gaps, candidates.scale)
        settings = self.settings(self.smoothing.precision)
        return (
            smoother_trace(settings, rates, candidates.tau[..., None], gaps, candidates.degree)
            / self.turns
        )

    def by_bin(self, log_counts: Rows) -> Rows:
        """Fitted log counts in the histograms' own slots and units."""
        xp, binned, slots = self.xp, self.binned, self.binned.slots
        log_counts = log_counts.astype(binned.counts.dtype)
        fitted = log_counts[:, :slots]
        if self.smoothing.periodic:
            widths = binned.widths[:, 0]
            share = clip((xp.cumsum(widths, 1) - widths / 2) / self.bins, 1e-6, 1 - 1e-6)
            second = take(log_counts, self.index[:slots] + self.bins)
            fitted = xp.logaddexp(fitted + xp.log(share), second + xp.log1p(-share))
        fitted = fitted if binned.noise is None else fitted + xp.log(binned.noise)
        if possibly(binned.unsmoothed):
            fitted = xp.where(binned.unsmoothed, xp.log(xp.maximum(binned.counts, 1e-30)), fitted)
        return fitted

    def result(self, candidates: Candidates, average: Blend, rough: bool = False) -> Smoothed:
        """The average of the candidates, described by its heaviest."""
        binned, best = self.binned, first_least(-candidates.weight)
        degree, tau, status = (
            take(x, best) for x in (candidates.degree, candidates.tau, average.status)
        )
        size, status = self.xp.abs(select(average.jumps, best)[:, 0]), status[:, 0]
        df = self.xp.vecdot(candidates.weight, average.df)
        if rough:  # such a fit spreads a knot over its neighbours
            beside = resized(preceded(0, size), size.shape[1] + 2, 0)
            size *= (size > beside[:, :-2]) & (size >= beside[:, 2:])
        # A knot is shown at the middle of the bins that its difference spans.
        index = self.index[: binned.slots]
        source = index - (degree + 1) // 2
        knots = take(size > 0, source) & (source >= 0) & (index < self.bins)
        if possibly(binned.unsmoothed):
            smoothed = (self.exposure[:, 0] > 0).any(1)
            df, status = (
                self.xp.where(smoothed, df, 0.0) + binned.unsmoothed.sum(1),
                status * smoothed,
            )
        choice = Choice(degree[:, 0], tau[:, 0], knots, df)
        return Smoothed(self.by_bin(average.log_counts), choice, status, candidates, candidates)
