"""The grids of rows that change more than injections. Each is read from the source anew."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from threading import Lock
from typing import Any, Generic, TypeVar

import numpy as np

from ciflow.compiled.arrays import Floats
from ciflow.errors import NoSlack
from ciflow.grid.network import Network
from ciflow.grid.new_slacks import candidates, with_new_slacks
from ciflow.grid.origin import Cells
from ciflow.studies.rows.description import V_SET, Cell, Inputs, Outage

Grid = TypeVar("Grid")
# The variants that are kept have about so many buses together.
_KEPT_BUSES, _FEWEST_KEPT = 100_000, 4


class Variants(Generic[Grid]):
    """Keeps the last few. Threads can share it. `fitted` adds what the source does not have."""

    def __init__(
        self,
        grid: Grid,
        new_slack: bool | str = False,
        fitted: Callable[[Grid], Grid] | None = None,
    ) -> None:
        self._bare, self._fitted, grid = grid, fitted, fitted(grid) if fitted else grid
        self.grid, self._lock, self._new_slack = grid, Lock(), new_slack
        self._kept: dict[object, Grid] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Variants, (self._bare, self._new_slack, self._fitted)

    def with_cells(self, cells: Sequence[Cells]) -> Grid:
        if not cells:
            return self.grid
        grid: Any = self._bare
        key = tuple((c.table, c.column, c.rows.tobytes(), _content(c)) for c in cells)
        with self._lock:
            variant: Grid | None = self._kept.pop(key, None)
        if variant is None:
            variant = (
                _with_slacks(grid, cells, self._new_slack)
                if self._new_slack
                else grid.origin.varied(grid, cells)
            )
            variant = self._fitted(variant) if self._fitted else variant
        with self._lock:
            self._kept[key] = variant
            if len(self._kept) > max(
                _FEWEST_KEPT, _KEPT_BUSES // (200 + len(grid.labels.bus.position))
            ):
                del self._kept[next(iter(self._kept))]
        return variant


def _with_slacks(grid: Network, cells: Sequence[Cells], new_slack: bool | str) -> Any:
    units = candidates(grid)
    for stand_in in ((), *((unit,) for unit in units.tolist())):
        more = [each for unit in stand_in for each in grid.origin.slack_cells(grid, unit)]
        if stand_in and not more:
            break
        with suppress(NoSlack):
            variant = grid.origin.varied(grid, (*cells, *more))
            return with_new_slacks(variant.with_new_slacks(stand_in), units, new_slack)
    raise NoSlack("no slack is left, and no unit to take its place")


def cells_of(outage: Outage) -> tuple[Cells, ...]:
    """Its `others`, first those that set demands. Neighbours in one column go together."""
    ordered = sorted(outage.others, key=lambda cell: not cell.sets_demand)
    runs = groupby(ordered, lambda x: (x.table, x.column, x.sets_demand, type(x.value)))
    return tuple(_joined(list(run)) for _, run in runs)


def cells_that_cut(outage: Outage) -> int:
    """How many of `cells_of`, at their end, can cut load off."""
    cutting = tuple(cell for cell in outage.others if not cell.sets_demand)
    return len(cells_of(Outage(others=cutting)))


def _joined(run: list[Cell]) -> Cells:
    values, first = {cell.row: cell.value for cell in run}, run[0]
    return Cells(
        table=first.table,
        column=first.column,
        rows=np.array(list(values)),
        values=np.array(list(values.values()), object if isinstance(first.value, str) else float),
    )


def values_under(outage: Outage, variant: Network, inputs: Inputs, values: Floats) -> Floats:
    """Rows' values, in which those of the outage replace the profiles'."""
    own = [(cell.input, cell.value) for cell in outage.others if cell.input]
    if not (own and inputs.width):
        return values
    values = values.copy()
    for (is_gen, element, quantity), value in own:
        alike = [element]
        if quantity == V_SET:  # It is that of the whole bus.
            alike = np.flatnonzero(variant.gens.bus == variant.gens.bus[element]).tolist()
        is_same = (inputs.is_gen == is_gen) & (inputs.quantity == quantity)
        values[:, is_same & np.isin(inputs.element, alike)] = value
    return values


def _content(cells: Cells) -> object:
    return tuple(cells.values) if cells.values.dtype == object else cells.values.tobytes()


def outage_on(variant: Network, network: Network, outage: Outage) -> Outage:
    """A switch is a branch only while it is closed, so a variant may number the branches anew."""
    ours, its, outage = network.labels.branch, variant.labels.branch, outage._replace(others=())
    if its is ours:
        return outage
    keys = map(ours.key_at, outage.branches)
    return outage._replace(branches=tuple(its.find(key) for key in keys if key in its))
