"""Putting a row's values and outage into its lane, and into the lane's QLimitState."""

from typing import Annotated, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from ciflow.border.q_limit_rules import rotation_to
from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Indices, Ints, Sides, copy_into
from ciflow.compiled.jit import kernel, merged
from ciflow.compiled.simd import LANES
from ciflow.grid.elements import SLACK
from ciflow.grid.topology import energise
from ciflow.solving.dispatch import Dispatch
from ciflow.studies.batches.distributed_slack import SlackDistribution, set_weights
from ciflow.studies.batches.lanes import OWN_KIND, Lanes, add_admittance, set_kind
from ciflow.studies.rows.applying import schedule_rows
from ciflow.studies.rows.description import Outages
from ciflow.studies.rows.input_map import InputMap
from ciflow.studies.rows.outages import kinds_left


class ChunkArrays(NamedTuple):
    """Rows to solve, and where their solutions go."""

    values: Annotated[Floats, "row column"]
    stated: Annotated[Complexes, "row inverter"]  # What the inverters give without their curves.
    outages: Outages
    voltage: Annotated[Complexes, "row node"]
    dispatch: Dispatch
    solved: Annotated[Bools, "row"]


class Topology(NamedTuple):
    """The intact grid, and what each lane has left of it."""

    mapping: InputMap
    kind: Annotated[Bytes, "node"]  # As the lanes share it.
    stated_kind: Annotated[Ints, "node"]  # As the source has it.
    from_bus: Annotated[Ints, "branch"]
    to_bus: Annotated[Ints, "branch"]
    closed: Annotated[Bools, "branch"]
    is_bridge: Annotated[Bools, "branch?"]
    two_ports: Annotated[Complexes, "branch 4"]
    entries: Annotated[Indices, "branch? 4"]  # Each branch's entries in the lanes' Y.
    gen_buses: Annotated[Ints, "gen_bus"]
    gen_bus: Annotated[Ints, "gen"]
    base_limits: Annotated[Sides, "gen_bus"]  # Those that each lane begins at.
    gen_on: Annotated[Bools, "gen"]
    slack_share: Annotated[Floats, "gen"]
    slack_is_unit: bool
    island: Annotated[Ints, "lane node"]
    live_gens: Annotated[Floats, "gen lane"]  # 1 or 0
    gen_power: Annotated[Complexes, "lane gen"]
    is_intact: Annotated[Bools, "lane"]  # Whether it has the intact grid's islands and generators.


@kernel
def _schedule(lanes: Lanes, topology: Topology, arrays: ChunkArrays, rows: Ints) -> None:
    fixed = to_fixed_tuple(rows, LANES)
    schedule_rows(
        topology.mapping,
        arrays.values,
        fixed,
        topology.live_gens,
        lanes.schedule,
        topology.gen_power,
    )


@kernel
def _apply_outage(
    lanes: Lanes,
    topology: Topology,
    distribution: SlackDistribution,
    limit_state: QLimitState,
    lane: int,
    branches: Ints,
    gens: Ints,
) -> None:
    """Take these elements out."""
    position, is_intact = lanes.shared.position, len(gens) == 0
    for k in branches:
        is_intact &= len(branches) == 1 and not topology.is_bridge[k]
        for corner in range(4):
            i = position[topology.from_bus[k] if corner < 2 else topology.to_bus[k]]
            add_admittance(
                lanes, lane, i, topology.entries[k, corner], -topology.two_ports[k, corner]
            )
    if is_intact and topology.is_intact[lane]:
        for j in limit_state.buses:
            limit_state.kind[j] = topology.kind[topology.gen_buses[j]]
    else:
        _energise(lanes, topology, distribution, limit_state, lane, branches, gens)
    topology.is_intact[lane] = is_intact


@merged
def _energise(
    lanes: Lanes,
    topology: Topology,
    distribution: SlackDistribution,
    limit_state: QLimitState,
    lane: int,
    branches: Ints,
    gens: Ints,
) -> None:
    closed, gen_bus, live = topology.closed.copy(), topology.gen_bus, limit_state.live
    copy_into(live, topology.gen_on)
    for k in branches:
        closed[k] = False
    for k in gens:
        live[k] = False
    stated, position = topology.stated_kind, lanes.shared.position
    if topology.slack_is_unit and len(gens):
        stated = kinds_left(stated, gen_bus, live, topology.slack_share)
    island, kind = topology.island[lane], np.empty(len(position), np.uint8)
    energise(stated, topology.from_bus, topology.to_bus, gen_bus, closed, live, island, kind)
    for k in range(len(live)):
        topology.live_gens[k, lane] = live[k]
    for j, bus in enumerate(topology.gen_buses):
        limit_state.island[j], limit_state.original_kind[j] = island[bus], kind[bus]
    if len(distribution.weight):
        set_weights(lanes, distribution, lane, island, gen_bus, live, kind)
    for j, bus in enumerate(topology.gen_buses):
        limit_state.kind[j] = kind[bus]
    for bus in range(len(position)):
        if kind[bus] != topology.kind[bus]:
            set_kind(lanes, lane, position[bus], kind[bus])


@kernel
def rotate_to_new_slacks(
    lanes: Lanes, topology: Topology, limit_state: QLimitState, lane: int
) -> None:
    """A slack that was a PV bus while the whole grid shared one gets its own angle back."""
    position, v = lanes.shared.position, lanes.voltage
    for j, slack in enumerate(topology.gen_buses):
        if limit_state.kind[j] == SLACK and topology.kind[slack] != SLACK:
            rotation = rotation_to(
                limit_state.va[j], complex(v[position[slack], 0, lane], v[position[slack], 1, lane])
            )
            for bus, i in enumerate(position):
                is_slack = lanes.flags[i] & OWN_KIND and not lanes.has_equation[i, 0, lane]
                is_free = not is_slack and topology.kind[bus] != SLACK
                if bus == slack or (
                    is_free and topology.island[lane, bus] == limit_state.island[j]
                ):
                    rotated = complex(v[i, 0, lane], v[i, 1, lane]) * rotation
                    v[i, 0, lane], v[i, 1, lane] = rotated.real, rotated.imag
