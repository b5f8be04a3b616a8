"""Putting a row's values, outage and Q limits into its lane.

Each lane has a Watch, in the engine's own bus order, on which the limit rules run as they do in a
single solve.
"""

from typing import NamedTuple

import numpy as np

from ciflow.border.limit_rules import CHANGED, Watch, begin, check
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Indices, Ints, copy_into
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, fill_lanes, store
from ciflow.formulations.mismatch import scaled, squared
from ciflow.grid.elements import SLACK
from ciflow.grid.equations import schedule
from ciflow.grid.topology import energise
from ciflow.studies.batches.lanes import Lanes, add_admittance, gap_at, set_kind, store_two
from ciflow.studies.batches.sharing import Sharing, Watches, weigh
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
    gen_on: Bools
    gen_power: Complexes
    gen_v: Floats
    slack_is_unit: bool
    is_intact: Bools  # Whether a lane's Watch has the intact grid.


@kernel
def schedule_lanes(lanes: Lanes, source: Source, rows: Rows, group: Ints) -> None:
    data, base, e, values = lanes.data, source.base, source.entries, rows.values
    for i in range(len(lanes.marks)):
        lanes.marks[i] = 0
    for quantity in range(len(base)):
        for i in range(base.shape[1]):
            store(data, quantity * base.shape[1] + i, fill_lanes(base[quantity, i]))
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
        for bus in w.buses:
            w.kind[bus] = source.kind[bus]
    else:
        _energise(lanes, source, w, lane, branches, gens)
        if len(sharing.weight):
            weigh(lanes, sharing, w, lane)
        for bus in range(len(position)):
            if w.kind[bus] != source.kind[bus]:
                set_kind(lanes, lane, position[bus], w.kind[bus])
    source.is_intact[lane] = is_intact
    if w.rules.apply:
        for k in range(len(w.bus)):
            w.power[k] = source.gen_power[k] if w.live[k] else 0j
        begin(w)


@inlined
def _energise(
    lanes: Lanes, source: Source, w: Watch, lane: int, branches: Ints, gens: Ints
) -> None:
    closed, gen_on = source.closed.copy(), source.gen_on.copy()
    for k in branches:
        closed[k] = False
    for k in gens:
        gen_on[k] = False
    stated = source.stated
    if source.slack_is_unit and len(gens):
        stated = kinds_left(stated, w.bus, gen_on, w.slack_share)
    island, _, live, kind = energise(stated, source.from_bus, source.to_bus, closed, w.bus, gen_on)
    copy_into(w.island, island)
    copy_into(w.live, live)
    copy_into(w.stated, kind)
    copy_into(w.kind, kind)
    if len(gens):
        v_set, scheduled = schedule(kind, source.load, w.bus, live, source.gen_power, source.gen_v)
        for k in gens:
            bus, i = w.bus[k], lanes.grid.position[w.bus[k]]
            lanes.data[P, i, lane], lanes.data[Q, i, lane] = (
                scheduled[bus].real,
                scheduled[bus].imag,
            )
            lanes.data[V_SET, i, lane] = v_set[bus]


@kernel
def turn_to_new_slacks(lanes: Lanes, source: Source, w: Watch, lane: int) -> None:
    """A slack that was a PV bus while the whole grid shared one gets its own angle back."""
    position, v = lanes.grid.position, lanes.voltage
    for slack in w.buses:
        if w.kind[slack] == SLACK and source.kind[slack] != SLACK:
            now = complex(v[position[slack], 0, lane], -v[position[slack], 1, lane])
            turn = complex(np.cos(w.va[slack]), np.sin(w.va[slack])) * now
            turn = scaled(turn, 1.0 / np.sqrt(squared(turn)))
            for bus in range(len(position)):
                i = position[bus]
                if bus == slack or (w.island[bus] == w.island[slack] and w.kind[bus] != SLACK):
                    turned = complex(v[i, 0, lane], v[i, 1, lane]) * turn
                    v[i, 0, lane], v[i, 1, lane] = turned.real, turned.imag


@kernel
def show_lanes(lanes: Lanes, watches: Watches) -> None:
    """Copy the generator buses into the watches."""
    data, v, gap = lanes.data, lanes.voltage, lanes.step
    for bus in watches[0].buses:
        p, q = gap_at(lanes, lanes.grid.position[bus])
        store_two(gap, lanes.grid.position[bus], p, q)
    for lane in range(LANES):
        w = watches[lane]
        for bus in w.buses:
            i = np.uint64(lanes.grid.position[bus])
            w.mismatch[bus] = complex(gap[i, 0, lane], gap[i, 1, lane])
            w.scheduled[bus] = complex(data[P, i, lane], data[Q, i, lane])
            w.voltage[bus], w.v_set[bus] = (
                complex(v[i, 0, lane], v[i, 1, lane]),
                data[V_SET, i, lane],
            )


@kernel
def next_round(lanes: Lanes, w: Watch, lane: int) -> int:
    """Check a lane's limits, and return the finding."""
    finding, data, v = check(w), lanes.data, lanes.voltage
    if finding == CHANGED:
        for bus in w.buses:
            i = np.uint64(lanes.grid.position[bus])
            data[P, i, lane], data[Q, i, lane] = w.scheduled[bus].real, w.scheduled[bus].imag
            v[i, 0, lane], v[i, 1, lane] = w.voltage[bus].real, w.voltage[bus].imag
            set_kind(lanes, lane, i, w.kind[bus])
    return finding
