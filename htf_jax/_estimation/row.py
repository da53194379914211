"""One row's whole fit: bin it, smooth it, and draw the curve."""

from typing import Any, NamedTuple

import numpy as np

from htf_jax._binning.binned import Binned, for_solver, padded
from htf_jax._binning.counting import Binning, bin_row
from htf_jax._binning.ordered import Sample
from htf_jax._density.curve import NO_MASS, build_curve, flat_where_failed
from htf_jax._density.record import Members, Record, Smoothing
from htf_jax._estimation.automatic import average
from htf_jax._estimation.members import Smoothed, Smoother
from htf_jax._estimation.rules import choose


class Row(NamedTuple):
    """Everything that may differ between the rows of a batch."""

    sample: Sample
    offset: Any
    tau: Any = None
    key: Any = None


class Recipe(NamedTuple):
    """What was selected, which the derivative holds constant."""

    members: Members
    penalty_weights: Any


def _smooth(xp: Any, binned: Binned, row: Row, smoothing: Smoothing) -> Smoothed:
    smoother = Smoother(xp, for_solver(xp, binned), smoothing)
    smoothed = average(smoother) if smoothing.rule == "auto" else choose(smoother, row.tau, row.key)
    slots, choice = len(binned.counts), smoothed.choice
    choice = choice._replace(knots=padded(xp, choice.knots, slots, False))
    return smoothed._replace(
        log_counts=padded(xp, smoothed.log_counts, slots, NO_MASS), choice=choice
    )


def fit_row(xp: Any, row: Row, static: tuple[Binning, Smoothing]) -> tuple[Record, Recipe | None]:
    """The row's record; under a transformation, its recipe too."""
    binning, smoothing = static
    binned, frame, status = bin_row(xp, row.sample, binning)
    smoothed = _smooth(xp, binned, row, smoothing)
    status = xp.where(status == 0, smoothed.status, status)
    log_counts = flat_where_failed(xp, smoothed.log_counts, binned.bins, status)
    curve = build_curve(xp, log_counts, binned, frame.support, smoothing.periodic)
    frame = frame._replace(offset=row.offset)
    record = Record(frame, binned, curve, smoothed.choice, smoothed.pilot, status)
    return record, None if xp is np else Recipe(smoothed.members, smoothed.penalty_weights)
