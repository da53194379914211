"""Saved files: NumPy `.npz` archives of plain arrays with a JSON header, laid out by a schema."""

import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import NamedTuple, get_args, get_type_hints

import numpy as np
from jaxtyping import PyTree
from numpy.lib import format as npy

from htf_jax._arrays import Tree, is_readable

DAMAGE = (ValueError, KeyError, TypeError, IndexError, EOFError, OSError, RuntimeError)
MOST_COMPRESSION = 1100  # deflate can do no better, so a member that claims more is damaged

File = str | os.PathLike[str]


class Entry(NamedTuple):
    """One array of a file."""

    field: str  # where the record holds it
    kind: str  # NumPy's letter for its type
    # Its axes after the batch's: a length, or what it adds to a length that has a name.
    shape: tuple[int | tuple[str, int], ...] = ()
    optional: bool = False


Schema = Mapping[str, Entry]


def _plain(name: Hashable) -> object:
    """A column's name as JSON holds it."""
    return name.item() if isinstance(name, np.number) else str(name)


def _hashable(item: PyTree) -> PyTree:
    return tuple(map(_hashable, item)) if isinstance(item, list) else item


def _field(record: PyTree, path: str) -> PyTree:
    """The field at a dotted path; None if it, or what would hold it, is."""
    return reduce(lambda part, name: part and getattr(part, name), path.split("."), record)


def write(path: File, header: Mapping[str, object], record: PyTree, schema: Schema) -> None:
    """Writes beside `path` and then renames, so that a reader never sees half a file."""
    if not is_readable(record):
        raise ValueError("Only a concrete density can be saved: call save outside jit and vmap.")
    fields = {name: _field(record, entry.field) for name, entry in schema.items()}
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


class Archive:
    """An open file. Lists in its header are read as tuples."""

    def __init__(self, members: zipfile.ZipFile) -> None:
        self._members = members
        self.header = {
            k: _hashable(x) for k, x in dict(json.loads(str(self._read("header")))).items()
        }

    def _read(self, name: str) -> np.ndarray:
        """One array, refused before memory is taken if it claims more than the file can hold."""
        with self._members.open(info := self._members.getinfo(f"{name}.npy")) as file:
            first = npy.read_magic(file) == (1, 0)
            read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, _, dtype = read(file)
            if math.prod(shape) * dtype.itemsize > MOST_COMPRESSION * info.compress_size:
                raise ValueError(f"{name} claims an impossible shape")
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)

    def arrays(self, schema: Schema) -> dict[str, np.ndarray]:
        """Those of the schema's arrays that it holds."""
        held = self._members.namelist()
        return {name: self._read(name) for name in schema if f"{name}.npy" in held}


@contextmanager
def opened(path: File) -> Iterator[Archive]:
    """The archive. Whatever goes wrong while it is read becomes one clear error."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                yield Archive(members)
        except (*DAMAGE, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is not a saved htf_jax density, or it is truncated or damaged: {error}."
            ) from error


def assembled(kind: type[Tree], arrays: Mapping[str, np.ndarray], schema: Schema) -> Tree:
    """The record of nested named tuples, once its arrays are seen to fit the schema."""
    fields, lengths, batch = {}, dict[str, int](), arrays["status"].shape
    for name, (field, letter, axes, optional) in schema.items():
        array = fields[field] = arrays.get(name) if optional else np.asarray(arrays[name])
        if array is None:
            continue
        shape = [
            axis if isinstance(axis, int) else lengths.setdefault(axis[0], size - axis[1]) + axis[1]
            for axis, size in zip(axes, array.shape[len(batch) :], strict=True)
        ]
        if array.dtype.kind != letter or array.shape != (*batch, *shape):
            raise ValueError(f"{name} does not match its other arrays")

    def part(path: str, hint: PyTree) -> PyTree:
        if path in fields:
            return fields[path]
        hint = (get_args(hint) or (hint,))[0]  # an optional one's first member
        members = [part(f"{path}.{k}".lstrip("."), x) for k, x in get_type_hints(hint).items()]
        return None if members[0] is None else hint._make(members)

    return part("", kind)
