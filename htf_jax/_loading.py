"""`load`: opens a saved density of either kind."""

import os

from htf_jax._density import storage
from htf_jax._density.archive import opened
from htf_jax._density.density import Density
from htf_jax._joint import storage as joint_storage
from htf_jax._joint.density import JointDensity

NEWEST = {module.FORMAT: module.VERSION for module in (storage, joint_storage)}


def load(path: str | os.PathLike[str]) -> Density | JointDensity:
    """Reads what `Density.save` or `JointDensity.save` wrote.

    Raises:
        ValueError: If the file is damaged, foreign, or from a newer release.
    """
    with opened(path) as file:
        kind, version = file.header["format"], file.header["version"]
        if kind not in NEWEST:
            raise ValueError("its header names another format")
        if version <= NEWEST[kind]:
            joint = kind == joint_storage.FORMAT
            return (
                JointDensity(*joint_storage.read(file)) if joint else Density(*storage.read(file))
            )
    raise ValueError(
        f"{path} has format version {version}, newer than this release's {NEWEST[kind]}. "
        "Upgrade htf-jax to open it."
    )
