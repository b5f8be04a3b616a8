"""A slack for each synchronous area. pypowsybl's is any bus; ciflow's holds its voltage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ciflow.adapters.powsybl.branch_table import BranchTable
from ciflow.adapters.powsybl.regulation import Regulation
from ciflow.adapters.powsybl.tables import BASE_MVA, Snapshot, Table
from ciflow.adapters.powsybl.topology import Topology
from ciflow.adapters.powsybl.units import UnitTable
from ciflow.border.protocol import Loop
from ciflow.compiled.arrays import Floats, Ints
from ciflow.controls.tap_changer import TapChanger
from ciflow.formulations.state import State
from ciflow.grid.elements import MOVES_RATIO

KIND = "slack"
# With fewer beside remote plants, all might reach their Q limits, and leave none to be the slack.
_FEWEST_LOCAL_BUSES = 10
_LINK_PU = 1e-3j


class Slacks(NamedTuple):
    """`units` take their area's balance. The areas of `bus_rows` have a source of P alone there."""

    units: tuple[int, ...]
    bus_rows: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class ActivePowerOnly(TapChanger):
    """The ratio of the link to a slack, which keeps its Q at 0 and so leaves the voltage free."""

    needs_voltages = True

    def __str__(self) -> str:
        return f"the slack at bus {self.branch[1]}"  # type: ignore[index]

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        loop = super().start(controls, state)
        loop.sets_the_grid = False  # It must also act while real taps stand still.
        return loop


def choose_slacks(
    snapshot: Snapshot, regulation: Regulation, size: Floats, area: Ints, joined_area: Ints
) -> Slacks:
    """In the main part, which HVDC lines join. `size` is each unit's largest P."""
    rows = len(snapshot["bus"])
    main = np.bincount(joined_area[:rows], minlength=1).argmax()
    named = snapshot["bus"].rows(snapshot["slackTerminal"]["bus_id"])
    bus, units, bus_rows = regulation.bus, [], []
    holders = np.flatnonzero(regulation.holds & (joined_area[bus] == main))
    is_named = np.isin(bus[holders], named) & (size[holders] > 0)  # A compensator gives no P.
    holders = holders[np.lexsort((-size[holders], ~is_named))]
    for each in np.unique(area[bus[holders]]).tolist():
        own = holders[area[bus[holders]] == each]
        local = own[~regulation.is_remote[own]]
        if len(local) == len(own) or len(np.unique(bus[local])) >= _FEWEST_LOCAL_BUSES:
            units.append(int(local[0]))
        else:
            places = np.concatenate((named[named >= 0], bus[own], np.arange(rows)))
            bus_rows.append(int(places[(places < rows) & (area[places] == each)][0]))
    return Slacks(units=tuple(units), bus_rows=tuple(bus_rows))


def acting_units(chosen: Sequence[int], regulation: Regulation, on: Ints, area: Ints) -> list[int]:
    """If a change stops one from holding its own voltage, another in its area takes over."""
    local, found = np.flatnonzero(regulation.holds & ~regulation.is_remote), list[int]()
    for unit in (unit for unit in chosen if on[unit]):
        others = local[area[regulation.bus[local]] == area[regulation.bus[unit]]]
        found += [unit] if unit in others else others[:1].tolist()
    return found


def sources(
    snapshot: Snapshot, topology: Topology, slacks: Slacks
) -> tuple[BranchTable, UnitTable]:
    """The links, and the units behind them."""
    rows = np.array(slacks.bus_rows, np.int64)
    table = Table(KIND, ids=snapshot["bus"].ids[rows], columns={})
    kv, near = snapshot["bus"]["kv"][rows], topology.position[rows]
    far, none = topology.add_inner_buses(kv), np.full(len(rows), -1)
    links = BranchTable(
        table=table,
        ends=np.array((near.clip(0), far)),
        bus_rows=np.array((rows, none)),
        kv=np.array((kv, kv)),
        in_service=near >= 0,
        impedance=_LINK_PU * kv**2 / BASE_MVA,
        ground=np.zeros((2, len(rows)), np.complex128),
        changer=MOVES_RATIO,
    )
    units = UnitTable(
        table=table,
        bus=far,
        bus_rows=rows,
        in_service=near >= 0,
        p_min=-np.inf,
        p_max=np.inf,
        regulates=True,
        target_kv=kv,
    )
    return links, units


def source_controls(links: BranchTable) -> list[ActivePowerOnly]:
    return [
        ActivePowerOnly((KIND, id_), q_mvar=0.0, min_ratio=0.1, max_ratio=10.0)
        for id_ in links.table.ids[links.in_service]
    ]
