"""Putting a row's values and outage into its lane, and into the lane's Watch."""

from typing import NamedTuple

import numpy as np

from ciflow.border.limit_rules import Watch, begin, turn_to
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Indices, Ints, copy_into
from ciflow.compiled.jit import kernel, merged
from ciflow.compiled.simd import LANES, fill_lanes, store
from ciflow.grid.elements import SLACK
from ciflow.grid.equations import schedule
from ciflow.grid.topology import energise
from ciflow.studies.batches.lanes import (
    OWN_KIND,
    Lanes,
    add_admittance,
    set_kind,
)
from ciflow.studies.batches.sharing import Sharing, weigh
from ciflow.studies.inputs import V_SET, Entries, P, Q
from ciflow.studies.outages import kinds_left


class Rows(NamedTuple):
    """Each row's `values`, or its outage as a span of `branches` and `gens`; and its results."""

    values: Floats
    branch_ptr: Ints
    branches: Ints
    gen_ptr: Ints
    gens: Ints
    voltage: Complexes
    solved: Bools


class Source(NamedTuple):
    """The intact grid. `base` is the lanes' data before a row's `entries` add to it.

    `kind` is as the lanes share it, and `stated` as the source has it.
    """

    base: Floats
    entries: Entries
    kind: Array
    stated: Ints
    load: Complexes
    from_bus: Ints
    to_bus: Ints
    closed: Bools
    is_bridge: Bools
    two_ports: Complexes
    places: Indices  # Each branch's four entries in the lanes' Y.
    gen_buses: Ints
    gen_bus: Ints
    gen_on: Bools
    gen_power: Complexes
    gen_v: Floats
    slack_share: Floats
    slack_is_unit: bool
    island: Ints  # [lane, bus]
    is_intact: Bools  # Whether a lane has the intact grid's islands and generators.


@kernel
def schedule_lanes(lanes: Lanes, source: Source, rows: Rows, group: Ints) -> None:
    data, base, e, values = lanes.data, source.base, source.entries, rows.values
    for i in range(len(lanes.marks)):
        lanes.marks[i] = 0
    for part in range(len(base)):
        for i in range(base.shape[1]):
            store(data, part * base.shape[1] + i, fill_lanes(base[part, i]))
    for k in range(len(e.bus)):
        quantity, bus, column = (
            np.uint64(e.quantity[k]),
            np.uint64(e.bus[k]),
            np.uint64(e.column[k]),
        )
        weight, low, high = e.weight[k], e.low[k], e.high[k]
        for lane in range(LANES):
            value = values[np.uint64(group[lane]), column]
            value = low if value < low else high if value > high else value
            data[quantity, bus, lane] += weight * value


@kernel
def set_up_lane(
    lanes: Lanes, source: Source, sharing: Sharing, w: Watch, lane: int, branches: Ints, gens: Ints
) -> None:
    """Take these elements out, and start the lane's Q limits."""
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
    if w.rules.apply:
        for k in range(len(w.bus)):
            w.power[k] = source.gen_power[k] if w.live[k] else 0j
        begin(w)


@merged
def _energise(
    lanes: Lanes, source: Source, sharing: Sharing, w: Watch, lane: int, branches: Ints, gens: Ints
) -> None:
    closed, gen_on, gen_bus = source.closed.copy(), source.gen_on.copy(), source.gen_bus
    for k in branches:
        closed[k] = False
    for k in gens:
        gen_on[k] = False
    stated, position = source.stated, lanes.grid.position
    if source.slack_is_unit and len(gens):
        stated = kinds_left(stated, gen_bus, gen_on, source.slack_share)
    island, _, live, kind = energise(
        stated, source.from_bus, source.to_bus, closed, gen_bus, gen_on
    )
    copy_into(source.island[lane], island)
    copy_into(w.live, live)
    for j, bus in enumerate(source.gen_buses):
        w.island[j], w.stated[j] = island[bus], kind[bus]
    if len(gens):
        v_set, power = schedule(kind, source.load, gen_bus, live, source.gen_power, source.gen_v)
        for k in gens:
            bus, i = gen_bus[k], position[gen_bus[k]]
            lanes.data[P, i, lane], lanes.data[Q, i, lane] = power[bus].real, power[bus].imag
            lanes.data[V_SET, i, lane] = v_set[bus]
    if len(sharing.weight):
        weigh(lanes, sharing, lane, island, gen_bus, live, kind)
    for j, bus in enumerate(source.gen_buses):
        w.kind[j] = kind[bus]
    for bus in range(len(position)):
        if kind[bus] != source.kind[bus]:
            set_kind(lanes, lane, position[bus], kind[bus])


@kernel
def turn_to_new_slacks(lanes: Lanes, source: Source, w: Watch, lane: int) -> None:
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
