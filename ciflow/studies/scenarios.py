"""A scenario is a step of the profiles with an outage. Every study builds its rows here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.grid.origin import Cells
from ciflow.studies.rows.description import Outage, RowSet


class Column(NamedTuple):
    """Some rows of a column of the source. Where its values are `words`, numbers stand for them."""

    table: str
    column: str
    rows: Ints
    words: Array | None


class GridChanges(NamedTuple):
    """What some steps change of the grid itself: the `columns`, side by side."""

    columns: tuple[Column, ...]
    values: Floats

    def take(self, steps: slice | Ints) -> "GridChanges":
        return GridChanges(self.columns, self.values[steps])

    def cells(self, step: int) -> tuple[Cells, ...]:
        found, first = [], 0
        for each in self.columns:
            values = self.values[step, first : first + len(each.rows)].copy()
            first = first + len(each.rows)
            values = values if each.words is None else each.words[values.astype(np.int64)]
            found.append(Cells(table=each.table, column=each.column, rows=each.rows, values=values))
        return tuple(found)

    def groups(self, in_order: bool) -> list[Ints]:
        """The steps that share a grid. If `in_order`, only those that follow each other do."""
        bits = self.values.view(np.int64)  # NaN equals NaN here.
        if in_order:
            changed = (bits[1:] != bits[:-1]).any(axis=1)
            return np.split(np.arange(len(bits)), 1 + np.flatnonzero(changed))
        groups: dict[bytes, list[int]] = {}
        for step, row in enumerate(bits[:, (bits != bits[0]).any(axis=0)]):
            groups.setdefault(row.tobytes(), []).append(step)
        return [np.array(steps) for steps in groups.values()]


@dataclass(frozen=True)
class Scenarios:
    """Rows of the source's grid that are yet to be solved, with what they change of that grid."""

    rows: RowSet[Any]
    changes: GridChanges | None = None
    inputs_on: Callable[[Any], Any] | None = None  # The rows' inputs on a changed grid.

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def varies_grid(self) -> bool:
        return self.changes is not None or any(each.others for each in self.rows.outages or ())

    def take(self, chosen: Ints) -> "Scenarios":
        changes = self.changes and self.changes.take(chosen)
        return replace(self, rows=self.rows.take(chosen), changes=changes)

    def with_outages(self, outages: Sequence[Outage] | None) -> "Scenarios":
        """One for each row."""
        return replace(self, rows=replace(self.rows, outages=outages))

    def with_each(self, outages: Sequence[Outage]) -> "Scenarios":
        """All these outages at the first step, then all at the second, and so on."""
        repeated = self.take(np.arange(len(self)).repeat(len(outages)))
        return repeated.with_outages(list(outages) * len(self))


class StepValues(Protocol):
    """A series' profiles, as an adapter has read and checked them."""

    labels: Sequence[Any]
    varies_grid: bool

    @property
    def inputs_on(self) -> Callable[[Any], Any]:
        """For a grid, what the columns of `values` stand for."""

    def values(self, span: slice, out: Floats) -> Floats: ...
    def changes(self, span: slice) -> GridChanges | None: ...


class ScenarioBuilder:
    def __init__(self, steps: StepValues, grid: object) -> None:
        self.steps, self.count, self.inputs = steps, len(steps.labels), steps.inputs_on(grid)

    def at(self, span: slice, out: Floats | None = None) -> Scenarios:
        """These steps, with nothing out. `out` is room for their values."""
        steps = self.steps
        buffer = np.empty((span.stop - span.start, self.inputs.width)) if out is None else out
        rows = RowSet(inputs=self.inputs, values=steps.values(span, buffer))
        if not steps.varies_grid:
            return Scenarios(rows)
        return Scenarios(rows=rows, changes=steps.changes(span), inputs_on=steps.inputs_on)


def spans_of(count: int, size: int, first: int = 0) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(first, count, size)]
