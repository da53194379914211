"""The default's two passes, as one program: fit a pilot, relax the penalty where it bends, refit.

A family is a degree and a scale, and holds a ladder of values of τ. The constants were tuned on
the densities of `bench.accuracy`, and `bench.ablation` shows what each is worth.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from htf_jax._arrays import NdArray
from htf_jax._operators.differences import mean_gaps
from htf_jax._rowwise import clip, resized
from htf_jax._runtime.rows import in_tiles, start_rows
from htf_jax._selection.candidates import Each, Fits, Smoother, Tables, softmin
from htf_jax._selection.ladder import noise_ladder
from htf_jax._selection.rough import ROUGH_STEPS, Scaled, rough_settings
from htf_jax._solvers.approximate import Approximation, rough_job
from htf_jax._solvers.problem import Inputs, Settings

FAMILIES = ((0, 0), (1, 0), (2, 0), (2, 1))  # degree and scale
CANDIDATES = 16
# The duality gaps per bin, in log likelihood, at which the two passes stop. Less gains nothing.
PILOT_GAP, FINAL_GAP = 0.2, 0.04
# In log likelihood, for having any steps or corners at all: a smooth density has neither.
STEP_COST, CORNER_COST = 6.0, 3.5
# Over n, for the warp and times df²: either can flatter a handful of points greatly.
SMALL_SAMPLE_WARP_COST, SMALL_SAMPLE_DF_COST = 40.0, 2.0
PILOT_TEMPERATURE = 2.0  # the pilot's weights are exp(−AIC/this)
BEND_WINDOW = 0.01  # the share of the bins, each way, over which the pilot's bends are averaged
LEAST_BEND = 0.2  # of the mean bend: it limits the penalty where the pilot is straight
BEND_POWER = 0.8  # the penalty falls as this power of the bend
# The second ladder runs from HIGHEST_TAU^(1 + k/2) times the pilot's τ to LOWEST_TAU times it.
HIGHEST_TAU, LOWEST_TAU, STIFFEST = 6.5, 0.15, 4.0
UNITS = (1e-12, 1e25)  # a mean count outside these is scored as if at them, which float32 can do

Weights = Float[NdArray, "rows families differences"]
_Round = tuple[Each, Weights, Approximation]


class Layout(NamedTuple):
    """The candidates, family by family."""

    degree: np.ndarray
    scale: np.ndarray
    rung: np.ndarray  # from 0 at the top of each ladder to 1 at its foot
    rungs: int
    sharpness: np.ndarray  # the charge for having any knot

    @classmethod
    def of(cls, k: int | None) -> "Layout":
        """For a given degree, or for all."""
        families = FAMILIES if k is None else ((k, 0), (k, 1))
        rungs = CANDIDATES // len(families)
        degree, scale = np.array(families).repeat(rungs, 0).T
        sharpness = np.array([STEP_COST, CORNER_COST, 0, 0])[degree] * (k is None)
        return cls(degree, scale, np.arange(CANDIDATES) % rungs / (rungs - 1), rungs, sharpness)

    def by_family(self, table: NdArray) -> NdArray:
        return table.reshape(len(table), -1, self.rungs, *table.shape[2:])


class Pass(NamedTuple):
    """Candidates, and their fits."""

    tau: Each  # in units of the mean count
    weights: Weights
    fits: Fits
    df: Each
    loss: Each  # with the charges for sharpness and for flattering a small sample


class _Choices(NamedTuple):
    solver: Settings
    k: int | None
    turns: int


def _window_sums(table: Array, radius: Array, most: int) -> Array:
    """The sum within `radius` of each entry. Differences of a running sum would lose digits."""
    length, width = table.shape[-1], 2 * radius + 1
    total, blocks = 0 * table, jnp.pad(table, [(0, 0)] * (table.ndim - 1) + [(most, 3 * most)])
    for size in 2 ** np.arange((2 * most + 1).bit_length(), dtype=np.int32):
        part = lax.dynamic_slice_in_dim(blocks, most - radius + (width & (size - 1)), length, -1)
        total += jnp.where(width & size > 0, part, 0.0)
        blocks = blocks[..., :-size] + blocks[..., size:]
    return total


def relaxation(bends: Tables, room: Tables, bins: Array, degree: np.ndarray) -> Tables:
    """Each family's penalty weights, which fall where its pilot bends more than on average.

    `room` is the length that each difference spans, or 0 past the last.
    """
    smoothed = jax.vmap(partial(_window_sums, most=math.ceil(BEND_WINDOW * bends.shape[2])))
    radius = jnp.ceil(BEND_WINDOW * bins[:, 0] - 1e-4).astype(int)
    near = tables = lax.optimization_barrier(jnp.stack([bends, room], 1))
    for _ in range(2):  # two boxes make a triangle
        near = lax.optimization_barrier(smoothed(near, radius) * (tables[:, 1:] > 0))
    whole = tables.sum(3, keepdims=True)
    local = near[:, 0] / jnp.where(near[:, 1] > 0, near[:, 1], 1.0)
    least = 1e-6 / (1.0 * bins[..., None]) ** degree[:, None]
    mean = (whole[:, 0] + least) / jnp.maximum(whole[:, 1], 1e-30)
    return ((1 + LEAST_BEND) / (local / mean + LEAST_BEND)) ** BEND_POWER


def _rungs(table: Array) -> list[Array]:
    return [table[:, :, i] for i in range(table.shape[2])]


def _revised(given: Scaled, pilot: Pass, choices: _Choices) -> tuple[Each, Weights]:
    """The second pass's τ and penalty weights."""
    layout, length = Layout.of(choices.k), given.counts.shape[2]
    degree, scale = layout.degree[:: layout.rungs], layout.scale[:: layout.rungs]
    share = softmin(layout.by_family(pilot.loss + pilot.df) / PILOT_TEMPERATURE)
    bends = abs(sum(_rungs(share[..., None] * layout.by_family(pilot.fits.jumps))))
    spans = (mean_gaps(given.gaps[:, s], k + 1) for k, s in zip(degree, scale, strict=True))
    room = jnp.stack([resized(span, length, 0.0) for span in spans], 1)
    room *= jnp.arange(length) < (choices.turns * given.bins - 1 - degree)[..., None]
    weights = relaxation(bends, room, given.bins, degree)

    ladder, rung = layout.by_family(pilot.tau), layout.rung[: layout.rungs]
    centre = jnp.exp((share * jnp.log(ladder)).sum(2, keepdims=True))
    top = HIGHEST_TAU ** (1 + degree[:, None] / 2)
    # The top rung is stiff enough to offer the plain polynomial, if the data allow it.
    stiff = STIFFEST * jnp.maximum(ladder[..., :1], top * centre)
    tau = jnp.where(rung == 0, stiff, top * (LOWEST_TAU / top) ** rung * centre)
    return tau.reshape(pilot.tau.shape), weights[..., : pilot.weights.shape[2]]


def _in_lanes(table: Array) -> Array:
    """An entry for each row, family or candidate as one for each lane, with the lanes last."""
    return table.repeat(CANDIDATES // table.shape[1], 1).reshape(-1, *table.shape[2:]).T


def _kernel(given: Scaled, choices: _Choices, platform: str) -> Pass:
    """A loop of two rounds, so that the solver is compiled once. It carries the solver's layout."""
    size, length = max(map(len, given)), given.counts.shape[2]
    given = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), given)
    layout, job = Layout.of(choices.k), rough_job(choices.solver, length)
    counts, plain = _in_lanes(given.counts), np.tile(layout.scale == 0, size)
    exposure, gaps = (
        jnp.where(plain, _in_lanes(table[:, :1]), _in_lanes(table[:, 1:]))
        for table in (given.exposure, given.gaps)
    )
    degree = np.tile(layout.degree, size).astype(np.int32) if choices.k is None else None
    steps, total = np.full(1, ROUGH_STEPS, np.int32), given.unit * given.bins

    def scored(tau: Each, weights: Weights, found: Approximation) -> Pass:
        found, own = jax.tree.map(
            lambda x: x.T.reshape(*tau.shape, *x.shape[:-1]), (found, exposure)
        )
        fits, df = given.unscaled(found, own, layout.degree, choices.turns)
        few = SMALL_SAMPLE_WARP_COST * layout.scale + SMALL_SAMPLE_DF_COST * df**2
        sharp = layout.sharpness * jnp.minimum(df - (layout.degree + 1), 1)
        return Pass(
            tau, weights, fits, df, fits.half_deviance + sharp + few / jnp.maximum(total, 1)
        )

    def advance(turn: Array, last: _Round) -> _Round:
        tau, weights = lax.cond(
            turn > 0, lambda: _revised(given, scored(*last), choices), lambda: last[:2]
        )
        tol = given.tolerance(jnp.where(turn > 0, FINAL_GAP, PILOT_GAP))
        own = Inputs(
            counts,
            _in_lanes(tau),
            _in_lanes(tol),
            steps,
            exposure,
            _in_lanes(weights),
            gaps,
            degree,
        )
        found = in_tiles(job, platform, tau.size, jax.tree.map(jnp.transpose, own))
        return tau, weights, jax.tree.map(jnp.transpose, found)

    ladder = noise_ladder(layout.degree, total, given.bins, layout.rung) / given.unit
    ones = jnp.ones((size, CANDIDATES // layout.rungs, length - choices.solver.k - 1))
    nothing = Approximation(counts, counts, counts[0], counts[0])
    return scored(*lax.fori_loop(0, 2, advance, (ladder, ones, nothing)))


def start_passes(smoother: Smoother, given: Scaled) -> Callable[[], Pass]:
    """Starts both passes. Calling the result waits for the second."""
    settings = rough_settings(smoother)
    job = rough_job(settings, len(smoother.index)).for_groups(CANDIDATES)
    choices = _Choices(settings, smoother.smoothing.k, smoother.turns)
    given = given._replace(unit=clip(given.unit, *UNITS))
    return start_rows(job._replace(kernel=_kernel, settings=choices), given)
