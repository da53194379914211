"""A fit from checked rows to their records: bin, propose, solve, combine, and draw the curve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt32

from htf_jax._arrays import NdArray
from htf_jax._binning.binned import Binned
from htf_jax._binning.counting import Binning, bin_rows
from htf_jax._binning.sorting import Samples
from htf_jax._density.curve import build_curve
from htf_jax._density.record import Candidates, Record, Smoothing
from htf_jax._rowwise import by_size, resized
from htf_jax._selection.averaging import average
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


def fit_rows(request: Request, options: Options) -> tuple[Record, Candidates]:
    """Each row's record, and the candidates that make up its estimate."""
    binning, smoothing = options
    binned, (domain, *sizes, status) = bin_rows(request.samples, binning)

    def smooth(slots: int, binned: Binned, request: Request) -> Smoothed:
        smoother, (_, tau, key, adjust) = Smoother(binned.with_slots(slots), smoothing), request
        if smoothing.rule == "auto":
            found = average(smoother, None if adjust is None else adjust[:, None])
        else:
            found = choose(smoother, tau, key)
        full, weights = binning.slots, found.relaxation
        return found._replace(
            log_counts=resized(found.log_counts, full, 0.0),
            choice=found.choice._replace(knots=resized(found.choice.knots, full, False)),
            relaxation=None if weights is None else resized(weights, smoother.turns * full, 1),
        )

    asked = request._replace(samples=None)  # type: ignore[arg-type]
    found = by_size(binned.own_slots(), binning.slots, smooth, (binned, asked))
    bad = False if request.adjust is None else ~((request.adjust > 0) & (request.adjust < np.inf))
    status = first_fault([(status != 0, status), (bad, Status.BAD_ADJUST), (True, found.status)])
    curve = build_curve(found.log_counts, binned, domain.support, status, smoothing.periodic)
    chosen = found.choice, found.pilot, found.relaxation, None
    return Record._make([domain, *sizes, status, binned, curve, *chosen]), found.candidates
