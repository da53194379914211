"""`fit_censored`: densities from observations known only to lie in intervals."""

import math
from typing import NamedTuple

import jax
import numpy as np

from htf_jax._arrays import NdArray, check_choice, check_size, is_traced
from htf_jax._binning.binned import Domain, plain_histogram, standard_units
from htf_jax._binning.intervals import OUTER_BINS, Censored, observe, place_edges
from htf_jax._binning.sorting import effective_weights
from htf_jax._density.curve import NO_MASS, log_sum
from htf_jax._density.density import Density
from htf_jax._density.outline import Outline
from htf_jax._density.record import MAX_SLOTS, Candidates, Labels, Record, Smoothing
from htf_jax._fitting.reporting import report
from htf_jax._inputs.containers import Axis, Table, observations_last, read_samples
from htf_jax._inputs.libraries import is_frame
from htf_jax._inputs.matching import per_density, per_observation
from htf_jax._inputs.numbers import Values, read_numbers, read_points
from htf_jax._inputs.samples import Bounds, read_bounds, read_weights
from htf_jax._rowwise import first_least, resized
from htf_jax._runtime.settings import standard_promotion
from htf_jax._runtime.threads import outside_trace
from htf_jax._selection.candidates import select, softmin
from htf_jax._selection.censored import (
    CensoredProblem,
    censored_widths,
    describe_fit,
    expected_counts,
    solve_censored,
)
from htf_jax._selection.ladder import noise_ladder
from htf_jax._status import Status, first_fault

MOST_BINS = 2048
LADDER = 8  # values of τ
DF_COST, TEMPERATURE = 2.0, 2.0  # candidates are weighted by exp(−(loss + DF_COST·df)/TEMPERATURE)
CHUNK = 256  # rows that are solved at once


class _Row(NamedTuple):
    """One sample, read and binned. A bad one holds a stand-in."""

    domain: Domain
    size: float
    effective_size: float
    missing: int
    status: int
    edges: np.ndarray
    bins: int
    seen: Censored


def _read_row(given: np.ndarray, bounds: np.ndarray, offset: np.ndarray, bins: int) -> _Row:
    """`given` holds the lower limits, the upper limits and the weights."""
    low, high = np.where(np.isnan(given[:2]), [[-np.inf], [np.inf]], given[:2])
    known = (low != -np.inf) | (high != np.inf)
    low, high, weights = (x[known & (given[2] != 0)] for x in (low, high, given[2]))
    limits = np.array([np.maximum(low, bounds[0]), np.minimum(high, bounds[1])])
    status = int(
        first_fault(
            [
                (((low > high) | (low == np.inf) | (high == -np.inf)).any(), Status.BAD_INTERVALS),
                (not ((weights > 0) & (weights < np.inf)).all(), Status.BAD_WEIGHTS),
                ((limits[0] > limits[1]).any(), Status.OUT_OF_BOUNDS),
                (limits[0].max(initial=-np.inf) <= limits[1].min(initial=np.inf), Status.OVERLAP),
            ]
        )
    )
    if status:
        limits, weights = np.tile(np.linspace(0, 1, 9), (2, 1)), np.ones(9)
        bounds = np.array([0.0, 1.0])
    finite = limits[np.isfinite(limits)]
    origin, scale = (x[0, 0] for x in standard_units(np.array([[finite.min(), finite.max()]])))
    limits, support = (limits - origin) / scale, (bounds - origin) / scale
    edges, slots = place_edges(limits[0], limits[1], support, bins), bins + 2 * OUTER_BINS
    seen = observe(limits, weights := np.asarray(effective_weights(weights[None]))[0], edges, slots)
    sizes = 1.0 * len(low), weights.sum(), np.int32((~known).sum()), np.int32(status)
    cuts = resized(edges, slots + 1, edges[-1]), np.int32(len(edges) - 1)
    return _Row._make([Domain._make([offset, origin, scale, support]), *sizes, *cuts, seen])


def _fit_rows(rows: _Row, k: int, tau: float | str, bins: int) -> Record:
    size, seen = np.asarray(rows.effective_size)[:, None], rows.seen
    bare = plain_histogram(
        rows.edges,
        seen.exact + size / seen.exact.shape[1],
        np.asarray(rows.bins),
        rows.domain.support,
    )
    widths = censored_widths(bare)
    ladder = noise_ladder(np.array(k), size, np.array(bins), np.linspace(0, 1, LADDER))
    ladder = ladder if tau == "auto" else np.full_like(size, tau)
    start = np.log(size / widths.sum(1, keepdims=True)) + 0 * widths
    shared = jax.tree.map(lambda x: x[:, None], (seen, widths, start))
    found, loss = solve_censored(problem := CensoredProblem._make([*shared, ladder]), k)

    choices, good = describe_fit(found, problem, k), found.status == 0
    weight = softmin(np.where(good, loss + DF_COST * choices.df, np.inf) / TEMPERATURE)
    best = first_least(-weight)
    own = np.asarray(rows.status)
    status: NdArray = first_fault([(own != 0, own), (~good.any(1), found.status[:, 0])])
    logs = found.theta + np.log(weight[..., None] * widths[:, None])
    log_counts = log_sum(np.where(logs > NO_MASS, logs, NO_MASS), 1)[:, 0]
    # The histogram shows each interval's share spread by the fit.
    binned = bare._replace(counts=np.maximum(expected_counts(np.exp(log_counts), seen), 0))
    curve = Outline(binned, rows.domain.support, False).curve(log_counts, status)
    choice = jax.tree.map(lambda x: select(x, best)[:, 0], choices)._replace(
        df=(weight * choices.df).sum(1)
    )
    pilot = Candidates(choices.k, 0 * choices.k, ladder, weight)
    return Record._make([*rows[:4], status, binned, curve, choice, pilot, None, seen])


def _read_upper(high: Values, low: Values, table: Table) -> np.ndarray:
    high = per_observation(high, low, table.dims, "high")
    high = per_density(high, table.names, "high") if is_frame(high) else high
    values, missing, time = read_numbers(high, "high")
    given = np.ma.masked_array(
        np.asarray(values, time or values.dtype), False if missing is None else missing
    )
    if given.size != table.values.size or given.ndim <= max(table.axes):
        raise ValueError(
            f"low and high must be of one length and shape, but high has {given.shape}."
        )
    rows = observations_last(given, table.axes).reshape(table.values.shape)
    return read_points(rows, "high", table.time, table.offset[..., None])


@standard_promotion
def fit_censored(
    low: Values,
    high: Values,
    *,
    k: int = 1,
    tau: float | str = "auto",
    bins: int = 100,
    bounds: Bounds | None = None,
    weights: Values | None = None,
    axis: Axis = None,
) -> Density:
    """Estimates a density, or a batch, from values known to lie between `low` and `high`.

    Beyond the last finite limit the data fix only the total mass; its shape there continues the
    curve. The fit does not run under `jit`.

    Args:
        low: Lower limits: −∞ or missing where a value is left-censored.
        high: Upper limits: ∞ or missing where it is right-censored, and `low` where it is exact.
        k: The degree of the pieces of the log density, 0 to 3.
        tau: The strength of the penalty, or `"auto"` to average over it.
        bins: How many bins lie between the finite limits.
        bounds: `(low, high)`, outside which there is no mass. Either may be `None`.
        weights: Relative weights.
        axis: The axis of the observations, as in `fit`. A pair of frames gives a named batch.

    Examples:
        >>> life = np.random.default_rng(0).exponential(size=2000)
        >>> seen = np.minimum(life, 1.0)  # the study ends at time 1
        >>> density = htf.fit_censored(seen, np.where(life > 1, np.inf, life), bounds=(0, None))
        >>> float(density.mean().round(1))
        1.0
    """
    check_choice("k", k, (0, 1, 2, 3))
    if tau != "auto" and (isinstance(tau, str) or not 0 < tau < np.inf):
        raise ValueError(f"tau must be 'auto' or a positive number, not {tau!r}.")
    bins = check_size("bins", bins, MOST_BINS, least=k + 2)
    if is_traced(low, high, weights, bounds):
        raise ValueError("fit_censored places its bins by the values, so it cannot run under jit.")
    table = read_samples(low, axis, "low")
    check_size("The batch size", math.prod(table.batch), MAX_SLOTS // (8 * MOST_BINS))
    shares = 1.0 if weights is None else read_weights(weights, low, table)
    given = np.stack(np.broadcast_arrays(table.values, _read_upper(high, low, table), shares), -2)
    limits = np.broadcast_to(read_bounds(bounds, None, table), (*table.batch, 2))
    rows = [
        _read_row(given[i].astype(float), limits[i], table.offset[i], bins)
        for i in np.ndindex(table.batch)
    ]
    # A power of two, so that similar samples share one compiled solver.
    intervals = 2 ** max(255, *(len(row.seen.intervals) for row in rows)).bit_length()
    rows = [row._replace(seen=row.seen.padded(intervals)) for row in rows]

    def fit_all() -> list[Record]:
        chunks = (
            jax.tree.map(lambda *x: np.array(x), *rows[i : i + CHUNK])
            for i in range(0, len(rows), CHUNK)
        )
        with np.errstate(all="ignore"):
            return [jax.tree.map(np.asarray, _fit_rows(chunk, k, tau, bins)) for chunk in chunks]

    parts = outside_trace(fit_all)
    record = jax.tree.map(
        lambda *x: np.concatenate(x).reshape(table.batch + x[0].shape[1:]), *parts
    )
    density = Density(
        record, Labels(Smoothing(k, "censored"), table.time, table.names, table.skipped)
    )
    report(density, None)
    return density
