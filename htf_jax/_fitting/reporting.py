"""Tells the user of concrete rows that failed, or that hold too little information to trust."""

import numpy as np

from htf_jax._arrays import is_readable
from htf_jax._binning.checking import Samples
from htf_jax._density.batch import Batch
from htf_jax._density.density import Density
from htf_jax._messages import listing, warn
from htf_jax._status import Status

NAMED_ROWS = 20
# Effective sizes below which to warn: of dependent observations, and of weighted ones.
FEW_INDEPENDENT, FEW_WEIGHTED = 50, 10
FEW_CLUSTERS = 20


def _details(status: Status, sample: Samples) -> str:
    values = np.asarray(sample.values, np.float64)
    if sample.weights is not None:
        values = values[np.asarray(sample.weights) != 0]
    if status == Status.INFINITE:
        if infinite := np.isinf(values).sum():
            return f" There are {infinite:,} (inf or -inf)."
        return f" The largest is {values[np.nanargmax(abs(values))]:.3g}."
    if status != Status.OUT_OF_BOUNDS:
        return ""
    for name, limits in (("bounds", sample.bounds), ("edges", sample.edges)):
        if limits is not None and len(outside := values[sample.beyond(values, np.asarray(limits))]):
            worst = outside[np.argmax(np.maximum(limits[0] - outside, outside - limits[-1]))]
            worst = f"{worst + sample.offset:.10g}"
            return f" Outside the {name}: {len(outside):,}, of which the worst is {worst}."
    return " Whole bins lie outside the bounds."


def _rows(density: Batch, flags: np.ndarray) -> str:
    """The start of a message on some rows of a batch."""
    if not flags.ndim:
        return ""
    names = density.names or range(len(flags))
    where = [
        names[row[0]] if flags.ndim == 1 else tuple(row) for row in np.argwhere(flags).tolist()
    ]
    return f"Rows {listing(where, NAMED_ROWS)}: "


def report_failures(density: Batch, sample: Samples | None = None) -> None:
    """Raises for one concrete fit that failed, and warns for those of a batch."""
    if not is_readable(density.status) or not (status := np.asarray(density.status)).any():
        return
    if not status.ndim:
        code = Status(int(status))
        raise ValueError(code.advice + ("" if sample is None else _details(code, sample)))
    lines = [_rows(density, status == c) + Status(c).advice for c in np.unique(status[status != 0])]
    count = f"{np.count_nonzero(status):,} of {status.size:,} rows were not fitted, and answer NaN."
    warn("\n".join([count, *lines]))


def _report_little_information(density: Density) -> None:
    binned, size = density._record.binned, np.asarray(density.effective_size)
    if binned.blocks is None:
        few = (size < FEW_WEIGHTED) & (size < np.asarray(density.n) / 2)
        cause = "A few weights outweigh the rest: the effective size is only {:.1f}."
    else:
        clusters = (np.asarray(binned.blocks).sum(-1) > 0).sum(-1)
        size = np.where(clusters < FEW_CLUSTERS, np.minimum(size, clusters), size)
        few = size < FEW_INDEPENDENT
        cause = (
            "The effective size is only about {:.0f} independent observations, too few to judge "
            "their dependence. Run the chain for longer, or give more clusters."
        )
    if few.any():
        warn(f"{_rows(density, few)}{cause.format(size[few].min())} Trust neither fit nor bands.")


def report(density: Density, sample: Samples | None) -> None:
    """Raises for one sample that failed, or else warns. `sample` gives an error its detail."""
    report_failures(density, sample)
    binned = density._record.binned
    if (binned.blocks is not None or binned.noise is not None) and is_readable(density.status):
        _report_little_information(density)
