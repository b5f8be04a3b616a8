"""The records of a file, by section. Sections and fields have the names that .rawx gives them."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from math import isfinite, nan
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.errors import CaseError


@dataclass
class Records:
    """A row may be shorter than `fields`; a blank is None. `place` says where a cell stands."""

    fields: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    place: Callable[[int, int], str] = lambda row, column: ""

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _columns(self) -> list[Sequence[object]]:
        return list(zip_longest(*self.rows))

    def _cells(self, name: str) -> Sequence[object]:
        column = self.fields.index(name) if name in self.fields else len(self._columns)
        return self._columns[column] if column < len(self._columns) else [None] * len(self)

    def followed_by(self, other: "Records") -> "Records":
        if not len(other):
            return self
        fields = list(dict.fromkeys((*self.fields, *other.fields)))
        rows = [
            row for each in (self, other) for row in zip(*map(each._cells, fields), strict=True)
        ]

        def place(row: int, column: int) -> str:
            return self.place(row, 0) if row < len(self) else other.place(row - len(self), 0)

        return Records(fields=fields, rows=rows, place=place)

    def some(self, chosen: Bools, **columns: Array | Sequence[object]) -> "Records":
        """Records of other columns, which stand where the chosen rows do."""
        rows = np.flatnonzero(chosen).tolist()
        cells = [[column[row] for column in columns.values()] for row in rows]
        return Records(fields=list(columns), rows=cells, place=lambda k, _: self.place(rows[k], 0))

    def texts(self, name: str, default: str = "") -> list[str]:
        return [
            ("" if cell is None else str(cell).strip()) or default for cell in self._cells(name)
        ]

    def numbers(
        self, name: str, default: float | Floats = nan, needed: Bools | bool = True
    ) -> Floats:
        """Without a default, a blank is an error in the rows where the field is `needed`."""
        cells = self._cells(name)
        values = _numbers(cells)
        for row in np.flatnonzero(np.isinf(values))[:1].tolist():
            raise self.error(row, name, f"{name.upper()} is {cells[row]!r}, which is not a number")
        values = np.where(np.isnan(values), default, values)
        self.refuse(np.isnan(values) & needed, name, "is missing")
        return values

    def codes(self, name: str, default: float = nan, allowed: Collection[int] = ()) -> Ints:
        values = self.numbers(name, default)
        self.refuse(
            (values != np.floor(values)) | (abs(values) > 1e15), name, "is not a whole number"
        )
        if allowed:
            cause = f"is not one of {', '.join(map(str, allowed))}"
            self.refuse(~np.isin(values, list(allowed)), name, cause)
        return values.astype(np.int64)

    def in_service(self, name: str = "stat") -> Bools:
        is_on: Bools = self.codes(name, 1, (0, 1)) == 1
        return is_on

    def refuse(self, bad: Bools, name: str, cause: str) -> None:
        for row in np.flatnonzero(bad)[:1].tolist():
            cell = self._cells(name)[row]
            raise self.error(
                row, name, f"{name.upper()}{'' if cell is None else f', {cell},'} {cause}"
            )

    def error(self, row: int, name: str, text: str) -> CaseError:
        column = self.fields.index(name) if name in self.fields else 0
        return CaseError(f"{self.place(row, column)}: {text}")


def _numbers(cells: Sequence[Any]) -> Floats:
    """NaN for a blank."""
    if cells.count(None) == len(cells):
        return np.full(len(cells), nan)
    with suppress(TypeError, ValueError):  # Nearly always all are plain numbers, as text.
        if "_" not in "".join(cells) and np.isfinite(values := np.array(cells, float)).all():
            return values
    return np.array([nan if cell is None else _number(cell) for cell in cells], float)


def _number(cell: object) -> float:
    """Infinity for what is none. Fortran writes D for an exponent."""
    try:
        text = str(cell)
        value = float(
            text if "D" not in text and "d" not in text else text.lower().replace("d", "e")
        )
    except ValueError:
        return np.inf
    return value if isfinite(value) and "_" not in text else np.inf


@dataclass
class GridFile:
    """What a file holds. A line with no resistance and at most the `threshold` has no impedance."""

    name: str
    sections: dict[str, Records] = field(default_factory=dict)
    threshold: float = 1e-4
    fixes_q: bool = True  # Whether a machine with equal Q limits is a fixed injection.

    def __getitem__(self, section: str) -> Records:
        return self.sections.get(section, Records())

    @property
    def base_mva(self) -> float:
        base = self["caseid"].numbers("sbase", 100.0)
        self["caseid"].refuse(base <= 0, "sbase", "must be above 0")
        return float(base[0])
