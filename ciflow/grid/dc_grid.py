"""DC grids, and the converters that join them to the AC grid.

To the engine a DC grid is an island like any other, whose branches have only resistance. Without
reactive power its voltages stay real: at 0°, or at 180° for a negative pole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, frozen
from ciflow.grid.elements import ISOLATED, PQ, SLACK, Branches, Generators, Table
from ciflow.grid.labels import Elements, Rows
from ciflow.grid.topology import Supply, find_supply

AC, DC = range(2)


class DcBuses(NamedTuple):
    """Each row has a bus of its own in the engine. `limits` are the lower and upper voltages."""

    rows: Elements
    limits: Floats


@dataclass(frozen=True, eq=False)
class Converters(Table):
    """Voltage-source converters. `bus`, `terminal`, `role` and `target` have a row for each side.

    A side makes its bus the kind in `role`. If that is PQ, it takes its `target`: Q on the AC side
    and P on the DC side. Else it holds that voltage. At most one side is a slack.

    A lossless bridge lies behind `impedance` and `resistance`, and `conductance` at the DC
    terminal. Where `inner_vm` is not NaN, it holds the AC voltage at the bridge in place of its Q.
    """

    rows: Rows
    bus: Ints
    terminal: Ints
    role: Ints
    target: Floats
    impedance: Complexes
    resistance: Floats
    conductance: Floats
    inner_vm: Floats
    in_service: Bools

    def describe(self, converter: int) -> str:
        return str(self.rows.describe(converter))

    def energise(self, kind: Ints, branches: Branches, gens: Generators) -> tuple[Bools, Supply]:
        """The converters that work, and the supply with them.

        One works if each side is supplied, or is the slack there. So supply spreads from the
        generators, and no converters can keep each other alive.
        """
        usable = self.in_service & (kind[self.bus] != ISOLATED).all(axis=0)
        works = np.zeros(len(usable), bool)
        while True:
            holds, kinds = works & (self.role != PQ), kind.copy()
            np.maximum.at(kinds, self.bus[holds], self.role[holds])
            buses = np.concatenate((gens.bus, self.bus[holds]))
            on = np.concatenate((gens.in_service, holds[holds]))
            supply = find_supply(frozen(kinds), branches, frozen(buses), on)
            now = usable & ((supply.island[self.bus] >= 0) | (self.role == SLACK)).all(axis=0)
            if (now == works).all():
                return works, supply._replace(live_gens=supply.live_gens[: len(gens.bus)])
            works = now

    def hold(self, works: Bools, v_set: Floats) -> None:
        holds = works & (self.role != PQ)
        v_set[self.bus[holds]] = np.abs(self.target[holds])

    def inner_voltages(self, voltage: Complexes, given: Floats) -> tuple[Complexes, Floats]:
        """At the bridges' two sides, for the P and Q and the DC power that they give."""
        ac, dc = voltage[..., self.bus[AC]], voltage[..., self.bus[DC]].real
        current = given[2] / dc + self.conductance * dc
        inner_ac = ac + self.impedance * np.conj((given[0] + 1j * given[1]) / ac)
        return inner_ac, dc + self.resistance * current

    def opposed(
        self, works: Bools, units: Generators, live: Bools, describe: Callable[[int], str]
    ) -> tuple[int, list[str]]:
        """A bus that is to be held at two voltages, and who asks for which; or -1."""
        holds = works & (self.role != PQ)
        bus = np.concatenate((self.bus[holds], units.bus[live]))
        wanted = np.concatenate((self.target[holds], units.v_set[live]))
        count, first = np.count_nonzero(holds), np.full(bus.max(initial=0) + 1, np.nan)
        first[bus[:count]] = wanted[:count]
        first_of = np.concatenate((first[bus[:count]], np.abs(first[bus[count:]])))
        for k in np.flatnonzero(np.abs(wanted - first_of) > 1e-5 * np.abs(wanted))[:1]:
            names = [
                *map(self.describe, np.nonzero(holds)[1].tolist()),
                *map(describe, np.flatnonzero(live).tolist()),
            ]
            rivals = np.flatnonzero(bus == bus[k])
            return int(bus[k]), [f"{names[each]} {wanted[each]:g} pu" for each in rivals]
        return -1, []
