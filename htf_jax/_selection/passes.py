"""The default's two passes, as one program: fit a pilot, relax the penalty where it bends, refit.

Much of a first fit's time goes to compiling this, at about a hundredth of a second for each of
XLA's kernels. So the passes are rounds of one loop, and share one copy of the solver.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from htf_jax._arrays import NdArray
from htf_jax._linalg.folding import Folded
from htf_jax._rowwise import clip
from htf_jax._runtime.rows import in_tiles, start_rows
from htf_jax._selection.candidates import Blend, Each, Fits, Smoother, blend
from htf_jax._selection.families import CANDIDATES, Families
from htf_jax._selection.ladder import noise_ladder
from htf_jax._selection.relaxation import ByFamily, relaxation
from htf_jax._selection.rough import ROUGH_STEPS, Scaled, rough_settings
from htf_jax._solvers.approximate import Approximation, approximate_folded, rough_job
from htf_jax._solvers.problem import Inputs, Settings

# The duality gaps per bin, in log likelihood, at which the two passes stop. Less gains nothing.
PILOT_GAP, FINAL_GAP = 0.2, 0.04
UNITS = (1e-12, 1e25)  # a mean count outside these is scored as if at them, which float32 can do

Plan = tuple[Each, ByFamily]  # τ, in units of the mean count, and the penalty weights


class SecondPass(NamedTuple):
    """The final candidates, and their average."""

    plan: Plan
    weight: Each
    df: Each
    blend: Blend


class _Choices(NamedTuple):
    solver: Settings
    k: int | None
    turns: int


def _in_lanes(table: NdArray) -> NdArray:
    """An entry for each row, family or candidate as one for each lane, with the lanes last."""
    return table.repeat(CANDIDATES // table.shape[1], 1).reshape(-1, *table.shape[2:]).T


class _Passes:
    """The work on one tile. Fits stay in the solver's layout, with a lane for each candidate."""

    def __init__(self, given: Scaled, choices: _Choices, platform: str) -> None:
        self.given, self.choices, self.platform = given, choices, platform
        self.families, self.total = Families(choices.k), given.unit * given.bins
        self.degree, scale = np.tile([self.families.degree, self.families.scale], len(given.bins))
        self.counts = _in_lanes(given.counts)
        self.exposure, self.gaps = (
            jnp.where(scale == 0, _in_lanes(table[:, :1]), _in_lanes(table[:, 1:]))
            for table in (given.exposure, given.gaps)
        )

    def first_plan(self) -> Plan:
        given, families = self.given, self.families
        ladder = noise_ladder(families.degree, self.total, given.bins, families.rung)
        differences = len(self.counts) - self.choices.solver.k - 1
        return ladder / given.unit, jnp.ones((len(ladder), len(families.kinds), differences))

    def solve(self, plan: Plan, gap: Array) -> Approximation:
        tau, weights, tol = map(_in_lanes, (*plan, self.given.tolerance(gap)))
        steps, settings = np.full(1, ROUGH_STEPS, np.int32), self.choices.solver
        degree = self.degree.astype(np.int32) if self.choices.k is None else None
        tile = Inputs(self.counts, tau, tol, steps, self.exposure, weights, self.gaps, degree)
        rows, job = jax.tree.map(jnp.transpose, tile), rough_job(settings, len(self.counts))
        if self.platform == "cpu" and settings.sweep != "parallel" and len(tau) <= job.cpu_lanes:
            found = approximate_folded(rows, self.degree, settings)
        else:
            found = in_tiles(job, self.platform, len(tau), rows)
        return jax.tree.map(jnp.transpose, found)

    def fits(self, found: Approximation) -> tuple[Fits, Each]:
        found, exposure = jax.tree.map(
            lambda x: x.T.reshape(-1, CANDIDATES, *x.shape[:-1]), (found, self.exposure)
        )
        return self.given.unscaled(found, exposure, self.families.degree, self.choices.turns)

    def revised(self, plan: Plan, pilot: Approximation) -> Plan:
        (tau, weights), given, families = plan, self.given, self.families
        fits, df = self.fits(pilot)
        shares = families.pilot_shares(fits.half_deviance, df, self.total)
        jumps = shares[..., None] * families.grouped(fits.jumps)
        bends = jnp.abs(sum(jumps[:, :, rung] for rung in range(families.rungs)))
        relaxed = relaxation(bends, given.gaps, given.bins, self.choices.turns, families.kinds)
        return families.second_ladder(tau, shares), relaxed[..., : weights.shape[2]]


def _kernel(given: Scaled, choices: _Choices, platform: str) -> SecondPass:
    size = max(map(len, given))
    given = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), given)
    passes = _Passes(given, choices, platform)

    def advance(turn: Array, last: tuple[Plan, Approximation]) -> tuple[Plan, Approximation]:
        plan = lax.cond(turn > 0, passes.revised, lambda plan, _: plan, *last)
        return plan, passes.solve(plan, jnp.where(turn > 0, FINAL_GAP, PILOT_GAP))

    first = passes.first_plan()
    # The first round reads no fits, but a loop needs some to start with.
    unused = Approximation(passes.gaps, passes.gaps, lanes := jnp.ravel(first[0]), lanes)
    plan, found = lax.fori_loop(0, 2, advance, (first, unused))
    fits, df = passes.fits(found)
    weight = passes.families.final_weights(fits.half_deviance, df, passes.total)
    return SecondPass(plan, weight, df, blend(weight, fits, df))


def start_passes(smoother: Smoother, given: Scaled) -> Callable[[], SecondPass]:
    """Starts both passes. Calling the result waits for them."""
    settings = rough_settings(smoother)
    job = rough_job(settings, len(smoother.index)).for_groups(CANDIDATES, Folded.parts)
    choices = _Choices(settings, smoother.smoothing.k, smoother.turns)
    given = given._replace(unit=clip(given.unit, *UNITS))
    return start_rows(job._replace(kernel=_kernel, settings=choices), given)
