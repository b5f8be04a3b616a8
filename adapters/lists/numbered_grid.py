"""A grid's elements as PSS/E names them: by buses, and a circuit or an id."""

from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.matpower.origin import CaseOrigin
from ciflow.adapters.psse.origin import FileOrigin
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError
from ciflow.grid.network import Network

Key = tuple[str, Any]


class Branch(NamedTuple):
    """A transformer with three windings has three `buses`, and a row for each."""

    key: Key
    buses: tuple[int, ...]
    rows: tuple[int, ...]
    circuit: str


class Unit(NamedTuple):
    key: Key
    row: int
    id: str


class NumberedGrid:
    """Buses count by their rows. A case's circuits and units count from 1, in row order."""

    def __init__(self, network: Network) -> None:
        if not isinstance(network.origin, CaseOrigin):
            raise CaseError(
                "PSS/E's lists name elements by bus numbers, so they need a PSS/E file or a "
                "MATPOWER case"
            )
        self.network, self.origin = network, network.origin
        self.has_ids = isinstance(network.origin, FileOrigin)
        self.numbers: list[int] = network.labels.bus.tables[0].ids.tolist()
        self._row_of = {str(number): row for row, number in enumerate(self.numbers)}

    def column(self, name: str) -> Floats:
        """Each bus's BUS, AREA, ZONE, OWNER or KV."""
        buses = self.network.buses
        values = {
            "BUS": self.numbers,
            "AREA": buses.area,
            "ZONE": self.origin.zone,
            "OWNER": self.origin.owner,
            "KV": buses.base_kv,
        }[name]
        if values is None:
            raise CaseError(f"the grid's buses have no {name.lower()}")
        return np.asarray(values, float)[: len(self.numbers)]

    def bus(self, word: str) -> int:
        """By its number, its name, or its name and then its base voltage."""
        if (row := self._row_of.get(word.lstrip("0"))) is not None:
            return row
        kv, found = self.network.buses.base_kv, self._named.get(_plain(word), [])
        for cut in range(len(word) - 1, max(len(word) - 9, 0), -1):
            if not found and (tail := word[cut:].strip()).replace(".", "", 1).isdecimal():
                named = self._named.get(_plain(word[:cut]), [])
                found = [row for row in named if abs(kv[row] - float(tail)) < 0.05]
        if len(found) != 1:
            raise CaseError(f"the grid has {'more than one' if found else 'no'} bus {word}")
        return found[0]

    @cached_property
    def _named(self) -> dict[str, list[int]]:
        rows, names = defaultdict(list), self.network.labels.bus.tables[0].names
        for row, name in enumerate(() if names is None else names):
            rows[_plain(str(name))].append(row)
        return rows

    @cached_property
    def joining(self) -> dict[tuple[int, ...], list[Branch]]:
        """The branches between each sorted set of buses."""
        found: dict[tuple[int, ...], list[Branch]] = defaultdict(list)
        tables = {table.kind: table for table in self.network.labels.branch.tables}
        start, end = self.network.branches.from_bus.tolist(), self.network.branches.to_bus.tolist()
        for kind, table in tables.items():
            if kind in ("trafo3w_2", "trafo3w_3"):
                continue
            parts = [tables[f"trafo3w_{n}"] for n in "123"] if kind == "trafo3w_1" else [table]
            for k, id_ in enumerate(table.ids.tolist()):
                rows = tuple(int(part.position[k]) for part in parts)
                buses = (*(start[row] for row in rows), end[rows[0]])[:3]
                parallel = found[tuple(sorted(buses))]
                circuit = id_.split("-", len(buses))[-1] if self.has_ids else str(len(parallel) + 1)
                key = kind.removesuffix("_1"), id_
                parallel.append(Branch(key=key, buses=buses, rows=rows, circuit=circuit.upper()))
        return dict(found)

    @cached_property
    def branches(self) -> list[Branch]:
        found = (branch for parallel in self.joining.values() for branch in parallel)
        return sorted(found, key=lambda branch: branch.rows)

    def branch(self, words: list[str], circuit: str) -> Branch:
        buses = tuple(map(self.bus, words))
        parallel = self.joining.get(tuple(sorted(buses)), [])
        found = [branch for branch in parallel if branch.circuit == circuit.upper()]
        found = [branch for branch in found if branch.buses == buses] or found
        if len(found) != 1:
            name = "-".join((*words, circuit))
            raise CaseError(f"the grid has {'more than one' if found else 'no'} branch {name}")
        return found[0]

    @cached_property
    def units(self) -> dict[int, list[Unit]]:
        """At each bus that has any."""
        found: dict[int, list[Unit]] = defaultdict(list)
        table = self.network.labels.gen.tables[0]
        for id_, row in zip(table.ids.tolist(), table.position.tolist(), strict=True):
            at_bus = found[int(self.network.gens.bus[row])]
            own = id_.split("-", 1)[1] if self.has_ids else str(len(at_bus) + 1)
            at_bus.append(Unit(key=(table.kind, id_), row=row, id=own.upper()))
        return dict(found)

    def unit(self, bus: str, id_: str) -> Unit:
        for unit in self.units.get(self.bus(bus), ()):
            if unit.id == id_.upper():
                return unit
        raise CaseError(f"the grid has no unit {id_} at bus {bus}")


def _plain(name: str) -> str:
    return " ".join(name.upper().split())
