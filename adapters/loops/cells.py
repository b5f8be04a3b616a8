"""Values for cells of a net's tables, step by step: from profiles, or set by controllers."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.grid.origin import Cells

Key = tuple[str, str]  # A table of the net, and one of its columns.


class CellValues(NamedTuple):
    """The `values` [step, k] that the `rows` [k] of one column have at each step."""

    rows: Ints
    values: Floats


NetValues = dict[Key, CellValues]


def at_steps(cell_values: NetValues, steps: slice | Ints) -> NetValues:
    return {key: each._replace(values=each.values[steps]) for key, each in cell_values.items()}


def overwritten(first: NetValues, last: NetValues) -> NetValues:
    """The cells of both. Where both have one, the `last` counts."""
    both = first | last
    for key in first.keys() & last.keys():
        kept = ~np.isin(first[key].rows, last[key].rows)
        both[key] = CellValues(
            rows=np.append(first[key].rows[kept], last[key].rows),
            values=np.hstack((first[key].values[:, kept], last[key].values)),
        )
    return both


def as_frames(net: Net, cell_values: NetValues, steps: Any = None) -> dict[Key, Any]:
    """For each column a DataFrame by step and element id, as a study takes its profiles."""
    return {
        key: pd.DataFrame(each.values, steps, net[key[0]].index[each.rows], copy=False)
        for key, each in cell_values.items()
    }


def widen_columns(net: Net, cell_values: NetValues) -> None:
    """Make float64 of each column that cannot hold its values, as writing them would."""
    for (table, column), each in cell_values.items():
        dtype = net[table][column].dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "fiu" and dtype != np.float64:
            with np.errstate(invalid="ignore", over="ignore"):
                fits = np.array_equal(each.values.astype(dtype), each.values, equal_nan=True)
            if not fits:
                net[table][column] = net[table][column].astype(float)


class CellProfile(NamedTuple):
    """At each step, one cell of the net gets an entry of `column`, as `dtype`, times `scale`."""

    column: Array
    at: Ints  # The column's row for each step.
    dtype: Any
    scale: Any


class CellProfiles(dict[Key, dict[int, CellProfile]]):
    """By the column of the cell, then by its row."""

    def at(self, span: slice) -> NetValues:
        found = {}
        for key, by_row in self.items():
            values = np.empty((len(by_row), span.stop - span.start))
            for out, profile in zip(values, by_row.values(), strict=True):
                taken = profile.column[profile.at[span]].astype(profile.dtype, copy=False)
                out[:] = taken if profile.scale is None else taken * profile.scale
            found[key] = CellValues(rows=np.fromiter(by_row, np.int64), values=values.T)
        return found


class ControlledCells:
    """Numbers the cells that controllers set, so that their values are one array of `positions`."""

    def __init__(self, net: Net) -> None:
        self._net, self._count = net, 0
        self._numbers: dict[Key, dict[int, int]] = defaultdict(dict)

    def __len__(self) -> int:
        return self._count

    def add(self, table: str, column: str, id_: Any) -> int:
        by_row, row = self._numbers[table, column], self._net[table].index.get_loc(id_)
        if row not in by_row:
            by_row[row], self._count = self._count, self._count + 1
        return by_row[row]

    def read(self) -> Floats:
        positions = np.empty(self._count)
        for (table, column), by_row in self._numbers.items():
            values = Table(table, self._net[table]).optional(column)
            positions[list(by_row.values())] = values[list(by_row)]
        return positions

    def write(self, positions: Floats) -> None:
        present = self.read()
        for (table, column), by_row in self._numbers.items():
            frame = self._net[table]
            for row, cell in by_row.items():
                if positions[cell] != present[cell]:
                    if positions[cell] % 1:
                        frame[column] = frame[column].astype(float)
                    frame.at[frame.index[row], column] = positions[cell]

    def cell_values(self, positions: Floats) -> NetValues:
        """The `positions` [step, cell], sorted into the net's columns."""
        return {
            key: CellValues(rows=np.fromiter(at, np.int64), values=positions[:, list(at.values())])
            for key, at in self._numbers.items()
        }

    def are_among(self, cell_values: NetValues) -> Bools:
        among = np.zeros(self._count, bool)
        for key in self._numbers.keys() & cell_values.keys():
            by_row = self._numbers[key]
            among[list(by_row.values())] = np.isin(list(by_row), cell_values[key].rows)
        return among

    def as_cells(self, positions: Floats) -> list[Cells]:
        return [
            Cells(table=table, column=column, rows=each.rows, values=each.values[0])
            for (table, column), each in self.cell_values(positions[None]).items()
        ]
