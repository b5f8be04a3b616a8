"""From the lanes to the rows of the result, for the solutions that can be believed."""

import numpy as np

from ciflow.border.q_limit_rules import is_past_set_point, turn_back
from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Index, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, fill_lanes, larger, store
from ciflow.solving.dispatch import Dispatch
from ciflow.solving.low_voltage import SUSPECT_PU, extremes
from ciflow.statuses import SOLVED
from ciflow.studies.batches.lane_lu import substitute
from ciflow.studies.batches.lanes import Lanes, load_two, power_at, store_two
from ciflow.studies.batches.scenarios import Job, Source
from ciflow.studies.batches.sharing import QLimitStates, Sharing
from ciflow.studies.rows.description import V_SET

# With stale factors, the test for the low-voltage branch can only clear what is well below 1/2.
_CLEAR_RESPONSE = 0.3


@kernel
def deliver(
    lanes: Lanes,
    source: Source,
    sharing: Sharing,
    limit_states: QLimitStates,
    job: Job,
    group: Ints,
    finding: Ints,
) -> None:
    voltage, position, result = lanes.voltage, lanes.grid.position, job.voltage
    for bus in range(len(position)):
        i = np.uint64(position[bus])
        for lane in range(LANES):
            result[np.uint64(group[lane]), bus] = complex(voltage[i, 0, lane], voltage[i, 1, lane])
    for lane in range(LANES):
        w, row, island, dead = limit_states[lane], result[group[lane]], source.island[lane], 0
        if lane and group[lane] == group[lane - 1]:
            break
        if w.rules.apply:
            turn_back(w, source.gen_buses, island, row)
        for bus in range(len(row)):
            dead += island[bus] < 0
        for bus in range(len(row) if dead else 0):
            row[bus] = row[bus] if island[bus] >= 0 else complex(np.nan, np.nan)
        job.solved[group[lane]] = finding[lane] == SOLVED and dead < len(row)
        _deliver_dispatch(lanes, sharing, w, lane, job.dispatch, np.uint64(group[lane]))


@inlined
def _deliver_dispatch(
    lanes: Lanes, sharing: Sharing, w: QLimitState, lane: int, out: Dispatch, row: Index
) -> None:
    for k in range(len(w.bus)):
        j = np.uint64(w.bus[k])
        i = np.uint64(lanes.grid.held[j])
        out.power[row, k] = w.power[k]
        out.kind[row, k] = w.kind[j]
        out.at_limit[row, k] = w.at_limit[j]
        out.extra[row, k] = complex(-lanes.step[i, 0, lane], -lanes.step[i, 1, lane])
    if len(sharing.weight):
        for k in range(len(w.bus)):
            imbalance = sharing.imbalance[w.island[w.bus[k]] + 1, lane]
            out.power[row, k] += sharing.gen_weight[k] * w.live[k] * imbalance
        for k, bus in enumerate(sharing.sharers):
            imbalance = sharing.imbalance[sharing.island[lanes.grid.position[bus], lane], lane]
            out.shared[row, k] = sharing.demand_weight[bus] * imbalance


@kernel
def doubt_low_voltages(
    lanes: Lanes, source: Source, limit_states: QLimitStates, job: Job, group: Ints
) -> None:
    """New factors can lead to another solution. One that may be such is left to a single solve."""
    lowest, response, is_suspect = np.empty(LANES), np.zeros(LANES), False
    for lane in range(LANES):
        lowest[lane], overturned = extremes(
            source.from_bus, source.to_bus, source.two_ports, job.voltage[group[lane]]
        )
        job.solved[group[lane]] &= overturned < 0 and lowest[lane] > SUSPECT_PU / 2
        for j, bus in enumerate(source.gen_buses):
            v_set = lanes.data[V_SET, lanes.grid.held[j], lane]
            if is_past_set_point(
                limit_states[lane].at_limit[j], job.voltage[group[lane], bus], v_set
            ):
                lowest[lane] = min(lowest[lane], SUSPECT_PU)
        is_suspect |= lowest[lane] <= SUSPECT_PU
    if is_suspect:
        for i in range(len(lanes.marks)):
            p, q = power_at(lanes, i)
            store_two(lanes.step, i, p, q)
        substitute(lanes, lanes.step)
        largest = fill_lanes(0.0)
        for i in range(len(lanes.marks)):
            largest = larger(load_two(lanes.step, i)[1], largest)
        store(response, 0, largest)
    for lane in range(LANES):
        job.solved[group[lane]] &= lowest[lane] > SUSPECT_PU or response[lane] < _CLEAR_RESPONSE
