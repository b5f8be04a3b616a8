"""Remote voltage regulation in the lanes, by the method of multipliers instead of a border.

A group is the units that regulate one bus. With |V| that bus's voltage, each step sets their

    Q ← Q + GAIN (v_set - |V| - v_set Δ|V|/|V|).

The last term is one entry in the Jacobian's row of each unit's bus, and needs no pivot of its own.
Each step multiplies the voltage's error by 1 / (1 + GAIN d|V|/dQ), so it ends at the set-point.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.border.q_limit_rules import VM_TOLERANCE_PU
from ciflow.border.spreading import spread
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES
from ciflow.controls.remote_voltage import Regulation, side_of
from ciflow.solving.dispatch import Dispatch
from ciflow.studies.batches.lanes import TO_FACTORISE, Lanes, magnitude_at
from ciflow.studies.rows.description import Q

# In pu of Q for a pu of voltage. More would cost the lanes' single-precision factors their use.
GAIN = 3e5
_IDLE = 2  # The side of a group that has nothing to move.
_SPARE_RELEASES = 20  # Beyond one for each group; a lane that needs more is cycling.
_LARGE_OVERSHOOT = 0.25  # Of a group's range.


class RemoteLanes(NamedTuple):
    """The units are in the order of their groups. Without remote regulation there are none."""

    regulation: Regulation
    unit_position: Annotated[Ints, "unit"]  # The position of its bus.
    regulated: Annotated[Ints, "group"]  # That of the bus which the group holds.
    per_tolerance: float
    limits: Annotated[Floats, "lane unit 2"]
    total_limits: Annotated[Floats, "lane group 2"]
    total: Annotated[Floats, "lane group"]
    side: Annotated[Ints, "lane group"]  # +1 or -1 at a limit.
    output: Annotated[Floats, "lane unit"]
    releases: Annotated[Ints, "lane"]
    new_output: Annotated[Floats, "unit"]
    new_slope: Annotated[Floats, "unit"]


def remote_lanes(regulation: Regulation, position: Ints, tolerance: float) -> RemoteLanes:
    units, groups = len(regulation.gens), len(regulation.vm_pu)
    return RemoteLanes(
        regulation=regulation,
        unit_position=position[regulation.unit_bus],
        regulated=position[regulation.bus],
        per_tolerance=1 / tolerance,
        limits=np.empty((LANES, units, 2)),
        total_limits=np.empty((LANES, groups, 2)),
        total=np.empty((LANES, groups)),
        side=np.empty((LANES, groups), np.int64),
        output=np.empty((LANES, units)),
        releases=np.empty(LANES, np.int64),
        new_output=np.empty(units),
        new_slope=np.empty(units),
    )


def shared_entries(regulation: Regulation) -> Floats:
    """Each unit's entry in the shared Jacobian."""
    of_group = GAIN * regulation.vm_pu * (regulation.side == 0)
    entries: Floats = regulation.slope * of_group.repeat(np.diff(regulation.ptr))
    return entries


@kernel
def _set_total(remote: RemoteLanes, lanes: Lanes, lane: int, group: int, total: float) -> None:
    """Put this total into the schedules, or the limit that it passes."""
    regulation, side = remote.regulation, remote.side[lane, group]
    low, high = remote.total_limits[lane, group, 0], remote.total_limits[lane, group, 1]
    if side == 0:
        side = remote.side[lane, group] = 1 if total > high else -1 if total < low else 0
    total = remote.total[lane, group] = total if side == 0 else high if side > 0 else low
    first, stop, output = regulation.ptr[group], regulation.ptr[group + 1], remote.new_output
    spread(first, stop, regulation.share, remote.limits[lane], total, output, remote.new_slope)
    for unit in range(first, stop):
        i = remote.unit_position[unit]
        lanes.schedule[Q, i, lane] += output[unit] - remote.output[lane, unit]
        remote.output[lane, unit] = output[unit]
        entry = GAIN * regulation.vm_pu[group] * remote.new_slope[unit] * (side == 0)
        if abs(entry - lanes.remote_entry[unit, lane]) > 1e-9 * GAIN:
            lanes.remote_entry[unit, lane] = entry
            lanes.flags[i] |= TO_FACTORISE


@kernel
def begin(remote: RemoteLanes, lanes: Lanes, live: Bools, island: Ints, lane: int) -> bool:
    """False if a unit is cut off from the bus that it holds, and so would hold its own."""
    regulation, is_usable = remote.regulation, True
    remote.releases[lane] = 0
    for group in range(len(regulation.vm_pu)):
        low = high = 0.0
        for unit in range(regulation.ptr[group], regulation.ptr[group + 1]):
            is_live, bus = live[regulation.gens[unit]], regulation.unit_bus[unit]
            is_usable &= not is_live or island[bus] == island[regulation.bus[group]]
            for end in range(2):
                remote.limits[lane, unit, end] = regulation.limits[unit, end] if is_live else 0.0
            low, high = low + remote.limits[lane, unit, 0], high + remote.limits[lane, unit, 1]
            remote.output[lane, unit] = 0.0
            lanes.remote_entry[unit, lane] = lanes.shared.remote_entry[unit]
        remote.total_limits[lane, group, 0], remote.total_limits[lane, group, 1] = low, high
        remote.side[lane, group] = regulation.side[group] if high > low else _IDLE
        _set_total(remote, lanes, lane, group, regulation.total[group])
    return is_usable


@kernel
def add_errors(remote: RemoteLanes, lanes: Lanes, errors: Floats) -> None:
    for group, i in enumerate(remote.regulated):
        for lane in range(LANES):
            error = abs(remote.regulation.vm_pu[group] - magnitude_at(lanes, i, lane))
            if remote.side[lane, group] == 0 and error * remote.per_tolerance > errors[lane]:
                errors[lane] = error * remote.per_tolerance


@kernel
def add_to_mismatch(remote: RemoteLanes, lanes: Lanes) -> None:
    """Add each unit's part of GAIN (v_set - |V|) to its bus's ΔQ, before the step is solved."""
    regulation = remote.regulation
    for group, regulated in enumerate(remote.regulated):
        for lane in range(LANES):
            error = 1 - magnitude_at(lanes, regulated, lane) / regulation.vm_pu[group]
            for unit in range(regulation.ptr[group], regulation.ptr[group + 1]):
                i = remote.unit_position[unit]
                lanes.step[i, Q, lane] += lanes.remote_entry[unit, lane] * error


@inlined
def _next_total(remote: RemoteLanes, lanes: Lanes, lane: int, group: int) -> float:
    set_point, i = remote.regulation.vm_pu[group], remote.regulated[group]
    error = set_point - magnitude_at(lanes, i, lane) - set_point * lanes.step[i, 1, lane]
    return float(remote.total[lane, group] + GAIN * error)


@kernel
def _worst_overshoot(remote: RemoteLanes, lanes: Lanes, lane: int) -> int:
    """The group that the step takes furthest past a limit, if that is far; else -1."""
    worst, furthest = -1, _LARGE_OVERSHOOT
    for group in range(len(remote.regulated)):
        total = _next_total(remote, lanes, lane, group)
        low, high = remote.total_limits[lane, group, 0], remote.total_limits[lane, group, 1]
        overshoot = max(total - high, low - total) / (high - low)
        if remote.side[lane, group] == 0 and overshoot > furthest:
            worst, furthest = group, overshoot
    return worst


@kernel
def update_outputs(remote: RemoteLanes, lanes: Lanes) -> None:
    """By the step that is about to be taken.

    If that takes a group far past a limit, the others' parts of it are wrong too. Then only that
    group moves, to its limit, and the lane takes no step.
    """
    for lane in range(LANES if len(remote.regulated) else 0):
        worst = _worst_overshoot(remote, lanes, lane)
        for group in range(len(remote.regulated)):
            if remote.side[lane, group] == 0 and (worst < 0 or worst == group):
                _set_total(remote, lanes, lane, group, _next_total(remote, lanes, lane, group))
        for i in range(len(lanes.step) if worst >= 0 else 0):
            lanes.step[i, 0, lane] = lanes.step[i, 1, lane] = 0.0


@kernel
def release(remote: RemoteLanes, lanes: Lanes, lane: int) -> int:
    """Release the groups whose voltage is past its set-point. Returns how many; -1 if cycling."""
    count = 0
    for group, i in enumerate(remote.regulated):
        side = remote.side[lane, group]
        overshoot = side * (magnitude_at(lanes, i, lane) - remote.regulation.vm_pu[group])
        if side != _IDLE and overshoot > VM_TOLERANCE_PU:
            remote.side[lane, group], count = 0, count + 1
            _set_total(remote, lanes, lane, group, remote.total[lane, group])
    remote.releases[lane] += count
    return count if remote.releases[lane] <= _SPARE_RELEASES + len(remote.regulated) else -1


@kernel
def store_dispatch(remote: RemoteLanes, lane: int, out: Dispatch, row: int) -> None:
    for unit, gen in enumerate(remote.regulation.gens):
        output, limits = remote.output[lane, unit], remote.limits[lane, unit]
        out.power[row, gen] += complex(0.0, output)
        out.at_limit[row, gen] = side_of(output, limits[0], limits[1])
