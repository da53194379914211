"""Everything that a joint density holds: arrays with the batch axes first, and fixed labels."""

from typing import NamedTuple

from jaxtyping import Float, Int

from htf_jax._arrays import NdArray
from htf_jax._binning.binned import Domain
from htf_jax._density.record import Smoothing
from htf_jax._joint.cells import Surface
from htf_jax._joint.chart import Chart

JOINT = Smoothing(2, "joint")


class JointRecord(NamedTuple):
    """A row that failed holds a harmless stand-in, and its status."""

    x: Domain
    y: Domain
    size: Float[NdArray, "*batch"]
    effective_size: Float[NdArray, "*batch"]
    missing: Int[NdArray, "*batch"]
    status: Int[NdArray, "*batch"]
    chart: Chart
    surface: Surface
    df: Float[NdArray, "*batch"]

    @property
    def domains(self) -> tuple[Domain, Domain]:
        return self.x, self.y

    def with_domain(self, which: int, domain: Domain) -> "JointRecord":
        return self._replace(y=domain) if which else self._replace(x=domain)


class Caption(NamedTuple):
    """What is known of one variable besides its numbers."""

    name: str | None = None
    time: str | None = None


Captions = tuple[Caption, Caption]
