"""What the statements of one contingency do to a grid, each after those before it."""

from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.lists.changes import Change
from ciflow.adapters.lists.numbered_grid import Key, NumberedGrid, Unit
from ciflow.errors import CaseError
from ciflow.grid.elements import SLACK


class Amount(NamedTuple):
    value: float
    unit: str  # MW, MVAR or PERCENT


class ChangedGrid:
    """Powers are in MW and Mvar; those of loads and shunts at 1 pu."""

    def __init__(self, grid: NumberedGrid) -> None:
        self._grid, self._network = grid, grid.network
        self._closed: dict[Key, bool] = {}
        self._on: dict[Unit, bool] = {}
        self._output: dict[Unit, float] = {}
        self._totals: dict[tuple[str, int], complex] = {}  # By LOAD, SHUNT or SWSHUNT, and bus.
        self._removed: set[tuple[str, int, str]] = set()
        self._rescaled: set[tuple[str, int]] = set()
        self._dead: list[int] = []
        self.shortfall_mw = 0.0  # Load added and generation lost.

    def members(self) -> list[Any]:
        numbers = self._grid.numbers
        members: list[Any] = [("bus", numbers[bus]) for bus in self._dead]
        for key, on in (*self._closed.items(), *((u.key, on) for u, on in self._on.items())):
            members.append(Change(key[0], key[1], in_service=True) if on else key)
        for unit, p_mw in self._output.items():
            if self._runs(unit):
                members.append(Change(unit.key[0], unit.key[1], p_mw=p_mw))
        for kind, bus in dict.fromkeys((k.removeprefix("SW"), bus) for k, bus in self._totals):
            total = self._total(kind, bus) + (self._total("SWSHUNT", bus) if kind == "SHUNT" else 0)
            members.append(Change(kind.lower(), numbers[bus], p_mw=total.real, q_mvar=total.imag))
        return members

    def switch_branch(self, buses: list[str], circuit: str, on: bool, one_winding: bool) -> None:
        branch = self._grid.branch(buses, circuit)
        keys = [branch.key]
        if len(buses) == 3:
            windings = [branch.buses.index(self._grid.bus(buses[0]))] if one_winding else range(3)
            keys = [(f"trafo3w_{n + 1}", branch.key[1]) for n in windings]
        self._closed |= dict.fromkeys(keys, on)

    def switch_unit(self, bus: str, id_: str, on: bool) -> None:
        unit = self._grid.unit(bus, id_)
        self.shortfall_mw += self._p_mw(unit) * (self._runs(unit) - on)
        self._on[unit] = on

    def disconnect_bus(self, word: str) -> None:
        if (bus := self._grid.bus(word)) not in self._dead:
            self.shortfall_mw += (self._total("GENERATION", bus) - self._total("LOAD", bus)).real
            self._dead.append(bus)

    def remove(self, kind: str, word: str, id_: str | None) -> None:
        """One load or shunt of a bus, or without an id all of them."""
        bus = self._grid.bus(word)
        parts = self._parts(kind, bus)
        if not parts or (id_ is not None and id_.upper() not in parts):
            name = kind.lower() if id_ is None else f"{kind.lower()} {id_}"
            raise CaseError(f"the grid has no {name} at bus {word}")
        if kind == "SWSHUNT" and self._network.file_controls:
            raise CaseError("a switched shunt cannot be removed while the file's controls act")
        self._removed |= {(kind, bus, own) for own in ([id_.upper()] if id_ else parts)}
        left = [power for own, power in parts.items() if (kind, bus, own) not in self._removed]
        if any(left) and (kind, bus) in self._rescaled:
            raise CaseError(f"a part of bus {word}'s {kind.lower()} goes after the whole changed")
        if any(left) and kind == "LOAD" and any(self._zip_shares(bus)):
            raise CaseError(f"the loads of bus {word} depend on its voltage, and go only together")
        self._add(kind, bus, sum(left) - self._total(kind, bus))

    def change(self, quantity: str, word: str, amount: Amount, is_total: bool) -> None:
        bus, kind = self._grid.bus(word), quantity.split()[-1]
        power, present = self._measure(quantity, bus, amount)
        self._shift(kind, bus, power - present if is_total else power)

    def move(self, quantity: str, source: str, target: str, amount: Amount) -> None:
        start, end, kind = self._grid.bus(source), self._grid.bus(target), quantity.split()[-1]
        if kind == "LOAD" and not np.allclose(self._zip_shares(start), self._zip_shares(end)):
            raise CaseError(f"the loads of buses {source} and {target} follow the voltage unalike")
        power, _ = self._measure(quantity, start, amount)
        self._shift(kind, start, -power)
        self._shift(kind, end, power)

    def dispatch(self, shares: list[tuple[str, float]], p_mw: float) -> None:
        total = sum(factor for _, factor in shares)
        if total <= 0 or any(factor < 0 for _, factor in shares):
            raise CaseError("a DISPATCH needs buses with factors above 0")
        for word, factor in shares:
            self._add("GENERATION", self._grid.bus(word), p_mw * factor / total)

    def _measure(self, quantity: str, bus: int, amount: Amount) -> tuple[complex, complex]:
        """The power that an amount stands for, and the part of the bus's own that it concerns."""
        present = self._total(quantity.split()[-1], bus)
        is_reactive = amount.unit == "MVAR" or quantity == "REACTIVE LOAD"
        is_active = amount.unit == "MW" or quantity in ("ACTIVE LOAD", "GENERATION")
        if is_active and is_reactive:
            raise CaseError(f"{quantity.lower()} does not change in {amount.unit}")
        if quantity == "LOAD" and is_active and abs(present.real) > 1e-9:  # At its power factor.
            return present * amount.value / present.real, present
        present = 1j * present.imag if is_reactive else present.real if is_active else present
        if amount.unit == "PERCENT":
            return present * amount.value / 100, present
        return amount.value * (1j if is_reactive else 1), present

    def _shift(self, kind: str, bus: int, power: complex) -> None:
        if kind == "GENERATION" and self._network.buses.kind[bus] == SLACK:
            number = self._grid.numbers[bus]
            raise CaseError(f"bus {number} is a slack, whose generation follows from the flow")
        self._rescaled.add((kind, bus))
        self._add(kind, bus, power)

    def _add(self, kind: str, bus: int, power: complex) -> None:
        if kind != "GENERATION":
            self._totals[kind, bus] = self._total(kind, bus) + power
            self.shortfall_mw += power.real * (bus not in self._dead)
            return
        if not (units := self._running_at(bus)):
            raise CaseError(f"bus {self._grid.numbers[bus]} has no unit in service")
        total = self._total(kind, bus).real
        for unit in units:
            share = self._p_mw(unit) / total if abs(total) > 1e-9 else 1 / len(units)
            self._output[unit] = self._p_mw(unit) + share * power.real
        self.shortfall_mw -= power.real

    def _total(self, kind: str, bus: int) -> complex:
        if kind == "GENERATION":
            return sum(map(self._p_mw, self._running_at(bus)))
        return self._totals.get((kind, bus), complex(sum(self._parts(kind, bus).values())))

    def _parts(self, kind: str, bus: int) -> dict[str, complex]:
        """By id. A case has one load and one shunt at a bus."""
        if (listed := self._grid.origin.bus_parts) is not None:
            return listed[kind].at(bus)
        buses = self._network.buses
        power = {"LOAD": buses.load[bus], "SHUNT": buses.shunt[bus]}.get(kind, 0)
        return {"1": complex(power) * self._network.base_mva} if power else {}

    def _zip_shares(self, bus: int) -> list[complex]:
        demands = self._network.demands
        return list(demands.zip_share[bus]) if demands and len(demands.zip_share) else [0, 0]

    def _running_at(self, bus: int) -> list[Unit]:
        return [unit for unit in self._grid.units.get(bus, ()) if self._runs(unit)]

    def _runs(self, unit: Unit) -> bool:
        gens = self._network.gens
        is_on = self._on.get(unit, bool(gens.in_service[unit.row]))
        return is_on and gens.bus[unit.row] not in self._dead

    def _p_mw(self, unit: Unit) -> float:
        own = self._network.gens.power[unit.row].real * self._network.base_mva
        return self._output.get(unit, float(own))
