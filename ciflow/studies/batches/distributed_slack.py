"""A distributed slack in the lanes: each bus gives w λ more, with w its weight.

An island's imbalance λ is one more unknown, and the P of its slack s one more equation. With the
response z = J⁻¹ w, and a the gradient of P_s, the step x is corrected by a Schur complement:

    Δλ = (ΔP_s - a·x) / (a·z - w_s),    x ← x + z Δλ.

Islands do not touch each other, so one response serves them all.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ciflow.border.q_limit_state import QLimitState, QLimitStates
from ciflow.compiled.arrays import Array, Bools, Floats, Index, Indices, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, element, fill_lanes, load_lanes, store
from ciflow.controls.distributed_slack import share_slack
from ciflow.grid.elements import SLACK
from ciflow.studies.batches.lane_lu import substitute
from ciflow.studies.batches.lanes import Lanes, admittance_at, flow, load_two, store_two
from ciflow.studies.rows.description import P


class SlackDistribution(NamedTuple):
    """The source's weights, then the lanes'. Without a distributed slack, all are empty.

    Islands are numbered from 1 here, and 0 holds the de-energised buses.
    """

    gen_weight: Annotated[Floats, "gen?"]
    demand_weight: Annotated[Floats, "node?"]
    demand_buses: Annotated[Ints, "sharer"]  # Those whose demands have a weight.
    weight: Annotated[Floats, "node? lane"]
    island: Annotated[Indices, "node? lane"]
    total: Annotated[Floats, "island lane"]  # Of the weights.
    mismatch: Annotated[Floats, "island lane"]  # ΔP
    change: Annotated[Floats, "island lane"]  # Δλ
    imbalance: Annotated[Floats, "island lane"]  # λ
    response: Annotated[Floats, "node? 2 lane"]  # z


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
def _is_distributed(distribution: SlackDistribution, state: QLimitState, lane: int, j: int) -> bool:
    return bool(state.kind[j] == SLACK and distribution.total[state.island[j] + 1, lane] != 0)


@kernel
def add_errors(
    lanes: Lanes, distribution: SlackDistribution, limit_states: QLimitStates, errors: Floats
) -> None:
    """Count the slacks' equations in the errors, and leave their mismatches in `mismatch`."""
    for lane in range(LANES):
        limit_state = limit_states[lane]
        for bus in limit_state.buses:
            if _is_distributed(distribution, limit_state, lane, bus):
                i, island = lanes.shared.gen_position[bus], limit_state.island[bus] + 1
                # NaN if the total of the weights is.
                mismatch = lanes.step[i, P, lane] + 0.0 * distribution.total[island, lane]
                distribution.mismatch[island, lane] = mismatch
                if not abs(mismatch) * lanes.shared.per_tolerance[i] <= errors[lane]:
                    errors[lane] += abs(mismatch) * lanes.shared.per_tolerance[i]


@inlined
def _power_change(lanes: Lanes, slack: Index, x: Floats) -> Any:
    """a·x: the change of a slack's P with the step x."""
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
            if _is_distributed(distribution, limit_state, lane, bus):
                i, island = lanes.shared.gen_position[bus], limit_state.island[bus] + 1
                of_step = element(_power_change(lanes, i, step), lane)
                of_response = element(_power_change(lanes, i, response), lane)
                remainder = distribution.mismatch[island, lane] - of_step
                slope = of_response - distribution.weight[i, lane]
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
