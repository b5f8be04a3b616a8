"""A network's tables as plain arrays, in pypowsybl's own names and units."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Ints
from ciflow.errors import CaseError
from ciflow.grid.labels import Elements, listing
from ciflow.grid.origin import Cells

BASE_MVA = 100.0
# The kinds of element that have terminals, each with the endings of those terminals' columns.
SIDES = {"line": ("1", "2"), "trafo": ("1", "2"), "trafo3w": ("1", "2", "3")} | dict.fromkeys(
    (
        *("boundary_line", "load", "shunt", "busbar_section"),
        *("gen", "battery", "svc", "vsc_station", "lcc_station"),
    ),
    ("",),
)


@dataclass(frozen=True, eq=False)
class Table:
    """A terminal has the columns `node`, `attached`, `kv` and `bus`, a row of the buses."""

    kind: str
    ids: Array
    columns: dict[str, Array]

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, column: str) -> Array:
        return self.columns[column]

    @cached_property
    def row_of(self) -> dict[str, int]:
        return {id_: row for row, id_ in enumerate(self.ids.tolist())}

    def rows(self, ids: Iterable[str]) -> Ints:
        """-1 for an id that it lacks."""
        return np.array([self.row_of.get(id_, -1) for id_ in ids], np.int64)

    def of(self, elements: "Table", column: str, default: Any) -> Array:
        """An extension's column, for each of the elements."""
        values, rows = np.full(len(elements), default), elements.rows(self.ids)
        values[rows[rows >= 0]] = self[column][rows >= 0]
        return values

    def elements(self, first: int = 0) -> Elements:
        position = first + np.arange(len(self))
        return Elements(self.kind, ids=self.ids, position=position, names=self.columns.get("name"))

    def take(self, chosen: Bools | Ints) -> "Table":
        columns = {name: values[chosen] for name, values in self.columns.items()}
        return Table(self.kind, ids=self.ids[chosen], columns=columns)

    def listing(self, chosen: Bools | Ints) -> str:
        rows = np.arange(len(self))[chosen].tolist()
        return listing(map(self.elements().describe, rows), len(rows))

    def refuse(self, is_bad: Bools, cause: str) -> None:
        if is_bad.any():
            raise CaseError(f"{self.listing(is_bad)}: {cause}")

    def with_values(self, column: str, rows: Ints, values: Array) -> "Table":
        changed = self[column].copy()
        changed[rows] = values
        other = replace(self, columns=self.columns | {column: changed})
        vars(other)["row_of"] = self.row_of
        return other


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that is read of a network. `wires` [2, wire] are the nodes' internal connections."""

    name: str
    tables: dict[str, Table]
    nodes: int
    wires: Ints

    def __getitem__(self, kind: str) -> Table:
        return self.tables[kind]

    def with_cells(self, cells: Sequence[Cells]) -> "Snapshot":
        tables = dict(self.tables)
        for each in cells:
            tables[each.table] = tables[each.table].with_values(each.column, each.rows, each.values)
        return replace(self, tables=tables)
