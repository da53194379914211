"""A curve's distribution functions, in standard units. Points broadcast against its batch axes."""

from typing import Any, NamedTuple

import numpy as np

from htf_jax._density.curve import Curve, mean_height


class _Piece(NamedTuple):
    start: Any
    stop: Any
    width: Any
    log_mass: Any
    falling: Any
    fall: Any  # |tilt|


def pick(xp: Any, table: Any, index: Any) -> Any:
    """Each row's entry at `index`, which broadcasts against the batch."""
    if table.ndim == 1:
        return table[index]
    table = table[(None,) * (index.ndim + 1 - table.ndim)]
    return xp.take_along_axis(table, index[..., None], -1)[..., 0]


def _pieces(xp: Any, curve: Curve, index: Any = None) -> _Piece:
    tables = curve.breaks[..., :-1], curve.breaks[..., 1:], curve.log_mass, curve.tilt
    start, stop, log_mass, tilt = (t if index is None else pick(xp, t, index) for t in tables)
    limits = np.finfo(start.dtype)
    width = xp.where(stop > start, stop - start, limits.eps * abs(start) + limits.tiny**0.25)
    return _Piece(start, stop, width, log_mass, tilt < 0, xp.where(tilt < 0, -tilt, tilt))


def _locate(xp: Any, curve: Curve, table: Any, value: Any) -> Any:
    """The piece of positive width in which `table`, given at the breaks, passes `value`."""
    size = curve.tilt.shape[-1]
    if table.ndim == 1:
        index = xp.searchsorted(table, value, side="right") - 1
    else:
        index = xp.zeros(np.broadcast_shapes(value.shape, table.shape[:-1]), np.int32)
        for bit in reversed(range(size.bit_length())):
            trial = xp.minimum(index + 2**bit, size)
            index = xp.where(pick(xp, table, trial) <= value, trial, index)
    first = (curve.breaks <= curve.breaks[..., :1]).sum(-1) - 1
    last = (curve.breaks < curve.breaks[..., -1:]).sum(-1) - 1
    return xp.clip(index, first, last)


def _cumulative(xp: Any, curve: Curve, upper: bool) -> Any:
    """The mass below each break, or above it."""
    order = slice(None, None, -1 if upper else 1)
    mass = xp.exp(curve.log_mass)[..., order]
    return xp.cumsum(xp.concatenate([0 * mass[..., :1], mass], -1), -1)[..., order]


def _top(xp: Any, piece: _Piece) -> Any:
    """The log density at a piece's higher end."""
    return piece.log_mass - xp.log(piece.width) - xp.log(mean_height(xp, piece.fall))


def piece_at(xp: Any, curve: Curve, z: Any) -> Any:
    """The index of the piece that holds z, or of the nearest."""
    return _locate(xp, curve, curve.breaks, z)


def log_density(xp: Any, curve: Curve, z: Any, index: Any = None) -> Any:
    """Beyond the last break, the tail goes on."""
    piece = _pieces(xp, curve, piece_at(xp, curve, z) if index is None else index)
    distance = xp.where(piece.falling, z - piece.start, piece.stop - z)
    furthest = np.finfo(distance.dtype).max ** 0.75 * xp.minimum(piece.width, 1.0)
    return _top(xp, piece) - piece.fall / piece.width * xp.clip(distance, -furthest, furthest)


def mass_beyond(xp: Any, curve: Curve, z: Any, upper: bool, index: Any = None) -> Any:
    """The mass below z, or above it, accurate far into that tail."""
    index = piece_at(xp, curve, z) if index is None else index
    piece = _pieces(xp, curve, index)
    inside = xp.where(z < piece.start, piece.start, xp.where(z > piece.stop, piece.stop, z))
    near, far = (inside - piece.start) / piece.width, (piece.stop - inside) / piece.width
    near, far = (far, near) if upper else (near, far)
    share = near * mean_height(xp, piece.fall * near) / mean_height(xp, piece.fall)
    share *= xp.exp(-xp.where(piece.falling == upper, piece.fall * far, 0.0))
    total = _cumulative(xp, curve, upper)
    before, after = pick(xp, total, index + upper), pick(xp, total, index + 1 - upper)
    mass = before + xp.exp(piece.log_mass) * share
    limit = xp.where(after > 1, 1.0, after)
    everything = z <= curve.breaks[..., 0] if upper else z >= curve.breaks[..., -1]
    return xp.where(everything, 1.0, xp.where(mass > limit, limit, mass))


def quantile(xp: Any, curve: Curve, q: Any) -> Any:
    """The point with mass q below it, for 0 < q < 1."""
    below = _cumulative(xp, curve, False)
    index = _locate(xp, curve, below, q)
    piece = _pieces(xp, curve, index)
    tiny = np.finfo(below.dtype).tiny
    mass = xp.maximum(xp.exp(piece.log_mass), tiny**0.4)
    lower = (q - pick(xp, below, index)) / mass
    upper = (1 - q - pick(xp, _cumulative(xp, curve, True), index + 1)) / mass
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


def moments(xp: Any, curve: Curve) -> tuple[Any, Any, Any]:
    """The mean, the standard deviation and the entropy."""
    piece = _pieces(xp, curve)
    small = piece.fall < 0.2
    f, t = xp.where(small, 1.0, piece.fall), xp.where(small, piece.fall, 0.0)
    # The mean and variance of the distance from the higher end, in widths.
    odds = xp.exp(-f) / xp.expm1(-f)
    depth = xp.where(small, 1 / 2 - t / 12 + t**3 / 720 - t**5 / 30240, 1 / f + odds)
    spread = 1 / 12 - t**2 / 240 + t**4 / 6048 - t**6 / 172800
    spread = xp.where(small, spread, 1 / f**2 - odds / xp.expm1(-f))
    mass, width = xp.exp(piece.log_mass), piece.stop - piece.start
    centre = xp.where(piece.falling, piece.start + depth * width, piece.stop - depth * width)
    mean = (mass * centre).sum(-1)
    variance = (mass * ((centre - mean[..., None]) ** 2 + spread * width**2)).sum(-1)
    log_height = xp.where(mass > 0, _top(xp, piece) - piece.fall * depth, 0.0)
    return mean, xp.sqrt(variance), -(mass * log_height).sum(-1)


def peaks(curve: Curve, prominence: float, periodic: bool) -> np.ndarray:
    """The local maxima of one concrete curve that stand out by a factor 1 + `prominence`."""
    breaks, live = curve.breaks[1:-1], np.diff(curve.breaks[1:-1]) > 0
    centres = ((breaks[1:] + breaks[:-1]) / 2)[live]
    height = curve.log_mass[1:-1][live] - np.log(np.diff(breaks)[live])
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
