"""The Gauss-Seidel method, with PV buses and an acceleration factor."""

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Indices
from ciflow.compiled.jit import kernel
from ciflow.formulations.mismatch import extra_load, squared
from ciflow.formulations.state import Point
from ciflow.grid.elements import PV


class GaussSeidel:
    """A step is one sweep over the buses in the source's order."""

    def __init__(self, point: Point, acceleration: float) -> None:
        self._point, self._acceleration = point, acceleration

    def is_met(self, tolerance: float) -> bool:
        return True

    def step(self) -> bool:
        point = self._point
        indptr, indices, _ = point.pattern
        _sweep(
            indptr=indptr,
            indices=indices,
            admittance=point.admittance,
            kind=point.kind,
            v_set=point.v_set,
            scheduled=point.scheduled,
            zip_load=point.zip_load,
            voltage=point.voltage,
            acceleration=self._acceleration,
        )
        return True


@kernel
def _sweep(
    indptr: Indices,
    indices: Indices,
    admittance: Complexes,
    kind: Array,
    v_set: Floats,
    scheduled: Complexes,
    zip_load: Complexes,
    voltage: Complexes,
    acceleration: float,
) -> None:
    for i in range(len(voltage)):
        if kind[i] > PV:
            continue
        current = 0j
        for p in range(indptr[i], indptr[i + 1]):
            current += admittance[p] * voltage[indices[p]]
        v, power, own = voltage[i], scheduled[i], admittance[indptr[i]]
        if len(zip_load):
            power -= extra_load(zip_load, i, v)
        if kind[i] == PV:
            power = complex(power.real, (v * current.conjugate()).imag)
        wanted = power.conjugate() * v * (1.0 / squared(v))
        v += (wanted - current) * own.conjugate() * (acceleration / squared(own))
        # The next bus already sees a PV bus back at its set-point.
        voltage[i] = v * (v_set[i] / np.sqrt(squared(v))) if kind[i] == PV else v
