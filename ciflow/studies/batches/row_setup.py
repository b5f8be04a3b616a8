"""Putting each row's values and outage into its lane, and into the lane's QLimitState."""

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from ciflow.border.q_limit_rules import begin, rotation_to
from ciflow.border.q_limit_state import QLimitState, QLimitStates
from ciflow.compiled.arrays import Ints, copy_into
from ciflow.compiled.jit import kernel, merged
from ciflow.compiled.simd import LANES
from ciflow.formulations.mismatch import squared
from ciflow.grid.elements import SLACK
from ciflow.grid.topology import energise
from ciflow.statuses import NO_SOLUTION
from ciflow.studies.batches import distributed_slack, inverter_curves, q_limits, remote_voltage
from ciflow.studies.batches.chord_state import ChordState
from ciflow.studies.batches.lanes import (
    OWN_KIND,
    TO_FACTORISE,
    add_admittance,
    complex_at,
    set_kind,
    start_at,
)
from ciflow.studies.rows.applying import schedule_rows
from ciflow.studies.rows.outages import kinds_left

_STALE_CHANGE = 0.1  # In |V|².


@merged
def set_up_rows(chord: ChordState, limit_states: QLimitStates, rows: Ints) -> None:
    lanes, topology, out = chord.lanes, chord.topology, chord.arrays.outages
    lanes.flags.fill(0)
    chord.distribution.imbalance.fill(0.0)
    for lane in range(LANES):
        row = rows[lane]
        branches = out.branches[out.branch_ptr[row] : out.branch_ptr[row + 1]]
        gens = out.gens[out.gen_ptr[row] : out.gen_ptr[row + 1]]
        _take_out(chord, limit_states[lane], lane, branches, gens)
    _schedule(chord, rows)
    for lane in range(LANES):
        state = limit_states[lane]
        copy_into(state.power, topology.gen_power[lane])
        if state.rules.apply:
            begin(state)
            if state.rules.release:
                q_limits.begin_at_limits(lanes, state, lane, topology.base_limits)
            q_limits.set_thresholds(chord.forecast, lanes, state, lane)
        if not remote_voltage.begin(chord.remote, lanes, state.live, topology.island[lane], lane):
            chord.status[lane] = NO_SOLUTION
    start_at(lanes, chord.start)
    for lane in range(LANES):
        if not topology.is_intact[lane]:
            _rotate_to_new_slacks(chord, limit_states[lane], lane)
    if len(chord.arrays.neighbours):
        _start_at_neighbours(chord, rows)
    inverter_curves.begin(chord.inverters, lanes, chord.arrays.uncontrolled, rows)


@kernel
def _schedule(chord: ChordState, rows: Ints) -> None:
    values, row_tuple = chord.arrays.values, to_fixed_tuple(rows, LANES)
    live, gen_power = chord.topology.live_gens, chord.topology.gen_power
    schedule_rows(chord.mapping, values, row_tuple, live, chord.lanes.schedule, gen_power)


@kernel
def _take_out(chord: ChordState, state: QLimitState, lane: int, branches: Ints, gens: Ints) -> None:
    lanes, topology, is_intact = chord.lanes, chord.topology, len(gens) == 0
    for k in branches:
        is_intact &= len(branches) == 1 and not topology.is_bridge[k]
        for port in range(4):  # Y_ff, Y_ft, Y_tf and Y_tt
            i = lanes.shared.position[topology.from_bus[k] if port < 2 else topology.to_bus[k]]
            add_admittance(lanes, lane, i, topology.entries[k, port], -topology.two_ports[k, port])
    if is_intact and topology.is_intact[lane]:
        for j in state.buses:
            state.kind[j] = topology.kind[topology.gen_buses[j]]
    else:
        _energise(chord, state, lane, branches, gens)
    topology.is_intact[lane] = is_intact


@merged
def _energise(chord: ChordState, state: QLimitState, lane: int, branches: Ints, gens: Ints) -> None:
    """Find the lane's islands and kinds of buses, without these elements."""
    lanes, topology, distribution = chord.lanes, chord.topology, chord.distribution
    closed, gen_bus, live = topology.closed.copy(), topology.gen_bus, state.live
    copy_into(live, topology.gen_on)
    for k in branches:
        closed[k] = False
    for k in gens:
        live[k] = False
    stated, position = topology.stated_kind, lanes.shared.position
    if topology.slack_goes_with_unit and len(gens):
        stated = kinds_left(stated, gen_bus, live, topology.slack_share)
    island, kind = topology.island[lane], np.empty(len(position), np.uint8)
    energise(stated, topology.from_bus, topology.to_bus, gen_bus, closed, live, island, kind)
    for k in range(len(live)):
        topology.live_gens[k, lane] = live[k]
    for j, bus in enumerate(topology.gen_buses):
        state.island[j], state.original_kind[j] = island[bus], kind[bus]
    if len(distribution.weight):
        distributed_slack.set_weights(lanes, distribution, lane, island, gen_bus, live, kind)
    for j, bus in enumerate(topology.gen_buses):
        state.kind[j] = kind[bus]
    for bus in range(len(position)):
        if kind[bus] != topology.kind[bus]:
            set_kind(lanes, lane, position[bus], kind[bus])


@kernel
def _rotate_to_new_slacks(chord: ChordState, state: QLimitState, lane: int) -> None:
    """A slack that was a PV bus while the whole grid shared one gets its own angle back."""
    lanes, topology, v = chord.lanes, chord.topology, chord.lanes.voltage
    for j, slack in enumerate(topology.gen_buses):
        if state.kind[j] == SLACK and topology.kind[slack] != SLACK:
            rotation = rotation_to(state.va[j], complex_at(v, lanes.shared.gen_position[j], lane))
            for bus, i in enumerate(lanes.shared.position):
                is_slack = lanes.flags[i] & OWN_KIND and not lanes.has_equation[i, 0, lane]
                is_free = not is_slack and topology.kind[bus] != SLACK
                if bus == slack or (is_free and topology.island[lane, bus] == state.island[j]):
                    rotated = complex_at(v, i, lane) * rotation
                    v[i, 0, lane], v[i, 1, lane] = rotated.real, rotated.imag


@kernel
def _start_at_neighbours(chord: ChordState, rows: Ints) -> None:
    """They have the rows' set-points. Where they are far from the base case, so is the Jacobian."""
    lanes, neighbours = chord.lanes, chord.arrays.neighbours
    for bus, i in enumerate(lanes.shared.position):
        base, change = squared(chord.start[i]), 0.0
        for lane in range(LANES):
            v = neighbours[rows[lane], bus]
            if v.real == v.real:
                lanes.voltage[i, 0, lane], lanes.voltage[i, 1, lane] = v.real, v.imag
                change = max(change, abs(squared(v) - base))
        lanes.flags[i] |= TO_FACTORISE * (change > _STALE_CHANGE)
