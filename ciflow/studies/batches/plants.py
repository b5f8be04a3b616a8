"""Remote regulation in the lanes, without a border.

A group's Q grows by a large gain times what its voltage will still lack after the step. That adds
one entry to the row of each unit's bus, and needs no pivot of its own. Each step leaves of the
lack a share of 1 / (1 + gain dV/dQ), so it ends at the very set-point: the method of multipliers.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.border.q_limit_rules import MARGIN_PU
from ciflow.border.q_limit_state import QLimitState
from ciflow.border.spreading import spread
from ciflow.compiled.arrays import Floats, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES
from ciflow.controls.remote_voltage import Regulation, side_of
from ciflow.solving.dispatch import Dispatch
from ciflow.studies.batches.lanes import STALE, Lanes, magnitude_at
from ciflow.studies.rows.description import Q

# In pu of Q for a pu of voltage. More would cost the lanes' single-precision factors their use.
GAIN = 3e5
_IDLE = 2  # The side of a group that has nothing to move.
_SPARE_RELEASES = 20
_FAR_PAST = 0.25  # Of a group's range.


class Plants(NamedTuple):
    """The units are in the order of their groups. Without remote regulation there are none."""

    regulation: Regulation
    at: Annotated[Ints, "unit"]  # The position of its bus.
    target: Annotated[Ints, "group"]  # That of the bus which the group holds.
    per_allowed: float
    limits: Annotated[Floats, "lane unit 2"]
    ends: Annotated[Floats, "lane group 2"]  # Of the total.
    total: Annotated[Floats, "lane group"]
    side: Annotated[Ints, "lane group"]  # +1 or -1 at a limit.
    output: Annotated[Floats, "lane unit"]
    releases: Annotated[Ints, "lane"]
    new_output: Annotated[Floats, "unit"]
    new_slope: Annotated[Floats, "unit"]


def plants_for(regulation: Regulation, position: Ints, tolerance: float) -> Plants:
    units, groups = len(regulation.gens), len(regulation.vm_pu)
    return Plants(
        regulation=regulation,
        at=position[regulation.unit_bus],
        target=position[regulation.bus],
        per_allowed=1 / tolerance,
        limits=np.empty((LANES, units, 2)),
        ends=np.empty((LANES, groups, 2)),
        total=np.empty((LANES, groups)),
        side=np.empty((LANES, groups), np.int64),
        output=np.empty((LANES, units)),
        releases=np.empty(LANES, np.int64),
        new_output=np.empty(units),
        new_slope=np.empty(units),
    )


def shared_pulls(regulation: Regulation) -> Floats:
    """Each unit's entry in the shared Jacobian."""
    of_group = GAIN * regulation.vm_pu * (regulation.side == 0)
    pulls: Floats = regulation.slope * of_group.repeat(np.diff(regulation.ptr))
    return pulls


@kernel
def _give(plants: Plants, lanes: Lanes, lane: int, group: int, total: float) -> None:
    """Put this total into the schedules, or the limit that it passes."""
    given, side = plants.regulation, plants.side[lane, group]
    low, high = plants.ends[lane, group, 0], plants.ends[lane, group, 1]
    if side == 0:
        side = plants.side[lane, group] = 1 if total > high else -1 if total < low else 0
    total = plants.total[lane, group] = total if side == 0 else high if side > 0 else low
    first, stop, output = given.ptr[group], given.ptr[group + 1], plants.new_output
    spread(first, stop, given.share, plants.limits[lane], total, output, plants.new_slope)
    for unit in range(first, stop):
        i = plants.at[unit]
        lanes.data[Q, i, lane] += output[unit] - plants.output[lane, unit]
        plants.output[lane, unit] = output[unit]
        pull = GAIN * given.vm_pu[group] * plants.new_slope[unit] * (side == 0)
        if abs(pull - lanes.pull[unit, lane]) > 1e-9 * GAIN:
            lanes.pull[unit, lane] = pull
            lanes.marks[i] |= STALE


@kernel
def begin_plants(plants: Plants, lanes: Lanes, w: QLimitState, island: Ints, lane: int) -> bool:
    """False if a unit is cut off from the bus that it holds, and so would hold its own."""
    given, is_usable = plants.regulation, True
    plants.releases[lane] = 0
    for group in range(len(given.vm_pu)):
        low = high = 0.0
        for unit in range(given.ptr[group], given.ptr[group + 1]):
            is_live = w.live[given.gens[unit]]
            is_usable &= not is_live or island[given.unit_bus[unit]] == island[given.bus[group]]
            for end in range(2):
                plants.limits[lane, unit, end] = given.limits[unit, end] if is_live else 0.0
            low, high = low + plants.limits[lane, unit, 0], high + plants.limits[lane, unit, 1]
            plants.output[lane, unit], lanes.pull[unit, lane] = 0.0, lanes.grid.pull[unit]
        plants.ends[lane, group, 0], plants.ends[lane, group, 1] = low, high
        plants.side[lane, group] = given.side[group] if high > low else _IDLE
        _give(plants, lanes, lane, group, given.total[group])
    return is_usable


@kernel
def add_plant_errors(plants: Plants, lanes: Lanes, errors: Floats) -> None:
    for group, i in enumerate(plants.target):
        for lane in range(LANES):
            lack = abs(plants.regulation.vm_pu[group] - magnitude_at(lanes, i, lane))
            if plants.side[lane, group] == 0 and lack * plants.per_allowed > errors[lane]:
                errors[lane] = lack * plants.per_allowed


@kernel
def add_pulls(plants: Plants, lanes: Lanes) -> None:
    """To the mismatches, before they are solved for."""
    given = plants.regulation
    for group, i in enumerate(plants.target):
        for lane in range(LANES):
            lack = 1 - magnitude_at(lanes, i, lane) / given.vm_pu[group]
            for unit in range(given.ptr[group], given.ptr[group + 1]):
                lanes.step[plants.at[unit], 1, lane] += lanes.pull[unit, lane] * lack


@inlined
def _next_total(plants: Plants, lanes: Lanes, lane: int, group: int) -> float:
    wanted, i = plants.regulation.vm_pu[group], plants.target[group]
    lack = wanted - magnitude_at(lanes, i, lane) - wanted * lanes.step[i, 1, lane]
    return float(plants.total[lane, group] + GAIN * lack)


@kernel
def _far_past_a_limit(plants: Plants, lanes: Lanes, lane: int) -> int:
    """The group that the step takes furthest so, or -1."""
    worst, furthest = -1, _FAR_PAST
    for group in range(len(plants.target)):
        total = _next_total(plants, lanes, lane, group)
        low, high = plants.ends[lane, group, 0], plants.ends[lane, group, 1]
        past = max(total - high, low - total) / (high - low)
        if plants.side[lane, group] == 0 and past > furthest:
            worst, furthest = group, past
    return worst


@kernel
def move_plants(plants: Plants, lanes: Lanes) -> None:
    """By the step that is about to be taken.

    If that takes a group far past a limit, the others' parts of it are wrong too. Then only that
    group moves, to its limit, and the lane sits this step out.
    """
    for lane in range(LANES if len(plants.target) else 0):
        worst = _far_past_a_limit(plants, lanes, lane)
        for group in range(len(plants.target)):
            if plants.side[lane, group] == 0 and (worst < 0 or worst == group):
                _give(plants, lanes, lane, group, _next_total(plants, lanes, lane, group))
        for i in range(len(lanes.step) if worst >= 0 else 0):
            lanes.step[i, 0, lane] = lanes.step[i, 1, lane] = 0.0


@kernel
def release_plants(plants: Plants, lanes: Lanes, lane: int) -> int:
    """Free those at a limit whose voltage is past its set-point. Returns how many, or -1."""
    count = 0
    for group, i in enumerate(plants.target):
        side = plants.side[lane, group]
        past = side * (magnitude_at(lanes, i, lane) - plants.regulation.vm_pu[group])
        if side != _IDLE and past > MARGIN_PU:
            plants.side[lane, group], count = 0, count + 1
            _give(plants, lanes, lane, group, plants.total[lane, group])
    plants.releases[lane] += count
    return count if plants.releases[lane] <= _SPARE_RELEASES + len(plants.target) else -1


@kernel
def deliver_plants(plants: Plants, lane: int, out: Dispatch, row: int) -> None:
    for unit, gen in enumerate(plants.regulation.gens):
        output, limits = plants.output[lane, unit], plants.limits[lane, unit]
        out.power[row, gen] += complex(0.0, output)
        out.at_limit[row, gen] = side_of(output, limits[0], limits[1])
