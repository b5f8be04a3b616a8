"""A distributed slack in the lanes.

An island's imbalance λ is one more unknown, and its slack's active power one more equation. With
the response z = J⁻¹ weights, the step x becomes x + z Δλ: a Schur complement of size one. Islands
do not touch each other, so one response serves them all.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Array, Bools, Floats, Index, Indices, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, element, fill_lanes, load_lanes, store
from ciflow.controls.distributed_slack import share_slack
from ciflow.grid.elements import SLACK
from ciflow.studies.batches.lane_lu import substitute
from ciflow.studies.batches.lanes import Lanes, admittance_at, flow, load_two, store_two
from ciflow.studies.rows.description import P

QLimitStates = tuple[QLimitState, ...]


class Sharing(NamedTuple):
    """The source's weights, then the lanes'. Without a distributed slack, all are empty.

    Islands are numbered from 1 here, and 0 holds the de-energised buses.
    """

    gen_weight: Annotated[Floats, "gen?"]
    demand_weight: Annotated[Floats, "node?"]
    sharers: Annotated[Ints, "sharer"]  # The buses whose demands have a weight.
    weight: Annotated[Floats, "node? lane"]
    island: Annotated[Indices, "node? lane"]
    total: Annotated[Floats, "island lane"]  # Of the weights.
    gap: Annotated[Floats, "island lane"]  # The mismatch at the slack.
    change: Annotated[Floats, "island lane"]  # Δλ
    imbalance: Annotated[Floats, "island lane"]  # λ
    response: Annotated[Floats, "node? 2 lane"]


@kernel
def weigh(
    lanes: Lanes, sharing: Sharing, lane: int, island: Ints, gen_bus: Ints, live: Bools, kind: Array
) -> None:
    """Take the weights and islands of a lane's grid, and leave its `kind` one slack in each."""
    weight = np.empty(len(island))
    for bus in range(len(weight)):
        weight[bus] = sharing.demand_weight[bus] * (island[bus] >= 0)
    for k in range(len(gen_bus)):
        weight[gen_bus[k]] += sharing.gen_weight[k] * live[k]
    total = share_slack(island, weight, kind)
    for bus in range(len(weight)):
        i = lanes.grid.position[bus]
        sharing.weight[i, lane], sharing.island[i, lane] = weight[bus], island[bus] + 1
    for k in range(len(sharing.total) - 1):
        sharing.total[k + 1, lane], sharing.change[k + 1, lane] = total[k], 0.0


@kernel
def find_response(lanes: Lanes, sharing: Sharing) -> None:
    for i in range(len(lanes.marks)):
        store_two(sharing.response, i, load_lanes(sharing.weight, i), fill_lanes(0.0))
    substitute(lanes, sharing.response)


@inlined
def _is_reference(sharing: Sharing, w: QLimitState, lane: int, bus: int) -> bool:
    return bool(w.kind[bus] == SLACK and sharing.total[w.island[bus] + 1, lane] != 0)


@kernel
def add_imbalance(
    lanes: Lanes, sharing: Sharing, limit_states: QLimitStates, errors: Floats
) -> None:
    """Count the slacks' equations in the errors, and leave their mismatches in `gap`."""
    for lane in range(LANES):
        w = limit_states[lane]
        for bus in w.buses:
            if _is_reference(sharing, w, lane, bus):
                i, island = lanes.grid.held[bus], w.island[bus] + 1
                gap = lanes.step[i, 0, lane] + 0.0 * sharing.total[island, lane]  # NaN if that is.
                sharing.gap[island, lane] = gap
                if not abs(gap) * lanes.grid.per_allowed[i] <= errors[lane]:
                    errors[lane] += abs(gap) * lanes.grid.per_allowed[i]


@inlined
def _more_power(lanes: Lanes, slack: Index, x: Floats) -> Any:
    """What a slack sends more after the step x."""
    s, more, near = lanes.grid.factors.structure, fill_lanes(0.0), load_two(lanes.voltage, slack)
    for p in range(s.a_ptr[slack], s.a_ptr[slack + 1]):
        far, (angle, growth) = load_two(lanes.voltage, s.a_column[p]), load_two(x, s.a_column[p])
        by_growth, by_angle = flow(admittance_at(lanes, slack, p), near, far)
        more += by_angle * angle + by_growth * growth
    return more


@kernel
def share_imbalance(lanes: Lanes, sharing: Sharing, limit_states: QLimitStates) -> None:
    step, response, size = lanes.step, sharing.response, len(lanes.marks)
    for lane in range(LANES):
        w = limit_states[lane]
        for bus in w.buses:
            if _is_reference(sharing, w, lane, bus):
                i, island = lanes.grid.held[bus], w.island[bus] + 1
                left = sharing.gap[island, lane] - element(_more_power(lanes, i, step), lane)
                slope = element(_more_power(lanes, i, response), lane) - sharing.weight[i, lane]
                sharing.change[island, lane] = left / slope
                sharing.imbalance[island, lane] += left / slope
    gathered, change = np.empty(LANES), load_lanes(sharing.change, 1)
    for i in range(size):
        # With one slack there is one island; a dead bus has neither weight nor response.
        if len(sharing.change) > 2:
            for lane in range(LANES):
                gathered[lane] = sharing.change[sharing.island[i, lane], lane]
            change = load_lanes(gathered, 0)
        (angle, growth), (by_angle, by_growth) = load_two(step, i), load_two(response, i)
        store_two(step, i, angle + by_angle * change, growth + by_growth * change)
        more = load_lanes(sharing.weight, i) * change
        store(lanes.data, P * size + i, load_lanes(lanes.data, P * size + i) + more)
