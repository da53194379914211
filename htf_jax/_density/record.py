"""Everything that a density holds: arrays with the batch axes first, and fixed labels."""

from typing import Any, NamedTuple

from htf_jax._binning.binned import Binned
from htf_jax._binning.ordered import Frame
from htf_jax._density.curve import Curve

DEGREES = (0, 1, 2)  # what k="auto" considers; cubic pieces added nothing to them
MAX_SLOTS = 2**28  # densities times bins in one result: some 16 GB


class Smoothing(NamedTuple):
    """How a histogram is smoothed: the choices that are fixed at compile time."""

    k: int | None = None  # None chooses among DEGREES
    rule: str = "auto"  # or "aic", "aic-grid", "cv", "fixed", "censored"
    penalty: str = "l1"
    periodic: bool = False
    sweep: str = "auto"

    @property
    def degrees(self) -> tuple[int, ...]:
        return DEGREES if self.k is None else (self.k,)


class Members(NamedTuple):
    """Candidate fits, one entry each."""

    degree: Any
    scale: Any  # which row of `Binned.widths` it smooths on
    tau: Any
    weight: Any = None  # its share of the estimate


class Choice(NamedTuple):
    """The heaviest member, and the degrees of freedom of the whole estimate."""

    k: Any
    tau: Any
    knots: Any  # a mask over the slots
    df: Any


class Record(NamedTuple):
    """A row that failed holds a harmless stand-in, and its status."""

    frame: Frame
    binned: Binned
    curve: Curve
    choice: Choice
    pilot: Members  # from which the bootstrap draws
    status: Any


class Labels(NamedTuple):
    """What is the same for the whole batch, and is no array."""

    smoothing: Smoothing
    bounded: tuple[bool, ...] = (False, False)  # whether every row has a lower bound, and an upper
    time: str | None = None
    names: tuple[Any, ...] | None = None  # along the last batch axis
    skipped: tuple[Any, ...] = ()
