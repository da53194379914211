"""Candidates that are solved roughly. The solver is given counts of mean 1, so that any sample
stays within float32's range."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from htf_jax._arrays import Column, NdArray, namespace
from htf_jax._binning.binned import MOST_SLOTS
from htf_jax._density.record import Candidates
from htf_jax._rowwise import clip
from htf_jax._selection.candidates import Each, Fits, Smoother, Tables, select
from htf_jax._solvers.approximate import Approximation, approximate
from htf_jax._solvers.problem import Inputs, Settings
from htf_jax._status import Status

# A rough fit's gap per observation: float32 can tell no less, and more would blur a small sample.
ROUGH_GAP_RANGE = (3e-9, 1e-2)
ROUGH_STEPS = 30  # the limit; five to ten are usual


class Scaled(NamedTuple):
    """A smoother's tables, with the counts in units of their mean."""

    counts: Float[NdArray, "rows 1 length"]
    exposure: Float[NdArray, "rows 2 length"]
    gaps: Float[NdArray, "rows 2 length"]
    unit: Column
    bins: Int[NdArray, "rows 1"]

    @classmethod
    def of(cls, smoother: Smoother) -> "Scaled":
        unit = smoother.xp.where(smoother.total > 0, smoother.total, 1.0) / smoother.bins
        counts = smoother.counts / unit[..., None]
        return cls(counts, smoother.exposure, smoother.gaps, unit, smoother.bins)

    def tolerance(self, gap: NdArray | float) -> NdArray:
        """The solver's, for this duality gap per bin."""
        return clip(gap / self.unit, *ROUGH_GAP_RANGE) * self.counts.shape[2]


def rough_settings(smoother: Smoother) -> Settings:
    """In float32, unless there are too many bins for it."""
    wide = smoother.binned.slots > MOST_SLOTS
    return smoother.settings(smoother.smoothing.precision if wide else "float32")


def scores(found: Approximation, unit: Column, degree: NdArray, turns: int) -> tuple[Each, Each]:
    """The half deviance, infinite if a fit failed, and the degrees of freedom; within one turn."""
    xp, loss = namespace(found.df), found.half_deviance * (unit / turns)
    good, least = xp.isfinite(loss + found.df), degree + 1.0
    knots = xp.maximum(xp.where(good, found.df - least, 0.0), 0.0)
    return xp.where(good, loss, np.inf), least + knots / turns


def unscaled(found: Approximation, unit: Column, degree: NdArray, turns: int) -> tuple[Fits, Each]:
    """The fits to the counts themselves, and their degrees of freedom."""
    xp, (loss, df) = namespace(found.df), scores(found, unit, degree, turns)
    theta = found.theta + xp.log(unit)[..., None].astype(found.theta.dtype)
    return Fits(theta, found.jumps, loss, xp.isinf(loss) * int(Status.BREAKDOWN)), df


def fit_roughly(
    smoother: Smoother, candidates: Candidates, weights: Tables, gap: float
) -> tuple[Fits, Each]:
    """Fits to about this duality gap per bin, and their degrees of freedom."""
    given, settings = Scaled.of(smoother), rough_settings(smoother)
    tables = given.counts, candidates.tau / given.unit, given.tolerance(gap), weights
    counts, tau, tol, weights, exposure, gaps = (
        x.astype(settings.precision, copy=False) for x in (*tables, given.exposure, given.gaps)
    )
    rows = Inputs(
        counts,
        tau,
        tol,
        np.full((1, 1), ROUGH_STEPS, np.int32),
        select(exposure, candidates.scale),
        weights,
        select(gaps, candidates.scale),
        candidates.degree.astype(np.int32) if smoother.smoothing.k is None else None,
    )
    return unscaled(approximate(settings, rows), given.unit, candidates.degree, smoother.turns)
