"""Refits replicates, one to a row. Each draws its counts, and also its k and τ."""

from functools import partial
from typing import NamedTuple

import numpy as np

from htf_jax._arrays import Codes, Rows, cast_floats, namespace
from htf_jax._binning.binned import Binned
from htf_jax._binning.intervals import Censored
from htf_jax._bootstrap.draws import Draws, Seeds, draw, gamma, resampled
from htf_jax._density.curve import NO_MASS, Curve
from htf_jax._density.outline import Outline
from htf_jax._density.record import Candidates, Choice, Record, Smoothing
from htf_jax._rowwise import Indices, by_size, only_where, resized, take
from htf_jax._selection.candidates import Smoothed, Smoother, Tables, blend, select
from htf_jax._selection.censored import (
    CensoredProblem,
    censored_widths,
    describe_fit,
    solve_censored,
)
from htf_jax._selection.rough import fit_roughly

# A band about flattened peaks would miss them, so τ is divided by 4 up to the first of these
# sizes and by 3 from the second: small samples are flattened more.
SIZES, UNDERSMOOTHING = (500.0, 2000.0), (4.0, 3.0)
# The default's replicates keep its relaxed penalty. Its candidates are drawn by their weights to
# this power, which admits rougher ones.
WEIGHT_POWER = 0.5
# Their bandwidth is divided by NARROWING + DETAIL·df/√n: fine detail in few data is flattened most.
NARROWING, DETAIL = 1.6, 2.5
REPLICATE_GAP = 0.04  # the duality gap per bin, in log likelihood, at which they stop
HUGE = 1e8  # a larger sample's noise is finer than float32's, so the host solves it in float64


class Refits(NamedTuple):
    """What differs between replicates."""

    counts: Rows
    curve: Curve
    choice: Choice
    status: Codes


def _undersmoothed(drawn: Candidates, binned: Binned) -> Candidates:
    xp, total = namespace(drawn.tau), binned.counts.sum(1, keepdims=True)
    return drawn._replace(
        tau=drawn.tau / xp.interp(total, np.array(SIZES), np.array(UNDERSMOOTHING))
    )


def _certified(smoother: Smoother, drawn: Candidates, weights: Tables | None) -> Smoothed:
    fits = smoother.solve(drawn, weights=weights)
    return smoother.result(drawn, blend(drawn.weight, fits, smoother.df(drawn, fits)))


def _smoothed(smoother: Smoother, parent: Record, drawn: Candidates, which: Indices) -> Smoothed:
    xp, relaxation = smoother.xp, parent.relaxation
    if relaxation is None:
        return _certified(smoother, _undersmoothed(drawn, parent.binned), None)
    detail = parent.choice.df[:, None] / xp.sqrt(xp.maximum(smoother.total, 1.0))
    drawn = drawn._replace(tau=drawn.tau / (NARROWING + DETAIL * detail) ** (drawn.degree + 0.5))
    family = which * relaxation.shape[1] // parent.pilot.tau.shape[1]
    weights = resized(select(relaxation, family), smoother.differences, 1)
    fits, df = fit_roughly(smoother, drawn, weights, REPLICATE_GAP)
    rough = smoother.result(drawn, blend(drawn.weight, fits, df), rough=True)
    if xp is not np:
        return rough

    def again(binned: Binned, drawn: Candidates, weights: Tables) -> Smoothed:
        return _certified(Smoother(binned, smoother.smoothing), drawn, weights)

    return only_where(parent.effective_size > HUGE, again, (smoother.binned, drawn, weights), rough)


def _censored(parent: Record, seen: Censored, drawn: Candidates, draws: Draws, k: int) -> Smoothed:
    xp, binned, slots = namespace(seen.exact), parent.binned, parent.binned.slots
    counts = gamma(xp.hstack([seen.exact, seen.intervals]) / seen.noise, draws) * seen.noise
    seen = seen._replace(exact=counts[:, :slots], intervals=counts[:, slots:])
    widths = censored_widths(binned)
    logs, size = xp.log(xp.where(widths > 0, widths, 1.0)), parent.effective_size[:, None]
    start = parent.curve.log_mass[:, parent.curve.body(slots)] + xp.log(size) - logs
    start = xp.where(binned.in_use, start, take(start, binned.bins[:, None] - 1))
    problem = CensoredProblem(seen, widths, start, _undersmoothed(drawn, binned).tau[:, 0])
    found = solve_censored(problem, k)[0]
    log_counts = xp.where(binned.in_use, found.theta + logs, NO_MASS)
    return Smoothed(log_counts, describe_fit(found, problem, k), found.status, drawn, drawn)


def _refit(smoothing: Smoothing, slots: int, parent: Record, seeds: Seeds) -> Refits:
    xp, binned, pilot = namespace(parent.status), parent.binned.with_slots(slots), parent.pilot
    size = slots + (0 if binned.blocks is None else binned.blocks.shape[1])
    draws = draw(seeds, 1 + (size if parent.censored is None else parent.censored.noise.shape[1]))
    spare, draws = draws.exponential[:, 0].astype(float), draws.part(1)
    tails = binned.tails * (spare[:, :2] + 1e-6)
    tails /= (1 - binned.tails.sum(1) + tails.sum(1))[:, None]

    passed = xp.cumsum(pilot.weight ** (1 if parent.relaxation is None else WEIGHT_POWER), 1)
    level = xp.exp(-spare[:, -1:]) * passed[:, -1:] * (1 - 1e-9)
    which = (passed < level).sum(1, keepdims=True)
    drawn = Candidates(*(take(x, which) for x in pilot))._replace(weight=1 + 0 * level)
    if parent.censored is None:
        counts = resampled(binned, draws)
        found = _smoothed(Smoother(binned._replace(counts=counts), smoothing), parent, drawn, which)
    else:
        counts = binned.counts
        found = _censored(parent, parent.censored, drawn, draws, *smoothing.degrees)

    status, full = xp.where(parent.status == 0, found.status, parent.status), parent.binned.slots
    found, binned = found.with_slots(full), parent.binned._replace(tails=tails)
    curve = Outline(binned, parent.domain.support, smoothing.periodic).curve(
        found.log_counts, status
    )
    return Refits(resized(counts, full, 0.0), curve, found.choice, status)


def refit_rows(rows: tuple[Record, Seeds], smoothing: Smoothing) -> Refits:
    """A replicate of each row."""
    rows, binned = cast_floats(rows, float), rows[0].binned
    if rows[0].censored is not None:
        return _refit(smoothing, binned.slots, *rows)
    return by_size(binned.own_slots(), binned.slots, partial(_refit, smoothing), rows)
