"""A curve's distribution functions, in standard units. Points broadcast against its batch axes."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from htf_jax._arrays import NdArray, namespace
from htf_jax._density.curve import Curve, mean_height
from htf_jax._rowwise import clip, take

# The powers ξ from which a mean and a variance are infinite. The first is short of 1, since the
# commonest such tail, Cauchy's, lies right at the limit, and its estimate falls on either side.
MOMENT_LIMITS = {1: 0.85, 2: 0.5}


class _Piece(NamedTuple):
    start: NdArray
    stop: NdArray
    width: NdArray
    log_mass: NdArray
    falling: NdArray
    fall: NdArray  # |tilt|


def pick(table: NdArray, index: NdArray) -> NdArray:
    """Each row's entry at `index`, which broadcasts against the batch."""
    if table.ndim == 1:
        return table[index]
    return take(table[(None,) * (index.ndim + 1 - table.ndim)], index)


def _pieces(curve: Curve, index: NdArray | None = None) -> _Piece:
    xp, (breaks, log_mass, tilt, _) = namespace(*curve), curve
    if index is None:
        start, stop = breaks[..., :-1], breaks[..., 1:]
    else:
        start, log_mass, tilt = (pick(table, index) for table in (breaks, log_mass, tilt))
        stop = pick(breaks, index + 1)
    limits = np.finfo(start.dtype)
    width = xp.where(stop > start, stop - start, limits.eps * abs(start) + limits.tiny**0.25)
    return _Piece(start, stop, width, log_mass, falling := tilt < 0, xp.where(falling, -tilt, tilt))


def _locate(curve: Curve, table: NdArray, value: NdArray) -> NdArray:
    """The piece of positive width in which `table`, given at the breaks, passes `value`."""
    xp, size = namespace(table, value), curve.tilt.shape[-1]
    if table.ndim == 1:
        index = xp.asarray(table).searchsorted(value, side="right") - 1
    else:
        index = xp.zeros(np.broadcast_shapes(value.shape, table.shape[:-1]), np.int32)
        for bit in reversed(range(size.bit_length())):
            trial = xp.minimum(index + 2**bit, size)
            index = xp.where(pick(table, trial) <= value, trial, index)
    first = (curve.breaks <= curve.breaks[..., :1]).sum(-1) - 1
    last = (curve.breaks < curve.breaks[..., -1:]).sum(-1) - 1
    return clip(index, first, last)


def _cumulative(curve: Curve, upper: bool) -> NdArray:
    """The mass below each break, or above it."""
    xp, order = namespace(*curve), slice(None, None, -1 if upper else 1)
    mass = xp.exp(curve.log_mass)[..., order]
    return xp.cumsum(xp.concatenate([0 * mass[..., :1], mass], -1), -1)[..., order]


def _top(piece: _Piece) -> NdArray:
    """The log density at a piece's higher end."""
    xp = namespace(*piece)
    return piece.log_mass - xp.log(piece.width) - xp.log(mean_height(piece.fall))


def piece_at(curve: Curve, z: NdArray) -> NdArray:
    """The index of the piece that holds z, or of the nearest."""
    return _locate(curve, curve.breaks, z)


def log_density(curve: Curve, z: NdArray, index: NdArray | None = None) -> NdArray:
    """Beyond the last break, the tail goes on."""
    xp = namespace(*curve, z)
    piece = _pieces(curve, piece_at(curve, z) if index is None else index)
    distance = xp.where(piece.falling, z - piece.start, piece.stop - z)
    furthest = np.finfo(distance.dtype).max ** 0.75 * xp.minimum(piece.width, 1.0)
    return _top(piece) - piece.fall / piece.width * clip(distance, -furthest, furthest)


def mass_beyond(curve: Curve, z: NdArray, upper: bool, index: NdArray | None = None) -> NdArray:
    """The mass below z, or above it, accurate far into that tail."""
    xp, index = namespace(*curve, z), piece_at(curve, z) if index is None else index
    piece = _pieces(curve, index)
    inside = xp.where(z < piece.start, piece.start, xp.where(z > piece.stop, piece.stop, z))
    near, far = (inside - piece.start) / piece.width, (piece.stop - inside) / piece.width
    near, far = (far, near) if upper else (near, far)
    share = near * mean_height(piece.fall * near) / mean_height(piece.fall)
    share *= xp.exp(-xp.where(piece.falling == upper, piece.fall * far, 0.0))
    total = _cumulative(curve, upper)
    before, after = pick(total, index + upper), pick(total, index + 1 - upper)
    mass = before + xp.exp(piece.log_mass) * share
    limit = xp.where(after > 1, 1.0, after)
    everything = z <= curve.breaks[..., 0] if upper else z >= curve.breaks[..., -1]
    return xp.where(everything, 1.0, xp.where(mass > limit, limit, mass))


def quantile(curve: Curve, q: NdArray) -> NdArray:
    """The point with mass q below it, for 0 < q < 1."""
    xp, below = namespace(*curve, q), _cumulative(curve, False)
    index = _locate(curve, below, q)
    piece = _pieces(curve, index)
    tiny = np.finfo(below.dtype).tiny
    mass = xp.maximum(xp.exp(piece.log_mass), tiny**0.4)
    lower = (q - pick(below, index)) / mass
    upper = (1 - q - pick(_cumulative(curve, True), index + 1)) / mass
    lower, upper = xp.where(q <= 0.5, lower, 1 - upper), xp.where(q <= 0.5, 1 - lower, upper)
    # Shares of the piece on either side of the point, the first towards its higher end.
    head, rest = xp.where(piece.falling, lower, upper), xp.where(piece.falling, upper, lower)
    head, rest = (xp.where(x < 0, 0.0, xp.where(x > 1, 1.0, x)) for x in (head, rest))
    flat = piece.fall < 1e-5
    fall = xp.where(flat, 1.0, piece.fall)
    deep = (fall > 1) & (rest < 0.5)
    far = xp.log(xp.where(deep, xp.maximum(rest + head * xp.exp(-fall), tiny), 1.0))
    depth = -xp.where(deep, far, xp.log1p(xp.where(deep, 0.0, head) * xp.expm1(-fall))) / fall
    depth = xp.where(flat, head - piece.fall * head * rest / 2, depth) * (piece.stop - piece.start)
    point = xp.where(piece.falling, piece.start + depth, piece.stop - depth)
    return xp.where(
        point < piece.start, piece.start, xp.where(point > piece.stop, piece.stop, point)
    )


def mirrored(curve: Curve) -> Curve:
    """The curve of −z."""
    breaks, log_mass, tilt, power = (table[..., ::-1] for table in curve)
    return Curve(-breaks, log_mass, -tilt, power)


def depth_moments(fall: NdArray) -> tuple[NdArray, NdArray]:
    """The mean and variance of the distance from a piece's higher end, in widths."""
    xp, small = namespace(fall), fall < 0.2
    f, t = xp.where(small, 1.0, fall), xp.where(small, fall, 0.0)
    odds = xp.exp(-f) / xp.expm1(-f)
    depth = xp.where(small, 1 / 2 - t / 12 + t**3 / 720 - t**5 / 30240, 1 / f + odds)
    spread = 1 / 12 - t**2 / 240 + t**4 / 6048 - t**6 / 172800
    return depth, xp.where(small, spread, (1 / f) ** 2 - odds / xp.expm1(-f))


def quadrature(fall: NdArray, nodes: int) -> tuple[NdArray, NdArray]:
    """Distances from a piece's higher end, in widths, and their weights, on a new first axis."""
    xp, shape = namespace(fall), (nodes, *[1] * fall.ndim)
    place, weight = (x.reshape(shape).astype(fall.dtype) for x in leggauss(nodes))
    depth = (place + 1) / 2 / xp.maximum(fall / (2 * nodes), 1.0)  # a steep piece is soon spent
    weight = weight * xp.exp(-fall * depth)
    return depth, weight / weight.sum(0)


def lacks_moment(curve: Curve, order: int, doubt: float = 1.0) -> NdArray:
    """Whether each tail is too heavy for a moment, or within the factor `doubt` of that."""
    return curve.power >= doubt * MOMENT_LIMITS[order]


def moments(curve: Curve) -> tuple[NdArray, NdArray, NdArray]:
    """The mean, the standard deviation and the entropy of the pieces."""
    xp, piece = namespace(*curve), _pieces(curve)
    depth, spread = depth_moments(piece.fall)
    mass, width = xp.exp(piece.log_mass), piece.stop - piece.start
    centre = xp.where(piece.falling, piece.start + depth * width, piece.stop - depth * width)
    mean = (mass * centre).sum(-1)
    variance = (mass * ((centre - mean[..., None]) ** 2 + spread * width**2)).sum(-1)
    log_height = xp.where(mass > 0, _top(piece) - piece.fall * depth, 0.0)
    return mean, xp.sqrt(variance), -(mass * log_height).sum(-1)


def peaks(curve: Curve, slots: int, prominence: float, periodic: bool) -> np.ndarray:
    """The local maxima of one concrete curve that stand out by a factor 1 + `prominence`."""
    body = curve.body(slots)
    live = np.diff(breaks := curve.breaks[body.start : body.stop + 1]) > 0
    centres = ((breaks[1:] + breaks[:-1]) / 2)[live]
    height = curve.log_mass[body][live] - np.log(np.diff(breaks)[live])
    if periodic:
        height, centres = (np.roll(x, -height.argmin()) for x in (height, centres))
    found, top, floor, rising = [], 0, -np.inf, True
    drop, level = np.log1p(prominence) + 1e-6, np.r_[height, -np.inf]
    for i, here in enumerate(level):
        if rising and here < level[top] - drop:
            flat = np.flatnonzero(level[top:i] > level[top] - 1e-6)
            found.append(centres[top + flat[len(flat) // 2]])
            floor, rising = here, False
        elif rising:
            top = i if here > level[top] + 1e-6 else top
        elif here > floor + drop:
            top, rising = i, True
        else:
            floor = min(floor, here)
    return np.sort(found)
