"""`distance`: how far one density is from another."""

import numpy as np

from htf_jax._arrays import NdArray, check_choice, namespace
from htf_jax._density import queries
from htf_jax._density.comparing import METRICS, compare
from htf_jax._density.density import Density
from htf_jax._density.distribution import lacks_moment
from htf_jax._messages import listing
from htf_jax._runtime.settings import standard_promotion


def _matched(p: Density, q: Density) -> Density:
    """`q` in the order of `p`'s names, if both have names."""
    if p.names is None or q.names is None or p.names == q.names:
        return q
    place = {name: i for i, name in enumerate(q.names)}
    if odd := [*(x for x in p.names if x not in place), *set(place).difference(p.names)]:
        raise ValueError(
            f"The densities are matched by name, but only one has {listing(odd)}. "
            "Select the same names from both."
        )
    if not len(place) == len(p.names) == len(q.names):
        raise ValueError("The densities repeat a name, so they cannot be matched by name.")
    return q._at((..., [place[name] for name in p.names]))


def _tick_ratio(p: Density, q: Density) -> float:
    """How many of p's ticks make one of q's."""
    times = p._labels.time, q._labels.time
    if times[0] == times[1]:
        return 1.0
    if times[0] is None or times[1] is None or times[0][:4] != times[1][:4]:
        raise TypeError(f"Cannot compare {times[0] or 'numbers'} with {times[1] or 'numbers'}.")
    first, second = (np.ones((), str(time).replace("datetime", "timedelta")) for time in times)
    return float(second / first)


def _distance(settings: tuple[str, float], p: queries.Rows, q: queries.Rows) -> NdArray:
    (metric, ratio), xp, ours, theirs = settings, namespace(p.status, q.status), p.domain, q.domain
    shift = (
        ratio * theirs.offset - ours.offset + (ratio * theirs.origin - ours.origin)
    ) / ours.scale

    def moved(z: NdArray) -> NdArray:
        finite = shift[..., None] + (ratio * theirs.scale / ours.scale)[..., None] * xp.where(
            xp.isinf(z), 0.0, z
        )
        return xp.where(xp.isinf(z), z, finite)

    curves = p.curve, q.curve._replace(breaks=moved(q.curve.breaks))
    found = compare(metric, curves, (ours.support, moved(theirs.support)))
    if metric == "wasserstein":
        endless = (lacks_moment(p.curve, 1) | lacks_moment(q.curve, 1)).any(-1) & (found > 0)
        found = xp.where(endless, np.inf, found * ours.scale)
    return xp.where((p.status == 0) & (q.status == 0), found, np.nan)


@standard_promotion
def distance(p: Density, q: Density, metric: str = "tv") -> NdArray:
    """How far apart two densities are. It works under `jit` and `grad`.

    Batches broadcast. If both have names they are matched by name, in the order of `p`'s.

    Args:
        p: One density, or a batch.
        q: The other.
        metric: `"tv"` (total variation) or `"hellinger"`, both from 0 to 1; `"kl"`, the
            Kullback-Leibler divergence ∫ p·log(p/q), or `"js"`, the Jensen-Shannon one, both in
            nats; `"wasserstein"`, of order 1, in the unit of p; or `"ks"`, the largest gap between
            the cdfs.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=5000)
        >>> float(htf.distance(htf.fit(y), htf.fit(y + 2), "wasserstein").round(2))
        2.0
    """
    if not (isinstance(p, Density) and isinstance(q, Density)):
        raise TypeError("distance compares two results of fit. Fit the samples first.")
    check_choice("metric", metric, tuple(METRICS))
    q = _matched(p, q)
    try:
        np.broadcast_shapes(p.batch_shape, q.batch_shape)
    except ValueError:
        raise ValueError(
            f"Densities of shapes {p.batch_shape} and {q.batch_shape} do not broadcast."
        ) from None
    return queries.map_densities(_distance, (metric, _tick_ratio(p, q)), p._record, q._record)[()]
