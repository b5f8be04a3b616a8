"""Inverters' curves in the lanes: outputs go into the schedules, and slopes on the diagonal."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import LANES
from ciflow.inverters.at_buses import BusInverters, beyond_stated
from ciflow.inverters.laws import RUNNING
from ciflow.inverters.response import as_int64, next_anchor
from ciflow.studies.batches.lanes import STALE, Lanes, magnitude_at
from ciflow.studies.rows.description import P, Q

# A slope that has changed by less than this share is not worth new factors.
_SAME_SLOPE = 0.01


class Droop(NamedTuple):
    units: BusInverters
    at: Annotated[Ints, "inverter"]  # The position of its bus.
    stated: Annotated[Complexes, "inverter lane"]
    added: Annotated[Complexes, "inverter lane"]  # To the schedule, at the present voltage.
    anchor: Annotated[Floats, "inverter lane"]  # The voltage at which the slope is taken.
    slope: Annotated[Complexes, "inverter lane"]  # As the lane's Jacobian has it.


def droop_for(units: BusInverters, position: Ints) -> Droop:
    shape = len(units.bus), LANES
    return Droop(
        units=units,
        at=position[units.bus],
        stated=np.empty(shape, np.complex128),
        added=np.empty(shape, np.complex128),
        anchor=np.empty(shape),
        slope=np.empty(shape, np.complex128),
    )


@kernel
def begin_droop(droop: Droop, lanes: Lanes, stated: Complexes, group: Ints) -> None:
    """The shared factors have no slopes."""
    for k, i in enumerate(droop.at):
        for lane in range(LANES):
            droop.stated[k, lane], droop.added[k, lane] = stated[group[lane], k], 0j
            droop.anchor[k, lane], droop.slope[k, lane] = magnitude_at(lanes, i, lane), 0j
            lanes.droop[i, P, lane] = lanes.droop[i, Q, lane] = 0.0


@kernel
def follow_curves(droop: Droop, lanes: Lanes) -> None:
    """Before the mismatches are found, so that they are those of the true outputs."""
    for k, i in enumerate(droop.at):
        for lane in range(LANES):
            vm = magnitude_at(lanes, i, lane)
            added = beyond_stated(droop.units, k, droop.stated[k, lane], vm, 0j, 1.0)[0]
            change, droop.added[k, lane] = added - droop.added[k, lane], added
            lanes.data[P, i, lane] += change.real
            lanes.data[Q, i, lane] += change.imag


@kernel
def take_slopes(droop: Droop, lanes: Lanes) -> None:
    """Before a step, put the tangent at each anchor in place of the curve."""
    for k, i in enumerate(droop.at):
        for lane in range(LANES):
            stated, vm = droop.stated[k, lane], magnitude_at(lanes, i, lane)
            anchor = droop.anchor[k, lane] = next_anchor(
                droop.units.laws, k, stated, as_int64(RUNNING), droop.anchor[k, lane], vm
            )
            added, slope = beyond_stated(droop.units, k, stated, anchor, 0j, 1.0)
            beside = added + slope * (vm - anchor) - droop.added[k, lane]
            lanes.step[i, P, lane] += beside.real
            lanes.step[i, Q, lane] += beside.imag
            change = slope * vm - droop.slope[k, lane]
            if abs(change) > _SAME_SLOPE * abs(slope):
                droop.slope[k, lane] += change
                lanes.droop[i, P, lane] -= change.real
                lanes.droop[i, Q, lane] -= change.imag
                lanes.marks[i] |= STALE
