"""From the lanes to the rows of the result, for the solutions that can be believed."""

import numpy as np

from ciflow.border.q_limit_rules import is_past_set_point, restore_slack_angles
from ciflow.border.q_limit_state import QLimitState, QLimitStates
from ciflow.compiled.arrays import Index, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, element, fill_lanes, larger, store
from ciflow.solving.low_voltage import SUSPECT_PU, extremes
from ciflow.statuses import SOLVED
from ciflow.studies.batches import remote_voltage
from ciflow.studies.batches.chord_state import ChordState
from ciflow.studies.batches.lane_lu import substitute
from ciflow.studies.batches.lanes import complex_at, load_two, power_at, store_two
from ciflow.studies.rows.description import V_SET

# A single solve rejects a response above 1/2. The lanes' factors are older, so they ask for less.
_MOST_RESPONSE = 0.3


@kernel
def store_solutions(chord: ChordState, limit_states: QLimitStates, rows: Ints) -> None:
    voltage, position, arrays = chord.lanes.voltage, chord.lanes.shared.position, chord.arrays
    for bus in range(len(position)):
        i = np.uint64(position[bus])
        for lane in range(LANES):
            arrays.voltage[np.uint64(rows[lane]), bus] = complex_at(voltage, i, lane)
    for lane, row in enumerate(rows):
        if lane and row == rows[lane - 1]:  # Spare lanes repeat the last row.
            break
        v, island, dead = arrays.voltage[row], chord.topology.island[lane], 0
        if limit_states[lane].rules.apply:
            restore_slack_angles(limit_states[lane], chord.topology.gen_buses, island, v)
        for bus in range(len(v)):
            dead += island[bus] < 0
        for bus in range(len(v) if dead else 0):
            v[bus] = v[bus] if island[bus] >= 0 else complex(np.nan, np.nan)
        arrays.solved[row] = chord.status[lane] == SOLVED and dead < len(v)
        _store_dispatch(chord, limit_states[lane], lane, np.uint64(row))
        remote_voltage.store_dispatch(chord.remote, lane, arrays.dispatch, row)


@inlined
def _store_dispatch(chord: ChordState, state: QLimitState, lane: int, row: Index) -> None:
    lanes, distribution, out = chord.lanes, chord.distribution, chord.arrays.dispatch
    for k in range(len(state.bus)):
        j = np.uint64(state.bus[k])
        i = np.uint64(lanes.shared.gen_position[j])
        out.power[row, k] = state.power[k]
        out.kind[row, k] = state.kind[j]
        out.at_limit[row, k] = state.at_limit[j]
        out.extra[row, k] = -complex_at(lanes.step, i, lane)
    if len(distribution.weight):
        for k in range(len(state.bus)):
            imbalance = distribution.imbalance[state.island[state.bus[k]] + 1, lane]
            out.power[row, k] += distribution.gen_weight[k] * state.live[k] * imbalance
        for k, bus in enumerate(distribution.demand_buses):
            island = distribution.island[lanes.shared.position[bus], lane]
            imbalance = distribution.imbalance[island, lane]
            out.shared[row, k] = distribution.demand_weight[bus] * imbalance


@kernel
def has_low_voltage(chord: ChordState) -> bool:
    """Whether any |V| is suspect. Quick steps prove nothing: the factors may be past the nose."""
    deepest, is_low = fill_lanes(0.0), False
    for i in range(len(chord.start)):
        e, f = load_two(chord.lanes.voltage, i)
        deepest = larger(SUSPECT_PU**2 - e * e - f * f, deepest)
    for lane in range(LANES):
        is_low |= element(deepest, lane) > 0
    return is_low


@kernel
def reject_low_voltages(chord: ChordState, limit_states: QLimitStates, rows: Ints) -> None:
    """Leave to a single solve each row that may be on the lower branch of its PV curve.

    The test is the x of J x = S, which is how ln|V| responds when all injections S grow alike.
    """
    lanes, topology, arrays = chord.lanes, chord.topology, chord.arrays
    lowest, response, is_suspect = np.empty(LANES), np.zeros(LANES), False
    for lane, row in enumerate(rows):
        v = arrays.voltage[row]
        lowest[lane], past_90 = extremes(topology.from_bus, topology.to_bus, topology.two_ports, v)
        arrays.solved[row] &= past_90 < 0 and lowest[lane] > SUSPECT_PU / 2
        for j, bus in enumerate(topology.gen_buses):
            v_set = lanes.schedule[V_SET, lanes.shared.gen_position[j], lane]
            if is_past_set_point(limit_states[lane].at_limit[j], v[bus], v_set):
                lowest[lane] = min(lowest[lane], SUSPECT_PU)
        is_suspect |= lowest[lane] <= SUSPECT_PU
    if is_suspect:
        for i in range(len(lanes.flags)):
            p, q = power_at(lanes, i)
            store_two(lanes.step, i, p, q)
        substitute(lanes, lanes.step)
        largest = fill_lanes(0.0)
        for i in range(len(lanes.flags)):
            largest = larger(load_two(lanes.step, i)[1], largest)
        store(response, 0, largest)
    for lane in range(LANES):
        arrays.solved[rows[lane]] &= lowest[lane] > SUSPECT_PU or response[lane] < _MOST_RESPONSE
