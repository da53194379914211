"""The default: an average of many candidates, which `adjust` may make smoother or rougher."""

from collections.abc import Callable

import numpy as np

from htf_jax._arrays import Column
from htf_jax._density.record import Candidates
from htf_jax._selection.candidates import Blend, Each, Smoothed, Smoother, blend, softmin
from htf_jax._selection.families import CANDIDATES, Families
from htf_jax._selection.passes import FINAL_GAP, start_passes
from htf_jax._selection.relaxation import ByFamily
from htf_jax._selection.rough import Scaled, fit_roughly

# `adjust` tries bandwidths within this factor of its guess, and weighs them by their log df.
ADJUST_RANGE, ADJUST_SPREAD = 3.0, 0.15


def _adjusted(
    smoother: Smoother, final: Candidates, weights: ByFamily, df: Each, adjust: Column
) -> tuple[Candidates, Blend]:
    """The same families with their df divided by `adjust`, as a wider kernel's would be."""
    rungs = CANDIDATES // weights.shape[1]
    xp, k, rung = smoother.xp, final.degree, np.arange(CANDIDATES) % rungs
    family = np.arange(CANDIDATES)[:, None] - rung[:, None] + np.arange(rungs)
    wanted = xp.maximum((final.weight * df).sum(1, keepdims=True) / adjust, k + 1.0)
    # The df beyond k fall as 1/bandwidth, and τ goes as bandwidth^(k + ½).
    wider = (df[:, family[:, -1]] - k) / (wanted - k) * ADJUST_RANGE ** (1 - 2 * rung / (rungs - 1))
    again = final._replace(tau=final.tau[:, family[:, -1]] * xp.maximum(wider, 1e-3) ** (k + 0.5))
    fits, df = fit_roughly(smoother, again, weights.repeat(rungs, 1), FINAL_GAP)
    away = xp.where(fits.status == 0, (xp.log(df / wanted) / ADJUST_SPREAD) ** 2 / 2, np.inf)
    share = softmin(away[:, family])[:, np.arange(CANDIDATES), rung] * (fits.status == 0)
    weight = share * final.weight[:, family].sum(2) + 1e-30
    weight /= weight.sum(1, keepdims=True)
    return again._replace(weight=weight), blend(weight, fits, df)


def start_average(smoother: Smoother, adjust: Column | None = None) -> Callable[[], Smoothed]:
    """Starts the default estimate of each histogram. Calling the result finishes it."""
    second_pass = start_passes(smoother, given := Scaled.of(smoother))
    families, zero = Families(smoother.smoothing.k), 0 * smoother.bins
    degree, scale = families.degree + zero, families.scale + zero

    def finish() -> Smoothed:
        (tau, weights), weight, df, average = second_pass()
        final = Candidates(degree, scale, tau * given.unit, weight.astype(given.unit.dtype))
        if adjust is not None:
            final, average = _adjusted(smoother, final, weights, df, adjust)
        return smoother.result(final, average, rough=True)._replace(relaxation=weights)

    return finish
