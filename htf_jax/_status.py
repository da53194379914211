"""Result codes that survive `jit`, and the advice that goes with each."""

from collections.abc import Sequence
from enum import IntEnum
from typing import TypeAlias, TypeVar

import numpy as np

from htf_jax._arrays import NdArray, namespace
from htf_jax._rowwise import possibly

Advice: TypeAlias = str | list["Advice"]
Faults: TypeAlias = list[tuple[NdArray, NdArray | int]]  # conditions, and their statuses
Codes = TypeVar("Codes", bound=NdArray)


class Status(IntEnum):
    """What became of one histogram or one sample. Results hold these as integers.

    Examples:
        >>> solution = htf.solve(np.zeros(20), 1.0)
        >>> htf.Status(int(solution.status)).name
        'ALL_ZERO'
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    ALL_ZERO = 2
    NEGATIVE_COUNTS = 3
    NOT_FINITE = 4
    BAD_TAU = 5
    NO_MINIMISER = 6
    BAD_EXPOSURE = 7
    BAD_POSITIONS = 8
    BAD_BOX = 9
    BREAKDOWN = 10
    NO_DATA = 11
    CONSTANT = 12
    INFINITE = 13
    MISSING = 14
    BAD_WEIGHTS = 15
    OUT_OF_BOUNDS = 16
    ONE_CLUSTER = 17
    BAD_VARIANCES = 18
    BAD_ADJUST = 19
    BAD_INTERVALS = 20
    OVERLAP = 21
    TOO_FEW = 22
    COLLINEAR = 23

    @property
    def advice(self) -> str:
        """The cause and the remedy, in a sentence or two."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The fit converged.",
    Status.STEP_LIMIT: "The step limit came first. Raise max_steps or use method='auto'.",
    Status.ALL_ZERO: "All counts are zero. Check that the bins cover the data.",
    Status.NEGATIVE_COUNTS: "A count is negative. Correct it, or mask its bin with exposure 0.",
    Status.NOT_FINITE: "A count or value is NaN or infinite. Correct it, or mask its bin.",
    Status.BAD_TAU: "tau, the radius or a penalty weight is negative or NaN. Use values >= 0.",
    Status.NO_MINIMISER: (
        "Too few bins are occupied to fix a polynomial of degree k, so there is no minimiser. "
        "Lower k, use finer bins or give a box."
    ),
    Status.BAD_EXPOSURE: "An exposure or weight is negative or not finite. Use values >= 0.",
    Status.BAD_POSITIONS: "Positions and edges must be finite and strictly increasing.",
    Status.BAD_BOX: "The box is NaN or empty. Give limits with low <= high.",
    Status.BREAKDOWN: (
        "The arithmetic broke down. Use method='auto' and sweep='sequential', or lower k."
    ),
    Status.NO_DATA: "The sample is empty, or all missing. Give at least two distinct values.",
    Status.CONSTANT: (
        "The sample is constant or a single point, so it has no density. "
        "Give at least two distinct values."
    ),
    Status.INFINITE: (
        "The sample holds infinite values, or ones so large that the rest cannot be told apart. "
        "Remove them or set them to NaN."
    ),
    Status.MISSING: "The sample has missing values. Remove them or use nan_policy='omit'.",
    Status.BAD_WEIGHTS: (
        "The weights must be finite and non-negative, and positive for at least two distinct "
        "values."
    ),
    Status.OUT_OF_BOUNDS: "Values lie outside the bounds or edges. Widen those or drop the values.",
    Status.ONE_CLUSTER: (
        "All the observations are in one cluster, so their noise cannot be judged. "
        "Give several clusters, and preferably dozens."
    ),
    Status.BAD_VARIANCES: "The variances must be finite and non-negative, and not all zero.",
    Status.BAD_ADJUST: "adjust must be positive and finite.",
    Status.BAD_INTERVALS: "In each pair, low must be below high, or equal to it and finite.",
    Status.OVERLAP: "All the intervals share a point, or there are none, so they fix no density.",
    Status.TOO_FEW: "There are too few points for a density of two variables. Give at least five.",
    Status.COLLINEAR: (
        "The two variables are exactly collinear, so they have no joint density. "
        "Fit either one alone."
    ),
}


def first_fault(faults: Sequence[tuple[Codes | bool, NdArray | int]]) -> Codes:
    """The status of the first `(condition, status)` that holds, or CONVERGED."""
    xp = namespace(*(condition for condition, _ in faults))
    status = xp.asarray(Status.CONVERGED, np.int32)
    for condition, code in reversed(faults):
        if possibly(condition) or getattr(condition, "shape", ()) != status.shape:
            status = xp.where(condition, int(code) if isinstance(code, int) else code, status)
    return status


def advice_for(status: NdArray) -> Advice:
    """The advice for a concrete status: a string, or nested lists of them for a batch."""
    return np.vectorize(lambda code: Status(code).advice, otypes=[object])(status).tolist()
