"""Reads and writes the file format: a NumPy `.npz` archive of plain arrays, with a JSON header."""

import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Hashable
from functools import reduce
from pathlib import Path
from typing import cast, get_args, get_type_hints

import numpy as np
from numpy.lib import format as npy

from htf_jax._arrays import is_readable
from htf_jax._density.record import Labels, Record, Smoothing
from htf_jax._density.schema import ARRAYS, FORMAT, SMOOTHING, VERSION, from_version_1

DAMAGE = (ValueError, KeyError, TypeError, IndexError, EOFError, OSError, RuntimeError)
MOST_COMPRESSION = 1100  # deflate can do no better, so a member that claims more is damaged


def _plain(name: Hashable) -> object:
    """A column's name as JSON holds it."""
    return name.item() if isinstance(name, np.number) else str(name)


def _hashable(name: object) -> Hashable:
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def _field(record: Record, path: str) -> object:
    """The field at a dotted path; None if it, or what would hold it, is."""
    return reduce(
        lambda part, name: part and getattr(part, name), path.split("."), cast(object, record)
    )


def write(path: str | os.PathLike[str], record: Record, labels: Labels) -> None:
    """Writes beside `path` and then renames, so that a reader never sees half a file."""
    if not is_readable(record):
        raise ValueError("Only a concrete density can be saved: call save outside jit and vmap.")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "smoothing": {key: getattr(labels.smoothing, field) for key, field in SMOOTHING.items()},
        "precision": labels.smoothing.precision,
        "bounded": np.isfinite(record.domain.support).reshape(-1, 2).all(0).tolist(),
        "time": labels.time,
        "names": labels.names,
        "skipped": labels.skipped,
        "missing_labels": labels.missing_labels,
    }
    fields = {name: _field(record, entry.field) for name, entry in ARRAYS.items()}
    arrays = {name: np.asarray(field) for name, field in fields.items() if field is not None}
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            np.savez_compressed(file, header=json.dumps(header, default=_plain), **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One array, refused before memory is taken if it claims more than the archive can hold."""
    with archive.open(info := archive.getinfo(f"{name}.npy")) as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        if math.prod(shape) * dtype.itemsize > MOST_COMPRESSION * info.compress_size:
            raise ValueError(f"{name} claims an impossible shape")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _record(archive: zipfile.ZipFile, version: int) -> Record:
    held = (name for name in ARRAYS if f"{name}.npy" in archive.namelist())
    arrays = {name: _member(archive, name) for name in held}
    arrays = from_version_1(arrays) if version == 1 else arrays
    fields, lengths, batch = {}, dict[str, int](), arrays["status"].shape
    for name, (field, kind, axes, optional) in ARRAYS.items():
        array = fields[field] = arrays.get(name) if optional else np.asarray(arrays[name])
        if array is None:
            continue
        shape = [
            axis if isinstance(axis, int) else lengths.setdefault(axis[0], size - axis[1]) + axis[1]
            for axis, size in zip(axes, array.shape[len(batch) :], strict=True)
        ]
        if array.dtype.kind != kind or array.shape != (*batch, *shape):
            raise ValueError(f"{name} does not match its other arrays")

    def part(name: str, kind: type[Record]) -> object:
        if name in fields:
            return fields[name]
        kind = (get_args(kind) or (kind,))[0]  # an optional one's first member
        members = [fields[f"{name}.{field}"] for field in kind._fields]
        return None if members[0] is None else kind._make(members)

    return Record._make(part(*hint) for hint in get_type_hints(Record).items())


def read(path: str | os.PathLike[str]) -> tuple[Record, Labels]:
    """The contents of a file of this version or an earlier one."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(str(_member(archive, "header")))
                if header["format"] != FORMAT:
                    raise ValueError("its header names another format")
                if header["version"] <= VERSION:
                    given = {field: header["smoothing"][key] for key, field in SMOOTHING.items()}
                    labels = (_hashable(header[key]) for key in ("time", "names", "skipped"))
                    return _record(archive, header["version"]), Labels._make(
                        [
                            Smoothing(**given, precision=header.get("precision", "float64")),
                            *labels,
                            header.get("missing_labels", 0),
                        ]
                    )
        except (*DAMAGE, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is not a saved htf_jax density, or it is truncated or damaged: {error}."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this release's {VERSION}. "
        "Upgrade htf-jax to open it."
    )
