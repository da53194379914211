"""A joint fit from checked rows to their records: read, propose coordinates, try them, refine."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from htf_jax._arrays import Codes, Column, NdArray, namespace
from htf_jax._binning.checking import Samples
from htf_jax._binning.counting import Binning, bin_rows
from htf_jax._joint.axes import FEWEST_POINTS, Pairs, read_pairs
from htf_jax._joint.cells import Tables
from htf_jax._joint.merging import Margin, merge_counts
from htf_jax._joint.record import JointRecord
from htf_jax._joint.smoothing import PILOT, Smoothed, pilot, refine
from htf_jax._joint.straighten import PARAMETER_CHARGE, Proposal, probes, propose
from htf_jax._joint.tabulate import Table, coarsened, count_pairs, on_scales
from htf_jax._rowwise import only_where, steps, take
from htf_jax._status import Faults, Status, first_fault

# The cells along each side, and the sample sizes from which each applies.
LATTICE_SIDES = ((0, 24), (2_000, 30), (30_000, 48))
JUDGES = 2**14  # the most observations on which the pilots are compared

Trial = tuple[Table, Smoothed, Column]  # with its score


class Request(NamedTuple):
    """Everything that may differ between the rows of a batch."""

    x: Samples
    y: Samples
    adjust: Float[NdArray, "*batch"] | None = None
    counts: Tables | None = None  # a given table, whose margins x and y hold


class Options(NamedTuple):
    """Everything that may not."""

    strict: bool = False  # missing values are a fault
    correlated: bool = False


def cells_for(size: int) -> int:
    """The cells along each side, for a sample of this size."""
    return max(cells for least, cells in LATTICE_SIDES if size >= least)


def _better(first: Trial, second: Trial) -> Trial:
    xp, wins = namespace(first[2]), (second[2] < first[2])[:, 0]
    return jax.tree.map(lambda a, b: xp.where(wins, b.T, a.T).T, first, second)


def _try_table(by_index: bool, counts: Tables, margins: list[Margin]) -> Trial:
    rough = pilot(coarsened(table := merge_counts(counts, margins, by_index)))
    return table, rough, rough.average.score[:, None] + PARAMETER_CHARGE * by_index


def _try(weighted: bool, pairs: Pairs, proposal: Proposal) -> Trial:
    table = count_pairs(pairs, proposal, cells_for(pairs.weights.shape[1]), weighted)
    rough, index = pilot(coarsened(table)), probes(pairs.weights, JUDGES)
    first, second, slopes = (take(t, index) for t in on_scales(pairs, proposal))
    row, column, log_jacobian = table.chart.place(first, second)
    logs = namespace(row).maximum(rough.surface.at(row, column) + log_jacobian, -50.0) + slopes
    charge = PILOT.df_cost * rough.average.df[:, None]
    charge += PARAMETER_CHARGE * proposal.parameters
    return table, rough, charge - (logs.mean(1) * pairs.weights.sum(1))[:, None]


def _finish(trial: Trial, adjust: NdArray | None, status: Codes, *described: object) -> JointRecord:
    xp, bad = namespace(status), False if adjust is None else ~((adjust > 0) & (adjust < np.inf))
    factor = None if adjust is None else xp.where(bad, 1.0, adjust)[:, None]
    surface, found = refine(*trial[:2], factor)
    status = first_fault([(status != 0, status), (bad, Status.BAD_ADJUST), (True, found.status)])
    return JointRecord._make([*described, status, trial[0].chart, surface, found.df])


def fit_pairs(request: Request, options: Options) -> JointRecord:
    """The record of each row of pairs."""
    pairs, weighted = read_pairs(request.x, request.y, *options), request.x.weights is not None
    plain, other, worthwhile = propose(pairs)
    first = _try(weighted, pairs, plain)
    second = only_where(worthwhile, partial(_try, weighted), (pairs, other), first)
    described = pairs.x.domain, pairs.y.domain, pairs.size, pairs.weights.sum(1), pairs.missing
    return _finish(_better(first, second), request.adjust, pairs.status, *described)


def fit_tables(request: Request, _: None) -> JointRecord:
    """The record of each given table. Uneven cells are also tried as if they were even."""
    assert request.counts is not None
    xp, counts = namespace(request.counts), request.counts.astype(float)
    read = [bin_rows(s, Binning("counts", s.values.shape[1])) for s in request[:2]]
    margins, size = [(binned, reading.domain) for binned, _, reading in read], counts.sum((1, 2))
    faults: Faults = [((counts < 0).any((1, 2)), Status.NEGATIVE_COUNTS)]
    faults += [(reading.status != 0, reading.status) for *_, reading in read]
    faults += [(((binned.counts > 0).sum(1) < 2), Status.CONSTANT) for binned, *_ in read]
    status: Codes = first_fault([*faults, (size < FEWEST_POINTS, Status.TOO_FEW)])
    counts = xp.where(status[:, None, None] == 0, counts, 1.0)

    x, y = (w.max(1) > 1.01 * w.min(1) for w in (steps(binned.edges) for binned, *_ in read))
    first = _try_table(False, counts, margins)
    second = only_where(x | y, partial(_try_table, True), (counts, margins), first)
    described = margins[0][1], margins[1][1], size, size, 0 * status
    return _finish(_better(first, second), request.adjust, status, *described)
