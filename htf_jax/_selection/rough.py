"""Candidates that are solved roughly, on counts of mean 1, which keeps them in float32's range."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from htf_jax._arrays import Column, NdArray, namespace
from htf_jax._binning.binned import MOST_SLOTS
from htf_jax._density.record import Candidates
from htf_jax._rowwise import clip
from htf_jax._selection.candidates import Each, Fits, Smoother, Tables, fitted_logs, select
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
    log_unit: Column  # which float32 can hold, whatever the unit
    bins: Int[NdArray, "rows 1"]

    @classmethod
    def of(cls, smoother: Smoother) -> "Scaled":
        xp, bins = smoother.xp, smoother.bins
        unit = xp.where(smoother.total > 0, smoother.total, 1.0) / bins
        counts = smoother.counts / unit[..., None]
        return cls(counts, smoother.exposure, smoother.gaps, unit, xp.log(unit), bins)

    def tolerance(self, gap: NdArray | float) -> NdArray:
        """The solver's, for this duality gap per bin."""
        return clip(gap / self.unit, *ROUGH_GAP_RANGE) * self.counts.shape[2]

    def unscaled(
        self, found: Approximation, exposure: Tables, degree: NdArray, turns: int
    ) -> tuple[Fits, Each]:
        """The fits to the counts themselves, and their degrees of freedom within one turn."""
        xp, loss = namespace(found.df), found.half_deviance * (self.unit / turns)
        good, least = xp.isfinite(loss + found.df), degree + 1.0
        real = (
            xp.arange(self.counts.shape[2]) < (good * (turns * self.bins - 1 - degree))[..., None]
        )
        theta = found.theta + self.log_unit[..., None].astype(found.theta.dtype)
        fits = Fits(
            fitted_logs(theta, good, exposure),
            xp.where(real, found.jumps, 0.0),
            xp.where(good, loss, np.inf),
            ~good * int(Status.BREAKDOWN),
        )
        return fits, least + xp.maximum(xp.where(good, found.df - least, 0.0), 0.0) / turns


def rough_settings(smoother: Smoother) -> Settings:
    """In float32, unless there are too many bins for it."""
    wide = smoother.binned.slots > MOST_SLOTS
    return smoother.settings(smoother.smoothing.precision if wide else "float32")


def fit_roughly(
    smoother: Smoother, candidates: Candidates, weights: Tables, gap: float
) -> tuple[Fits, Each]:
    """Fits to about this duality gap per bin, and their degrees of freedom."""
    given, settings = Scaled.of(smoother), rough_settings(smoother)
    exposure, gaps = (select(x, candidates.scale) for x in (given.exposure, given.gaps))
    tau, steps = candidates.tau / given.unit, np.full((1, 1), ROUGH_STEPS, np.int32)
    degree = candidates.degree.astype(np.int32) if smoother.smoothing.k is None else None
    rows = Inputs(given.counts, tau, given.tolerance(gap), steps, exposure, weights, gaps, degree)
    found = approximate(settings, rows)
    return given.unscaled(found, exposure, candidates.degree, smoother.turns)
