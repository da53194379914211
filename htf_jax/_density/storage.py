"""The file format: a NumPy `.npz` archive of plain arrays, with a JSON header. See docs/saving.md.

The arrays are named after the fields of `Record`. Renaming one, or adding one, is a new version
of the format, and needs a migration here.
"""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from htf_jax._binning.binned import Binned
from htf_jax._binning.ordered import Frame
from htf_jax._density.curve import Curve
from htf_jax._density.describing import is_readable
from htf_jax._density.record import Choice, Labels, Members, Record, Smoothing

FORMAT, VERSION = "htf-jax density", 1
GROUPS: dict[str, Any] = {
    "frame": Frame,
    "binned": Binned,
    "curve": Curve,
    "choice": Choice,
    "pilot": Members,
}


def _plain(name: Any) -> Any:
    """A column's name as JSON holds it."""
    return name.item() if isinstance(name, np.number) else str(name)


def _hashable(name: Any) -> Any:
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def write(path: str | os.PathLike[str], record: Record, labels: Labels) -> None:
    """Writes beside `path` and then renames, so that a reader never sees half a file."""
    if not is_readable(record):
        raise ValueError("Only a concrete density can be saved: call save outside jit and vmap.")
    header = {"format": FORMAT, "version": VERSION} | labels._asdict()
    header["smoothing"] = labels.smoothing._asdict()
    arrays = {
        f"{group}.{field}": value
        for group in GROUPS
        for field, value in getattr(record, group)._asdict().items()
    }
    arrays |= {"status": record.status, "header": json.dumps(header, default=_plain)}
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            np.savez_compressed(file, **jax.tree.map(np.asarray, arrays))
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _check_shapes(record: Record) -> None:
    batch, slots = record.status.shape, record.binned.counts.shape[-1]
    tables = record.binned.edges, *record.curve
    lengths = slots + 1, slots + 3, slots + 2, slots + 2
    if any(leaf.shape[: len(batch)] != batch for leaf in jax.tree.leaves(record)) or any(
        table.shape != (*batch, length) for table, length in zip(tables, lengths, strict=True)
    ):
        raise ValueError("its arrays do not match")


def _contents(archive: Any, header: dict[str, Any]) -> tuple[Record, Labels]:
    groups = {
        group: kind(*(archive[f"{group}.{field}"] for field in kind._fields))
        for group, kind in GROUPS.items()
    }
    record = Record(**groups, status=archive["status"])
    _check_shapes(record)
    labels = (_hashable(header[field]) for field in Labels._fields[1:])
    return record, Labels(Smoothing(**header["smoothing"]), *labels)


def read(path: str | os.PathLike[str]) -> tuple[Record, Labels]:
    """The contents of a file of this version or an earlier one."""
    damage = (ValueError, KeyError, TypeError, IndexError, EOFError, OSError, RuntimeError)
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["format"] != FORMAT:
                    raise ValueError("its header names another format")
                if header["version"] <= VERSION:
                    return _contents(archive, header)
        except (*damage, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is not a saved htf_jax density, or it is truncated or damaged: {error}."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this release's {VERSION}. "
        "Upgrade htf-jax to open it."
    )
