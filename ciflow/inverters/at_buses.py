"""The inverters of a balanced grid. Each stands in for a demand, and sees its own bus's voltage."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Index, Ints
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.ref import ref
from ciflow.inverters.laws import RUNNING, Laws, laws_of
from ciflow.inverters.response import as_int64, next_anchor, outputs, respond

# A unit's voltage rises with its output, peaks, and falls. Past the peak, a volt-watt curve can be
# met again at many times the output, which the unit never reaches. This dV / d ln P is suspect.
PAST_PEAK_PU = -1e-3


class BusInverters(NamedTuple):
    laws: Laws
    demand: Annotated[Ints, "inverter"]
    bus: Annotated[Ints, "inverter"]
    # pandapower gives all that a bus takes and gives the ZIP shares of its loads.
    zip_share: Annotated[Complexes, "inverter 2"]

    def outputs(self, stated: Complexes, voltage: Complexes) -> Complexes:
        """[row, unit], from the buses' voltages. A unit without one gives nothing."""
        require_shape("the stated powers", stated, (len(voltage), len(self.bus)))
        vm = np.abs(voltage.take(self.bus, axis=1))
        given = outputs(
            ref(self.laws), np.ascontiguousarray(stated), vm, np.full(vm.shape, RUNNING)
        )
        return np.where(np.isnan(vm), 0, given)

    def in_demands(self, taken: Complexes, voltage: Complexes) -> Complexes:
        """What the demands take, [row, demand], with these units on their curves."""
        power = taken.copy()
        power[:, self.demand] = 0.0 - self.outputs(0.0 - taken[:, self.demand], voltage)
        return power


def no_inverters() -> BusInverters:
    none = np.empty(0, np.int64)
    return BusInverters(
        laws=laws_of([]), demand=none, bus=none, zip_share=np.empty((0, 2), np.complex128)
    )


@inlined
def _each_times(a: complex, b: complex) -> complex:
    return complex(a.real * b.real, a.imag * b.imag)


@inlined
def beyond_stated(
    units: BusInverters, k: Index, stated: complex, v: float, more: complex, dv: float
) -> tuple[complex, complex]:
    """What unit k adds to its bus's schedule, and the derivative of that, as in `respond`."""
    output, slope = respond(units.laws, as_int64(k), stated, v, as_int64(RUNNING), more, dv)
    current, impedance = units.zip_share[k, 0], units.zip_share[k, 1]
    factor = 1 + 1j + current * (v - 1) + impedance * (v * v - 1)
    change = _each_times(output - stated, (current + impedance * (2 * v)) * dv)
    return _each_times(output - stated, factor), _each_times(slope - more, factor) + change


@kernel
def fill_additions(
    units: BusInverters,
    stated: Complexes,
    vm: Floats,
    more: complex,
    dv: float,
    added: Complexes,
    slope: Complexes,
) -> None:
    if not len(units.bus) == len(stated) == len(vm) == len(added) == len(slope):
        raise TypeError("the arrays are not of these inverters")
    for k in range(len(units.bus)):
        added[k], slope[k] = beyond_stated(units, k, stated[k], vm[k], more, dv)


@kernel
def next_anchors(units: BusInverters, stated: Complexes, old: Floats, new: Floats) -> Floats:
    if not len(units.bus) == len(stated) == len(old) == len(new):
        raise TypeError("the arrays are not of these inverters")
    anchors = np.empty(len(old))
    for k in range(len(old)):
        anchors[k] = next_anchor(units.laws, k, stated[k], as_int64(RUNNING), old[k], new[k])
    return anchors
