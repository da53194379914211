"""A fit from checked rows to their records: bin, propose, solve, combine, and draw the curve."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt32

from htf_jax._arrays import NdArray
from htf_jax._binning.binned import Binned
from htf_jax._binning.counting import Binning, Histograms, bin_rows
from htf_jax._binning.sorting import Samples
from htf_jax._binning.tails import with_tails
from htf_jax._density.curve import build_curve
from htf_jax._density.record import Candidates, Record, Smoothing
from htf_jax._rowwise import by_size
from htf_jax._selection.averaging import start_average
from htf_jax._selection.candidates import Smoothed, Smoother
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


def _smooth(
    smoothing: Smoothing, slots: int, histograms: Histograms, request: Request
) -> tuple[Binned, Smoothed]:
    """The histograms with their tails, and their estimates, which are found in so many slots."""
    (binned, observed, reading), (_, tau, key, adjust) = histograms, request
    smoother = Smoother(binned.with_slots(slots), smoothing)
    if smoothing.rule == "auto":
        finish = start_average(smoother, None if adjust is None else adjust[:, None])
    else:
        finish = partial(choose, smoother, tau, key)
    binned = with_tails(binned, observed, reading.domain.zero)  # while the solver runs
    return binned, finish().with_slots(binned.slots, smoother.turns)


def fit_rows(request: Request, options: Options) -> tuple[Record, Candidates]:
    """Each row's record, and the candidates that make up its estimate."""
    binning, smoothing = options
    histograms = bin_rows(request.samples, binning)
    rows = histograms, request._replace(samples=None)  # type: ignore[arg-type]
    slots, (domain, *sizes, status) = histograms.binned.own_slots(), histograms.reading
    binned, found = by_size(slots, binning.slots, partial(_smooth, smoothing), rows)
    bad = False if request.adjust is None else ~((request.adjust > 0) & (request.adjust < np.inf))
    status = first_fault([(status != 0, status), (bad, Status.BAD_ADJUST), (True, found.status)])
    curve = build_curve(found.log_counts, binned, domain.support, status, smoothing.periodic)
    chosen = found.choice, found.pilot, found.relaxation, None
    return Record._make([domain, *sizes, status, binned, curve, *chosen]), found.candidates
