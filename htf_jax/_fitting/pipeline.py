"""A fit from checked rows to their records: bin, propose, solve, combine, and draw the curve."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt32

from htf_jax._arrays import NdArray
from htf_jax._binning.checking import Samples
from htf_jax._binning.counting import Binning, Histograms, bin_rows
from htf_jax._binning.tails import with_tails
from htf_jax._density.outline import Outline
from htf_jax._density.record import Candidates, Record, Smoothing
from htf_jax._rowwise import by_size
from htf_jax._selection.averaging import start_average
from htf_jax._selection.candidates import Smoother
from htf_jax._selection.rules import choose
from htf_jax._status import Status, first_fault


class Request(NamedTuple):
    """Everything that may differ between the rows of a batch."""

    samples: Samples
    tau: Float[NdArray, "*batch"] | None = None
    key: UInt32[NdArray, "*batch 2"] | None = None
    adjust: Float[NdArray, "*batch"] | None = None


class Options(NamedTuple):
    """Everything that may not."""

    binning: Binning
    smoothing: Smoothing


def _estimate(
    smoothing: Smoothing, slots: int, histograms: Histograms, request: Request
) -> tuple[Record, Candidates]:
    """The results for histograms that are smoothed in so many slots."""
    (binned, observed, (domain, *sizes, status)), (_, tau, key, adjust) = histograms, request
    smoother = Smoother(binned.with_slots(slots), smoothing)
    if smoothing.rule == "auto":
        finish = start_average(smoother, None if adjust is None else adjust[:, None])
    else:
        finish = partial(choose, smoother, tau, key)
    # The default's solver is running now, so do the work that needs no fit.
    binned = with_tails(binned, observed, domain.zero)
    outline = Outline(binned, domain.support, smoothing.periodic)
    if adjust is not None:
        bad = ~((adjust > 0) & (adjust < np.inf))
        status = first_fault([(status != 0, status), (bad, Status.BAD_ADJUST)])

    found = finish().with_slots(binned.slots, smoother.turns)
    status = smoother.xp.where(status != 0, status, found.status)
    described = outline.curve(found.log_counts, status), found.choice, found.pilot, found.relaxation
    return Record._make([domain, *sizes, status, binned, *described, None]), found.candidates


def fit_rows(request: Request, options: Options) -> tuple[Record, Candidates]:
    """Each row's record, and the candidates that make up its estimate."""
    histograms = bin_rows(request.samples, options.binning)
    rows = histograms, request._replace(samples=None)  # type: ignore[arg-type]
    estimate = partial(_estimate, options.smoothing)
    return by_size(histograms.binned.own_slots(), options.binning.slots, estimate, rows)
