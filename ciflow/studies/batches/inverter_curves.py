"""Inverters' curves in the lanes: outputs go into the schedules, and slopes on the diagonal."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import LANES
from ciflow.inverters.at_buses import PAST_PEAK_PU, BusInverters, beyond_stated
from ciflow.inverters.laws import RUNNING
from ciflow.inverters.response import as_int64, next_anchor
from ciflow.studies.batches.lane_lu import refactorise, substitute
from ciflow.studies.batches.lanes import TO_FACTORISE, Lanes, complex_at, magnitude_at
from ciflow.studies.rows.description import P, Q

# A slope that has changed by less than this share is not worth new factors.
_SAME_SLOPE = 0.01
# Within this many radians of the start, no unit has passed a peak of its voltage.
_SMALL_TURN = 0.05


class InverterLanes(NamedTuple):
    units: BusInverters
    position: Annotated[Ints, "inverter"]  # The position of its bus.
    uncontrolled: Annotated[Complexes, "inverter lane"]
    added: Annotated[Complexes, "inverter lane"]  # To the schedule, at the present voltage.
    tangent_vm: Annotated[Floats, "inverter lane"]  # The voltage at which the slope is taken.
    slope: Annotated[Complexes, "inverter lane"]  # As the lane's Jacobian has it.


def inverter_lanes(units: BusInverters, position: Ints) -> InverterLanes:
    shape = len(units.bus), LANES
    return InverterLanes(
        units=units,
        position=position[units.bus],
        uncontrolled=np.empty(shape, np.complex128),
        added=np.empty(shape, np.complex128),
        tangent_vm=np.empty(shape),
        slope=np.empty(shape, np.complex128),
    )


@kernel
def begin(inverters: InverterLanes, lanes: Lanes, uncontrolled: Complexes, rows: Ints) -> None:
    """The shared factors have no slopes."""
    for k, i in enumerate(inverters.position):
        for lane in range(LANES):
            inverters.uncontrolled[k, lane] = uncontrolled[rows[lane], k]
            inverters.added[k, lane] = 0j
            inverters.tangent_vm[k, lane] = magnitude_at(lanes, i, lane)
            inverters.slope[k, lane] = 0j
            lanes.inverter_slope[i, P, lane] = lanes.inverter_slope[i, Q, lane] = 0.0


@kernel
def update_outputs(inverters: InverterLanes, lanes: Lanes) -> None:
    """Before the mismatches are found, so that they are those of the true outputs."""
    for k, i in enumerate(inverters.position):
        for lane in range(LANES):
            vm = magnitude_at(lanes, i, lane)
            added = beyond_stated(inverters.units, k, inverters.uncontrolled[k, lane], vm, 0j, 1.0)[
                0
            ]
            change, inverters.added[k, lane] = added - inverters.added[k, lane], added
            lanes.schedule[P, i, lane] += change.real
            lanes.schedule[Q, i, lane] += change.imag


@kernel
def linearise(inverters: InverterLanes, lanes: Lanes) -> None:
    """Before a step, replace each curve S(|V|) by S(v) + S'(v) (|V| - v), with v = tangent_vm."""
    for k, i in enumerate(inverters.position):
        for lane in range(LANES):
            uncontrolled, vm = inverters.uncontrolled[k, lane], magnitude_at(lanes, i, lane)
            laws, last = inverters.units.laws, inverters.tangent_vm[k, lane]
            tangent_vm = next_anchor(laws, k, uncontrolled, as_int64(RUNNING), last, vm)
            inverters.tangent_vm[k, lane] = tangent_vm
            added, slope = beyond_stated(inverters.units, k, uncontrolled, tangent_vm, 0j, 1.0)
            off_curve = added + slope * (vm - tangent_vm) - inverters.added[k, lane]
            lanes.step[i, P, lane] += off_curve.real
            lanes.step[i, Q, lane] += off_curve.imag
            change = slope * vm - inverters.slope[k, lane]
            if abs(change) > _SAME_SLOPE * abs(slope):
                inverters.slope[k, lane] += change
                lanes.inverter_slope[i, P, lane] -= change.real
                lanes.inverter_slope[i, Q, lane] -= change.imag
                lanes.flags[i] |= TO_FACTORISE


@kernel
def has_turned_far(inverters: InverterLanes, lanes: Lanes, start: Complexes) -> bool:
    """Whether the angle of a unit with a volt-watt curve has."""
    is_far = False
    for k, i in enumerate(inverters.position):
        for lane in range(LANES if inverters.units.laws.give_curve[k] >= 0 else 0):
            turn = complex_at(lanes.voltage, i, lane) * start[i].conjugate()
            is_far |= abs(turn.imag) > _SMALL_TURN * turn.real
    return is_far


@kernel
def reject_past_peak(inverters: InverterLanes, lanes: Lanes, rows: Ints, solved: Bools) -> None:
    """Leave those rows to a single solve. The lanes' factors are then without the slopes."""
    has_curve = inverters.units.laws.give_curve >= 0
    lanes.step.fill(0.0)
    for k, i in enumerate(inverters.position):
        lanes.flags[i] |= TO_FACTORISE
        for lane in range(LANES):
            output = inverters.uncontrolled[k, lane] + inverters.added[k, lane]
            lanes.step[i, P, lane] += max(output.real, 0.0) * has_curve[k]
            lanes.inverter_slope[i, P, lane] = lanes.inverter_slope[i, Q, lane] = 0.0
    refactorise(lanes)
    substitute(lanes, lanes.step)
    for k, i in enumerate(inverters.position):
        for lane in range(LANES):
            gives = (
                has_curve[k]
                and (inverters.uncontrolled[k, lane] + inverters.added[k, lane]).real > 0
            )
            solved[rows[lane]] &= not (gives and lanes.step[i, 1, lane] < PAST_PEAK_PU)
