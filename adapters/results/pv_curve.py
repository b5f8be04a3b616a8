"""A PV curve in the source's own buses."""

from dataclasses import dataclass

from ciflow.compiled.arrays import Array, Complexes, Floats


@dataclass(frozen=True, eq=False)
class PVCurve:
    """The solutions on the way to voltage collapse.

    Attributes:
        scale: the loading of each point; 1 is the source as it is.
        voltage: complex pu, [point, bus].
        weakest_buses: ids of the buses whose voltage gives way at the nose, the fastest first.
    """

    scale: Floats
    voltage: Complexes
    weakest_buses: Array

    @property
    def max_scale(self) -> float:
        """The loading at the nose."""
        return float(self.scale.max())
