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


class SlackDistribution(NamedTuple):
    """The source's weights, then the lanes'. Without a distributed slack, all are empty.

    Islands are numbered from 1 here, and 0 holds the de-energised buses.
    """

    gen_weight: Annotated[Floats, "gen?"]
    demand_weight: Annotated[Floats, "node?"]
    demand_buses: Annotated[Ints, "sharer"]  # The buses whose demands have a weight.
    weight: Annotated[Floats, "node? lane"]
    island: Annotated[Indices, "node? lane"]
    total: Annotated[Floats, "island lane"]  # Of the weights.
    mismatch: Annotated[Floats, "island lane"]  # The mismatch at the slack.
    change: Annotated[Floats, "island lane"]  # Δλ
    imbalance: Annotated[Floats, "island lane"]  # λ
    response: Annotated[Floats, "node? 2 lane"]


@kernel
def set_weights(
    lanes: Lanes,
    distribution: SlackDistribution,
    lane: int,
    island: Ints,
    gen_bus: Ints,
    live: Bools,
    kind: Array,
) -> None:
    """Take the weights and islands of a lane's grid, and leave its `kind` one slack in each."""
    weight = np.empty(len(island))
    for bus in range(len(weight)):
        weight[bus] = distribution.demand_weight[bus] * (island[bus] >= 0)
    for k in range(len(gen_bus)):
        weight[gen_bus[k]] += distribution.gen_weight[k] * live[k]
    total = share_slack(island, weight, kind)
    for bus in range(len(weight)):
        i = lanes.shared.position[bus]
        distribution.weight[i, lane], distribution.island[i, lane] = weight[bus], island[bus] + 1
    for k in range(len(distribution.total) - 1):
        distribution.total[k + 1, lane], distribution.change[k + 1, lane] = total[k], 0.0


@kernel
def find_response(lanes: Lanes, distribution: SlackDistribution) -> None:
    for i in range(len(lanes.flags)):
        store_two(distribution.response, i, load_lanes(distribution.weight, i), fill_lanes(0.0))
    substitute(lanes, distribution.response)


@inlined
def _is_balanced_slack(
    distribution: SlackDistribution, limit_state: QLimitState, lane: int, bus: int
) -> bool:
    return bool(
        limit_state.kind[bus] == SLACK
        and distribution.total[limit_state.island[bus] + 1, lane] != 0
    )


@kernel
def add_errors(
    lanes: Lanes, distribution: SlackDistribution, limit_states: QLimitStates, errors: Floats
) -> None:
    """Count the slacks' equations in the errors, and leave their mismatches in `mismatch`."""
    for lane in range(LANES):
        limit_state = limit_states[lane]
        for bus in limit_state.buses:
            if _is_balanced_slack(distribution, limit_state, lane, bus):
                i, island = lanes.shared.gen_position[bus], limit_state.island[bus] + 1
                mismatch = (
                    lanes.step[i, 0, lane] + 0.0 * distribution.total[island, lane]
                )  # NaN if that is.
                distribution.mismatch[island, lane] = mismatch
                if not abs(mismatch) * lanes.shared.per_tolerance[i] <= errors[lane]:
                    errors[lane] += abs(mismatch) * lanes.shared.per_tolerance[i]


@inlined
def _power_change(lanes: Lanes, slack: Index, x: Floats) -> Any:
    """What a slack sends more after the step x."""
    s, more, near = lanes.shared.factors.structure, fill_lanes(0.0), load_two(lanes.voltage, slack)
    for p in range(s.a_ptr[slack], s.a_ptr[slack + 1]):
        far, (angle, magnitude) = load_two(lanes.voltage, s.a_column[p]), load_two(x, s.a_column[p])
        by_magnitude, by_angle = flow(admittance_at(lanes, slack, p), near, far)
        more += by_angle * angle + by_magnitude * magnitude
    return more


@kernel
def correct_step(lanes: Lanes, distribution: SlackDistribution, limit_states: QLimitStates) -> None:
    step, response, size = lanes.step, distribution.response, len(lanes.flags)
    for lane in range(LANES):
        limit_state = limit_states[lane]
        for bus in limit_state.buses:
            if _is_balanced_slack(distribution, limit_state, lane, bus):
                i, island = lanes.shared.gen_position[bus], limit_state.island[bus] + 1
                remainder = distribution.mismatch[island, lane] - element(
                    _power_change(lanes, i, step), lane
                )
                slope = (
                    element(_power_change(lanes, i, response), lane) - distribution.weight[i, lane]
                )
                distribution.change[island, lane] = remainder / slope
                distribution.imbalance[island, lane] += remainder / slope
    gathered, change = np.empty(LANES), load_lanes(distribution.change, 1)
    for i in range(size):
        # With one slack there is one island; a dead bus has neither weight nor response.
        if len(distribution.change) > 2:
            for lane in range(LANES):
                gathered[lane] = distribution.change[distribution.island[i, lane], lane]
            change = load_lanes(gathered, 0)
        (angle, magnitude), (by_angle, by_magnitude) = load_two(step, i), load_two(response, i)
        store_two(step, i, angle + by_angle * change, magnitude + by_magnitude * change)
        more = load_lanes(distribution.weight, i) * change
        store(lanes.schedule, P * size + i, load_lanes(lanes.schedule, P * size + i) + more)
