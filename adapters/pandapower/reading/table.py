"""One table of a net, as plain arrays of our own, whatever dtypes it was saved with."""

from collections.abc import Mapping
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from ciflow.adapters.pandapower.reading import frames
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints, filled
from ciflow.compiled.jit import kernel
from ciflow.errors import CaseError
from ciflow.grid.checks import refuse
from ciflow.grid.labels import Elements

_FLOAT, _BOOL = np.dtype(float), np.dtype(bool)
_TRUTH = {"true": 1.0, "false": 0.0}
# pandapower's equivalents write 1.8e308 for "not coupled". This much carries as little current,
# and can be computed with.
_OPEN_CIRCUIT = 1e30


class Snapshot:
    """A frame's columns as they were, to be read in its place. It notes which ones are."""

    def __init__(self, index: Any, columns: dict[str, Any]) -> None:
        self.index, self.columns, self.read = index, columns, set[str]()

    @classmethod
    def of(cls, frame: Any) -> "Snapshot":
        column = frames.reader(frame)
        return cls(frame.index, {name: column(name).copy() for name in frame.columns.tolist()})

    def get(self, column: str) -> Any:
        self.read.add(column)
        return self.columns.get(column)


class Table:
    """Reading checks no value. It notes what is needed, for `refuse_blanks` after a failure."""

    def __init__(self, name: str, frame: Any) -> None:
        self.name, self.index = name, frame.index
        self.raw = frame.get if type(frame) is Snapshot else frames.reader(frame)
        self._lookup: Ints | None = None
        self._needed: list[tuple[str, Floats, bool]] = []
        ids = self.index.values
        self.ids: Array = ids if type(ids) is np.ndarray else self.index.to_numpy()
        self.size = len(self.ids)
        names = self.raw("name")
        self._names = None if names is None else np.array(names, object)

    def __contains__(self, column: str) -> bool:
        return self.raw(column) is not None

    def numbers(self, column: str, absent: float | None = None, positive: bool = False) -> Floats:
        """A column that each row in use must fill. It can be missing if `absent` is given."""
        values: Floats | None = self.raw(column)
        if values is None:
            if absent is None:
                raise CaseError(f"net.{self.name} has no column {column}")
            return filled(self.size, absent)
        values = values.copy() if values.dtype is _FLOAT else self._floats(column, values)
        self._needed.append((column, values, positive))
        return values

    def optional(self, column: str, blank: float | None = None) -> Floats:
        """A column with NaN, or `blank`, where a cell or the whole of it is missing."""
        values: Floats | None = self.raw(column)
        if values is None:
            return filled(self.size, np.nan if blank is None else blank)
        values = values.copy() if values.dtype is _FLOAT else self._floats(column, values)
        if blank is not None:
            _fill_blanks(values, blank)
        return values

    def pairs(self, real: str, imaginary: str, absent: float | None = None) -> Array:
        """Two columns as one complex one."""
        return _paired(self.numbers(real, absent), self.numbers(imaginary, absent), np.inf)

    def impedance(self, resistance: str, reactance: str) -> Array:
        return _paired(self.numbers(resistance), self.numbers(reactance), _OPEN_CIRCUIT)

    def flags(self, column: str, blank: bool) -> Bools:
        values = self.raw(column)
        if type(values) is np.ndarray and values.dtype is _BOOL:
            return values.copy()
        if values is None:
            return filled(self.size, blank, _BOOL)
        return self.optional(column, float(blank)).astype(_BOOL)

    def codes(self, column: str, meanings: Mapping[str, int]) -> Ints:
        """The number that each cell's word stands for; -1 for any other."""
        values = self.raw(column)
        if values is None:
            return filled(self.size, -1, np.int64)
        return np.fromiter(map(meanings.get, values.tolist(), repeat(-1)), np.int64, self.size)

    def references(self, column: str) -> Ints:
        """A column of another table's ids; -1 where it is blank."""
        values = self.raw(column)
        if type(values) is np.ndarray and values.dtype.kind in "iu":
            return values.astype(np.int64)
        return np.nan_to_num(self.numbers(column), nan=-1, posinf=-1, neginf=-1).astype(np.int64)

    def rows_of(self, ids: Ints) -> Ints:
        """The row of each id; -1 for none."""
        if self._lookup is None:
            is_whole = self.ids.dtype.kind in "iu"
            self._lookup = _row_by_id(self.ids.astype(np.int64)) if is_whole else ids[:0]
        if len(self._lookup):  # Far faster than pandas's hash table.
            return _look_up(self._lookup, ids)
        if not self.index.is_unique:
            refuse(self.index.duplicated(), self.describe, "two rows have this index")
        rows: Ints = self.index.get_indexer(ids).astype(np.int64, copy=False)
        return rows

    def with_values(self, column: str, rows: Ints, values: Array) -> Array:
        """A copy of a column with these in some rows. One that is missing is blank in the rest."""
        if values.dtype == object:
            present = self.raw(column)
            new = np.full(self.size, None) if present is None else np.array(present, object)
        else:
            new = self.optional(column)
        new[rows] = values
        return new

    def elements(self, position: Ints, kind: str | None = None) -> Elements:
        return Elements(kind=kind or self.name, ids=self.ids, position=position, names=self._names)

    def describe(self, row: int) -> str:
        return self.elements(self.ids).describe(row)

    def refuse_blanks(self, used: Bools) -> None:
        for column, values, positive in self._needed:
            refuse(used & ~np.isfinite(values), self.describe, f"its {column} is NaN or infinite")
            if positive:
                refuse(used & (values <= 0), self.describe, f"its {column} is not above 0")

    def _floats(self, column: str, values: Any) -> Floats:
        if type(values) is np.ndarray and values.dtype.kind in "fiub":
            return values.astype(_FLOAT)
        try:
            if hasattr(values, "to_numpy"):
                return np.array(values.to_numpy(_FLOAT, na_value=np.nan))
            return np.array(values, _FLOAT)
        except (TypeError, ValueError):
            return np.array([self._number(column, *cell) for cell in enumerate(values)], _FLOAT)

    def _number(self, column: str, row: int, cell: Any) -> float:
        word = cell.strip().lower() if isinstance(cell, str) else None
        if pd.isna(cell) is True or word == "":
            return np.nan
        try:
            return _TRUTH[word] if word in _TRUTH else float(cell)
        except (TypeError, ValueError):
            place = self.describe(row)
            raise CaseError(f"{place}: its {column} is {cell!r}, which is no number") from None


@kernel
def _fill_blanks(values: Floats, blank: float) -> None:
    for k in range(len(values)):
        if values[k] != values[k]:
            values[k] = blank


@kernel
def _row_by_id(ids: Ints) -> Ints:
    """Empty if the ids are negative, too large, or not unique."""
    lowest, highest = 0, 0
    for id_ in ids:
        lowest, highest = min(lowest, id_), max(highest, id_)
    if lowest < 0 or highest > 10_000 + 50 * len(ids):
        return ids[:0]
    lookup = np.full(highest + 1, -1)
    for row in range(len(ids)):
        if lookup[ids[row]] >= 0:
            return ids[:0]
        lookup[ids[row]] = row
    return lookup


@kernel
def _look_up(lookup: Ints, ids: Ints) -> Ints:
    rows = np.empty_like(ids)
    for k in range(len(ids)):
        rows[k] = lookup[ids[k]] if 0 <= ids[k] < len(lookup) else -1
    return rows


@kernel
def _paired(real: Floats, imaginary: Floats, most: float) -> Complexes:
    values = np.empty(len(real), np.complex128)
    for k in range(len(real)):
        x, y = real[k], imaginary[k]
        values[k] = complex(most if abs(x) > most else x, most if abs(y) > most else y)
    return values
