"""Everything that a density holds: arrays with the batch axes first, and fixed labels."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

import jax
from jaxtyping import Bool, Float, Int

from htf_jax._arrays import NdArray, Tree, namespace
from htf_jax._binning.binned import Binned, Domain
from htf_jax._binning.intervals import Censored
from htf_jax._density.curve import NO_MASS, Curve
from htf_jax._rowwise import resized

DEGREES = (0, 1, 2)  # what k="auto" considers; cubic pieces added nothing to them
MAX_SLOTS = 2**28  # densities times bins in one result: some 16 GB


class Smoothing(NamedTuple):
    """How a histogram is smoothed: the choices that are fixed at compile time."""

    k: int | None = None  # None chooses among DEGREES
    rule: str = "auto"  # or "aic", "aic-grid", "cv", "fixed", "censored", "joint"
    penalty: str = "l1"
    periodic: bool = False
    sweep: str = "auto"
    precision: str = "float64"  # the widest type that a device is given

    @property
    def degrees(self) -> tuple[int, ...]:
        return DEGREES if self.k is None else (self.k,)


class Candidates(NamedTuple):
    """Ways to smooth a histogram."""

    degree: Int[NdArray, "*batch candidates"]
    scale: Int[NdArray, "*batch candidates"]  # 0 for the plain one, 1 for the warped
    tau: Float[NdArray, "*batch candidates"]
    weight: Float[NdArray, "*batch candidates"]  # each one's share of the estimate


class Choice(NamedTuple):
    """The heaviest candidate, and the degrees of freedom of the whole estimate."""

    k: Int[NdArray, "*batch"]
    tau: Float[NdArray, "*batch"]
    knots: Bool[NdArray, "*batch slots"]
    df: Float[NdArray, "*batch"]


class Fitted(Protocol):
    """What the record of any fit holds."""

    @property
    def size(self) -> NdArray: ...
    @property
    def effective_size(self) -> NdArray: ...
    @property
    def missing(self) -> NdArray: ...
    @property
    def status(self) -> NdArray: ...


class Record(NamedTuple):
    """A row that failed holds a harmless stand-in, and its status."""

    domain: Domain
    size: Float[NdArray, "*batch"]
    effective_size: Float[NdArray, "*batch"]
    missing: Int[NdArray, "*batch"]
    status: Int[NdArray, "*batch"]
    binned: Binned
    curve: Curve
    choice: Choice
    pilot: Candidates  # from which the bootstrap draws
    # The default's penalty weights, for each family: an equal run of those candidates.
    relaxation: Float[NdArray, "*batch families differences"] | None = None
    censored: Censored | None = None  # what a censored fit has in place of counts


class Labels(NamedTuple):
    """What is the same for the whole batch, and is no array."""

    smoothing: Smoothing
    time: str | None = None
    names: tuple[Hashable, ...] | None = None  # along the last batch axis
    skipped: tuple[Hashable, ...] = ()
    missing_labels: int = 0  # observations that belong to no group


def with_slots(record: Record, slots: int) -> Record:
    """The same densities, padded to more slots."""
    own, curve, weights = record.binned.slots, record.curve, record.relaxation
    body = curve.body(own)

    def widened(table: NdArray, fill: float | NdArray) -> NdArray:
        inner = resized(table[..., : body.stop], body.start + slots, fill)
        return namespace(table).concatenate([inner, table[..., body.stop :]], -1)

    breaks = widened(curve.breaks, record.binned.edges[..., -1:])
    return record._replace(
        binned=record.binned.with_slots(slots),
        curve=Curve(breaks, widened(curve.log_mass, NO_MASS), widened(curve.tilt, 0), curve.power),
        choice=record.choice._replace(knots=resized(record.choice.knots, slots, False)),
        relaxation=None
        if weights is None
        else resized(weights, weights.shape[-1] // own * slots, 1),
    )


def row_of(record: Tree, index: tuple[int, ...]) -> Tree:
    """One density of a batch."""
    return jax.tree.map(lambda leaf: leaf[(*index, ...)], record)
