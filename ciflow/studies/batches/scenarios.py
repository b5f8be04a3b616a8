"""Putting a row's values and outage into its lane, and into the lane's QLimitState."""

from typing import Annotated, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from ciflow.border.q_limit_rules import turn_to
from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Indices, Ints, Sides, copy_into
from ciflow.compiled.jit import kernel, merged
from ciflow.compiled.simd import LANES
from ciflow.grid.elements import SLACK
from ciflow.grid.topology import energise
from ciflow.solving.dispatch import Dispatch
from ciflow.studies.batches.lanes import OWN_KIND, Lanes, add_admittance, set_kind
from ciflow.studies.batches.sharing import Sharing, weigh
from ciflow.studies.rows.applying import schedule_rows
from ciflow.studies.rows.description import Outages
from ciflow.studies.rows.input_map import InputMap
from ciflow.studies.rows.outages import kinds_left


class Job(NamedTuple):
    """Rows to solve, and where their solutions go."""

    values: Annotated[Floats, "row column"]
    stated: Annotated[Complexes, "row inverter"]  # What the inverters give without their curves.
    outages: Outages
    voltage: Annotated[Complexes, "row node"]
    dispatch: Dispatch
    solved: Annotated[Bools, "row"]


class Source(NamedTuple):
    """The intact grid, and what each lane has left of it."""

    mapping: InputMap
    kind: Annotated[Bytes, "node"]  # As the lanes share it.
    stated: Annotated[Ints, "node"]  # As the source has it.
    from_bus: Annotated[Ints, "branch"]
    to_bus: Annotated[Ints, "branch"]
    closed: Annotated[Bools, "branch"]
    is_bridge: Annotated[Bools, "branch?"]
    two_ports: Annotated[Complexes, "branch 4"]
    places: Annotated[Indices, "branch? 4"]  # Each branch's entries in the lanes' Y.
    gen_buses: Annotated[Ints, "held"]
    gen_bus: Annotated[Ints, "gen"]
    first_limits: Annotated[Sides, "held"]  # Those that each lane begins at.
    gen_on: Annotated[Bools, "gen"]
    slack_share: Annotated[Floats, "gen"]
    slack_is_unit: bool
    island: Annotated[Ints, "lane node"]
    live_gens: Annotated[Floats, "gen lane"]  # 1 or 0
    gen_power: Annotated[Complexes, "lane gen"]
    is_intact: Annotated[Bools, "lane"]  # Whether it has the intact grid's islands and generators.


@kernel
def schedule_lanes(lanes: Lanes, source: Source, job: Job, group: Ints) -> None:
    rows = to_fixed_tuple(group, LANES)
    schedule_rows(source.mapping, job.values, rows, source.live_gens, lanes.data, source.gen_power)


@kernel
def set_up_lane(
    lanes: Lanes,
    source: Source,
    sharing: Sharing,
    w: QLimitState,
    lane: int,
    branches: Ints,
    gens: Ints,
) -> None:
    """Take these elements out."""
    position, is_intact = lanes.grid.position, len(gens) == 0
    for k in branches:
        is_intact &= len(branches) == 1 and not source.is_bridge[k]
        for corner in range(4):
            i = position[source.from_bus[k] if corner < 2 else source.to_bus[k]]
            add_admittance(lanes, lane, i, source.places[k, corner], -source.two_ports[k, corner])
    if is_intact and source.is_intact[lane]:
        for j in w.buses:
            w.kind[j] = source.kind[source.gen_buses[j]]
    else:
        _energise(lanes, source, sharing, w, lane, branches, gens)
    source.is_intact[lane] = is_intact


@merged
def _energise(
    lanes: Lanes,
    source: Source,
    sharing: Sharing,
    w: QLimitState,
    lane: int,
    branches: Ints,
    gens: Ints,
) -> None:
    closed, gen_bus, live = source.closed.copy(), source.gen_bus, w.live
    copy_into(live, source.gen_on)
    for k in branches:
        closed[k] = False
    for k in gens:
        live[k] = False
    stated, position = source.stated, lanes.grid.position
    if source.slack_is_unit and len(gens):
        stated = kinds_left(stated, gen_bus, live, source.slack_share)
    island, kind = source.island[lane], np.empty(len(position), np.uint8)
    energise(stated, source.from_bus, source.to_bus, gen_bus, closed, live, island, kind)
    for k in range(len(live)):
        source.live_gens[k, lane] = live[k]
    for j, bus in enumerate(source.gen_buses):
        w.island[j], w.stated[j] = island[bus], kind[bus]
    if len(sharing.weight):
        weigh(lanes, sharing, lane, island, gen_bus, live, kind)
    for j, bus in enumerate(source.gen_buses):
        w.kind[j] = kind[bus]
    for bus in range(len(position)):
        if kind[bus] != source.kind[bus]:
            set_kind(lanes, lane, position[bus], kind[bus])


@kernel
def turn_to_new_slacks(lanes: Lanes, source: Source, w: QLimitState, lane: int) -> None:
    """A slack that was a PV bus while the whole grid shared one gets its own angle back."""
    position, v = lanes.grid.position, lanes.voltage
    for j, slack in enumerate(source.gen_buses):
        if w.kind[j] == SLACK and source.kind[slack] != SLACK:
            turn = turn_to(
                w.va[j], complex(v[position[slack], 0, lane], v[position[slack], 1, lane])
            )
            for bus, i in enumerate(position):
                is_slack = lanes.marks[i] & OWN_KIND and not lanes.free[i, 0, lane]
                is_free = not is_slack and source.kind[bus] != SLACK
                if bus == slack or (is_free and source.island[lane, bus] == w.island[j]):
                    turned = complex(v[i, 0, lane], v[i, 1, lane]) * turn
                    v[i, 0, lane], v[i, 1, lane] = turned.real, turned.imag
