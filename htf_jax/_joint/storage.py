"""The file of a density of two variables, as docs/saving.md lists it.

A change to this table is a new version of the format, and needs a migration beside it.
"""

from htf_jax._density import archive
from htf_jax._density.archive import Archive, Entry, File
from htf_jax._density.record import Labels
from htf_jax._joint.record import JOINT, Caption, Captions, JointRecord

FORMAT, VERSION = "htf-jax joint density", 1

# The named lengths are of each axis's knots, and of the lattice's rows (R) and columns (C).
ARRAYS = {
    "status": Entry("status", "i"),
    "size": Entry("size", "f"),
    "effective_size": Entry("effective_size", "f"),
    "missing": Entry("missing", "i"),
    "df": Entry("df", "f"),
    "swapped": Entry("chart.swapped", "b", (1,)),
    "shear.mean": Entry("chart.shear.mean", "f", (3,)),
    "shear.log_spread": Entry("chart.shear.log_spread", "f", (3,)),
    "first.edges": Entry("surface.lattice.rows", "f", (("R", 1),)),
    "second.edges": Entry("surface.lattice.columns", "f", (("C", 1),)),
    "heights": Entry("surface.heights", "f", (("R", 0), ("C", 0))),
}
for name, axis in ("x", "first"), ("y", "second"):
    ARRAYS |= {
        f"{name}.offset": Entry(f"{name}.offset", "f"),
        f"{name}.origin": Entry(f"{name}.origin", "f"),
        f"{name}.scale": Entry(f"{name}.scale", "f"),
        f"{name}.support": Entry(f"{name}.support", "f", (2,)),
        f"{axis}.knots": Entry(f"chart.{axis}.scale.knots", "f", ((axis, 0),)),
        f"{axis}.places": Entry(f"chart.{axis}.scale.values", "f", ((axis, 0),)),
        f"{axis}.limits": Entry(f"chart.{axis}.limits", "f", (2,)),
        f"{axis}.ends": Entry(f"chart.{axis}.strips.ends", "f", (2,)),
        f"{axis}.strips": Entry(f"chart.{axis}.strips.widths", "f", (2,)),
    }


def write(path: File, record: JointRecord, labels: Labels, captions: Captions) -> None:
    """Saves in this version of the format."""
    header = {"format": FORMAT, "version": VERSION, "names": labels.names}
    header |= {key: {"name": x.name, "time": x.time} for key, x in zip("xy", captions, strict=True)}
    archive.write(path, header, record, ARRAYS)


def read(file: Archive) -> tuple[JointRecord, Labels, Captions]:
    """The contents of a file."""
    x, y = (Caption(file.header[key]["name"], file.header[key]["time"]) for key in "xy")
    record = archive.assembled(JointRecord, file.arrays(ARRAYS), ARRAYS)
    return record, Labels(JOINT, names=file.header["names"]), (x, y)
