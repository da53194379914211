"""The values of τ along a path, from the smallest that leaves no knot downwards."""

from typing import Any

import numpy as np

MARGIN = 1.001  # above the first knot, so that the solver's tolerance cannot show one
# A path ends where noise makes a knot at most bins, and is never shorter than this ratio.
NOISE_SHARE, SHORTEST_PATH = 0.25, 100.0
NARROWEST_KERNEL = 0.3  # in bins: where a path of the squared penalty ends


def first_knot(xp: Any, residual: Any, positions: Any, weights: Any, k: int) -> Any:
    """The τ at which a knot appears: the largest |v| where Δᵀv is the polynomial fit's residual."""
    dual = residual
    for stage in range(k + 1):
        if stage:
            dual = dual * (positions[stage:] - positions[:-stage]) / stage
        dual = xp.cumsum(dual)[:-1]
    return xp.where(weights > 0, abs(dual) / xp.where(weights > 0, weights, 1.0), 0.0).max()


def l1_ladder(xp: Any, top: Any, mean_count: Any, length: int) -> Any:
    """Evenly spaced in log τ, from the first knot at `top`."""
    top = xp.maximum(top * MARGIN, 1e-9 * mean_count)
    bottom = xp.minimum(NOISE_SHARE * xp.sqrt(mean_count), top / SHORTEST_PATH)
    return top * (bottom / top) ** np.linspace(0, 1, length)


def l2_ladder(xp: Any, bins: Any, mean_count: Any, k: int, length: int) -> Any:
    """The squared penalty is a kernel (2τ/count)^(1/(2k + 2)) bins wide: from all to under one."""
    width = bins * (NARROWEST_KERNEL / bins) ** np.linspace(0, 1, length)
    return mean_count / 2 * width ** (2 * k + 2)
