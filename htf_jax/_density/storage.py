"""The file of a density of one variable, as docs/saving.md lists it.

A change to this table is a new version of the format, and needs a migration beside it.
"""

import numpy as np

from htf_jax._arrays import is_readable
from htf_jax._density import archive
from htf_jax._density.archive import Archive, Entry, File
from htf_jax._density.record import Labels, Record, Smoothing

FORMAT, VERSION = "htf-jax density", 2


# The named lengths are of slots (S), pieces (P), candidates (C), their families (F), differences
# (D), blocks (B) and intervals (I).
ARRAYS = {
    "status": Entry("status", "i"),
    "frame.offset": Entry("domain.offset", "f"),
    "frame.origin": Entry("domain.origin", "f"),
    "frame.scale": Entry("domain.scale", "f"),
    "frame.support": Entry("domain.support", "f", (2,)),
    "frame.size": Entry("size", "f"),
    "frame.effective_size": Entry("effective_size", "f"),
    "frame.missing": Entry("missing", "i"),
    "binned.counts": Entry("binned.counts", "f", (("S", 0),)),
    "binned.edges": Entry("binned.edges", "f", (("S", 1),)),
    "binned.widths": Entry("binned.widths", "f", (2, ("S", 0))),
    "binned.exact": Entry("binned.unsmoothed", "b", (("S", 0),)),
    "binned.bins": Entry("binned.bins", "i"),
    "binned.tails": Entry("binned.tails", "f", (2,)),
    "binned.dispersion": Entry("binned.dispersion", "f"),
    "binned.heaps": Entry("binned.heaps", "f"),
    "binned.tail_power": Entry("binned.tail_power", "f", (2,)),
    "binned.tail_decay": Entry("binned.tail_decay", "f", (2,)),
    "binned.tail_end": Entry("binned.tail_end", "f", (2,)),
    "binned.noise": Entry("binned.noise", "f", (("S", 0),), optional=True),
    "binned.blocks": Entry("binned.blocks", "f", (("B", 0), ("S", 0)), optional=True),
    "curve.power": Entry("curve.power", "f", (2,)),
    "curve.breaks": Entry("curve.breaks", "f", (("P", 1),)),
    "curve.log_mass": Entry("curve.log_mass", "f", (("P", 0),)),
    "curve.tilt": Entry("curve.tilt", "f", (("P", 0),)),
    "choice.k": Entry("choice.k", "i"),
    "choice.tau": Entry("choice.tau", "f"),
    "choice.knots": Entry("choice.knots", "b", (("S", 0),)),
    "choice.df": Entry("choice.df", "f"),
    "pilot.degree": Entry("pilot.degree", "i", (("C", 0),)),
    "pilot.scale": Entry("pilot.scale", "i", (("C", 0),)),
    "pilot.tau": Entry("pilot.tau", "f", (("C", 0),)),
    "pilot.weight": Entry("pilot.weight", "f", (("C", 0),)),
    "pilot.relaxation": Entry("relaxation", "f", (("F", 0), ("D", 0)), optional=True),
    "censored.exact": Entry("censored.exact", "f", (("S", 0),), optional=True),
    "censored.intervals": Entry("censored.intervals", "f", (("I", 0),), optional=True),
    "censored.limits": Entry("censored.limits", "f", (2, ("I", 0)), optional=True),
    "censored.noise": Entry("censored.noise", "f", (("S + I", 0),), optional=True),
}
# The header's `smoothing`: each key, and the field of `Smoothing` that holds it.
SMOOTHING = {
    "k": "k",
    "rule": "rule",
    "penalty": "penalty",
    "periodic": "periodic",
    "sweep": "sweep",
}


def from_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its tails are one exponential piece each, and its counts give the effective size."""
    support = arrays["frame.support"]
    return arrays | {
        "frame.effective_size": np.minimum(arrays["binned.counts"].sum(-1), arrays["frame.size"]),
        "binned.heaps": np.zeros_like(arrays["frame.size"]),
        "binned.tail_power": np.zeros_like(support),
        "binned.tail_decay": 2 * np.ptp(arrays["binned.edges"], axis=-1)[..., None]
        + np.zeros_like(support),
        "binned.tail_end": support,
        "curve.power": np.zeros_like(support),
    }


def write(path: File, record: Record, labels: Labels) -> None:
    """Saves in this version of the format."""
    bounded = np.isfinite(record.domain.support) if is_readable(record) else np.zeros(2)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "smoothing": {key: getattr(labels.smoothing, field) for key, field in SMOOTHING.items()},
        "precision": labels.smoothing.precision,
        "bounded": bounded.reshape(-1, 2).all(0).tolist(),
        "time": labels.time,
        "names": labels.names,
        "skipped": labels.skipped,
        "missing_labels": labels.missing_labels,
    }
    archive.write(path, header, record, ARRAYS)


def read(file: Archive) -> tuple[Record, Labels]:
    """The contents of a file of this version or an earlier one."""
    header, arrays = file.header, file.arrays(ARRAYS)
    arrays = from_version_1(arrays) if header["version"] == 1 else arrays
    given = {field: header["smoothing"][key] for key, field in SMOOTHING.items()}
    smoothing = Smoothing(**given, precision=header.get("precision", "float64"))
    labels = Labels(smoothing, header["time"], header["names"], header["skipped"])
    record = archive.assembled(Record, arrays, ARRAYS)
    return record, labels._replace(missing_labels=header.get("missing_labels", 0))
