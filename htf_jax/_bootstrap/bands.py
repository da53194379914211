"""From replicates' values, on the first axis and NaN where one failed, to limits."""

from typing import Any, NamedTuple

import numpy as np


class Band(NamedTuple):
    """Confidence limits for a curve. Batch axes come last."""

    x: Any
    lower: Any
    upper: Any


class Interval(NamedTuple):
    """Confidence limits for a statistic."""

    lower: Any
    upper: Any


def _order_statistic(xp: Any, ordered: Any, rank: Any, usable: Any) -> Any:
    rank = xp.clip(rank, 0, xp.maximum(usable - 1, 0))
    return xp.take_along_axis(ordered, rank[None], 0)[0]


def percentiles(xp: Any, values: Any, level: float) -> Interval:
    """The order statistics that enclose `level` of the distribution."""
    ordered, usable = xp.sort(values, axis=0), (~xp.isnan(values)).sum(0)
    outside = xp.floor((usable + 1) * (1 - level) / 2 + 1e-4).astype(np.int32)
    return Interval(
        *(_order_statistic(xp, ordered, r, usable) for r in (outside - 1, usable - outside))
    )


def studentised(xp: Any, values: Any) -> tuple[Any, Any, Any]:
    """The mean and standard deviation of the values, and each one's distance in those units."""
    usable = xp.maximum((~xp.isnan(values)).sum(0), 1)
    mean = xp.nansum(values, 0) / usable
    spread = xp.sqrt(xp.nansum((values - mean) ** 2, 0) / usable)
    return mean, spread, abs(values - mean) / xp.where(spread > 0, spread, 1.0)


def critical_value(xp: Any, largest: Any, level: float) -> Any:
    """What `level` of the replicates' largest distances stay under."""
    usable = (~xp.isnan(largest)).sum(0)
    rank = xp.ceil((usable + 1) * level - 1e-4).astype(np.int32) - 1
    return _order_statistic(xp, xp.sort(largest, axis=0), rank, usable)
