"""The default: average the candidates of the second pass, each by how well it fits.

The constants were tuned on the densities of `bench.accuracy`, and `bench.ablation` shows what each
is worth.
"""

from collections.abc import Callable

import numpy as np

from htf_jax._arrays import Column
from htf_jax._density.record import Candidates
from htf_jax._selection.candidates import Each, Fits, Smoothed, Smoother, softmin
from htf_jax._selection.passes import CANDIDATES, FINAL_GAP, Layout, Weights, start_passes
from htf_jax._selection.rough import Scaled, fit_roughly

# The final score is loss + 1.2·df + 6·log df. The first knots cost most, so that simple shapes
# stay simple while rich ones keep their detail.
DF_COST, LOG_DF_COST, TEMPERATURE = 1.2, 6.0, 1.8
# Over n: the df, up to a normal law's 3, that are spared the log, lest few points come out flat.
SMALL_SAMPLE_FREE_DF = 80.0
# `adjust` tries bandwidths within this factor of its guess, and weighs them by their log df.
ADJUST_RANGE, ADJUST_SPREAD = 3.0, 0.15


def _adjusted(
    smoother: Smoother, final: Candidates, weights: Weights, df: Each, adjust: Column
) -> tuple[Candidates, Fits, Each]:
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
    return again._replace(weight=weight / weight.sum(1, keepdims=True)), fits, df


def start_average(smoother: Smoother, adjust: Column | None = None) -> Callable[[], Smoothed]:
    """Starts the default estimate of each histogram. Calling the result finishes it."""
    second_pass = start_passes(smoother, given := Scaled.of(smoother))
    xp, layout, zero = smoother.xp, Layout.of(smoother.smoothing.k), 0 * smoother.bins
    degree, scale = layout.degree + zero, layout.scale + zero
    free = xp.minimum(1 + SMALL_SAMPLE_FREE_DF / xp.maximum(smoother.total, 1e-9), 3.0)

    def finish() -> Smoothed:
        tau, weights, fits, df, loss = second_pass()
        df = df.astype(free.dtype)
        scores = loss + DF_COST * df + LOG_DF_COST * xp.log(xp.maximum(df, free))
        final = Candidates(degree, scale, tau * given.unit, softmin(scores / TEMPERATURE))
        if adjust is not None:
            final, fits, df = _adjusted(smoother, final, weights, df, adjust)
        return smoother.result(final, fits, df, rough=True)._replace(relaxation=weights)

    return finish
