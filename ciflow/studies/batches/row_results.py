"""From the lanes to the rows of the result, for the solutions that can be believed."""

import numpy as np

from ciflow.border.q_limit_rules import is_past_set_point, restore_slack_angles
from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Index, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, fill_lanes, larger, store
from ciflow.solving.dispatch import Dispatch
from ciflow.solving.low_voltage import SUSPECT_PU, extremes
from ciflow.statuses import SOLVED
from ciflow.studies.batches.distributed_slack import QLimitStates, SlackDistribution
from ciflow.studies.batches.lane_lu import substitute
from ciflow.studies.batches.lanes import Lanes, load_two, power_at, store_two
from ciflow.studies.batches.row_setup import ChunkArrays, Topology
from ciflow.studies.rows.description import V_SET

# With stale factors, the test for the low-voltage branch can only clear what is well below 1/2.
_CLEAR_RESPONSE = 0.3


@kernel
def store_solutions(
    lanes: Lanes,
    topology: Topology,
    distribution: SlackDistribution,
    limit_states: QLimitStates,
    arrays: ChunkArrays,
    rows: Ints,
    status: Ints,
) -> None:
    voltage, position, result = lanes.voltage, lanes.shared.position, arrays.voltage
    for bus in range(len(position)):
        i = np.uint64(position[bus])
        for lane in range(LANES):
            result[np.uint64(rows[lane]), bus] = complex(voltage[i, 0, lane], voltage[i, 1, lane])
    for lane in range(LANES):
        limit_state, row, island, dead = (
            limit_states[lane],
            result[rows[lane]],
            topology.island[lane],
            0,
        )
        if lane and rows[lane] == rows[lane - 1]:
            break
        if limit_state.rules.apply:
            restore_slack_angles(limit_state, topology.gen_buses, island, row)
        for bus in range(len(row)):
            dead += island[bus] < 0
        for bus in range(len(row) if dead else 0):
            row[bus] = row[bus] if island[bus] >= 0 else complex(np.nan, np.nan)
        arrays.solved[rows[lane]] = status[lane] == SOLVED and dead < len(row)
        _store_dispatch(
            lanes, distribution, limit_state, lane, arrays.dispatch, np.uint64(rows[lane])
        )


@inlined
def _store_dispatch(
    lanes: Lanes,
    distribution: SlackDistribution,
    limit_state: QLimitState,
    lane: int,
    out: Dispatch,
    row: Index,
) -> None:
    for k in range(len(limit_state.bus)):
        j = np.uint64(limit_state.bus[k])
        i = np.uint64(lanes.shared.gen_position[j])
        out.power[row, k] = limit_state.power[k]
        out.kind[row, k] = limit_state.kind[j]
        out.at_limit[row, k] = limit_state.at_limit[j]
        out.extra[row, k] = complex(-lanes.step[i, 0, lane], -lanes.step[i, 1, lane])
    if len(distribution.weight):
        for k in range(len(limit_state.bus)):
            imbalance = distribution.imbalance[limit_state.island[limit_state.bus[k]] + 1, lane]
            out.power[row, k] += distribution.gen_weight[k] * limit_state.live[k] * imbalance
        for k, bus in enumerate(distribution.demand_buses):
            imbalance = distribution.imbalance[
                distribution.island[lanes.shared.position[bus], lane], lane
            ]
            out.shared[row, k] = distribution.demand_weight[bus] * imbalance


@kernel
def reject_low_voltages(
    lanes: Lanes, topology: Topology, limit_states: QLimitStates, arrays: ChunkArrays, rows: Ints
) -> None:
    """New factors can lead to another solution. One that may be such is left to a single solve."""
    lowest, response, is_suspect = np.empty(LANES), np.zeros(LANES), False
    for lane in range(LANES):
        lowest[lane], overturned = extremes(
            topology.from_bus, topology.to_bus, topology.two_ports, arrays.voltage[rows[lane]]
        )
        arrays.solved[rows[lane]] &= overturned < 0 and lowest[lane] > SUSPECT_PU / 2
        for j, bus in enumerate(topology.gen_buses):
            v_set = lanes.schedule[V_SET, lanes.shared.gen_position[j], lane]
            if is_past_set_point(
                limit_states[lane].at_limit[j], arrays.voltage[rows[lane], bus], v_set
            ):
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
        arrays.solved[rows[lane]] &= lowest[lane] > SUSPECT_PU or response[lane] < _CLEAR_RESPONSE
