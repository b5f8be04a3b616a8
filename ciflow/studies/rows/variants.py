"""The grids of rows that change more than injections. Each is read from the source anew."""

from collections.abc import Sequence
from threading import Lock
from typing import Any, Generic, TypeVar

from ciflow.grid.network import Network
from ciflow.grid.origin import Cells
from ciflow.studies.rows.description import Outage

Grid = TypeVar("Grid")
# The variants that are kept have about so many buses together.
_KEPT_BUSES, _FEWEST_KEPT = 100_000, 4


class Variants(Generic[Grid]):
    """Keeps the last few. Threads can share it."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._lock = grid, Lock()
        self._kept: dict[object, Grid] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Variants, (self.grid,)

    def with_cells(self, cells: Sequence[Cells]) -> Grid:
        if not cells:
            return self.grid
        grid: Any = self.grid
        key = tuple((c.table, c.column, c.rows.tobytes(), _content(c)) for c in cells)
        with self._lock:
            variant: Grid | None = self._kept.pop(key, None)
        if variant is None:
            variant = grid.origin.varied(grid, cells)
        with self._lock:
            self._kept[key] = variant
            if len(self._kept) > max(
                _FEWEST_KEPT, _KEPT_BUSES // (200 + len(grid.labels.bus.position))
            ):
                del self._kept[next(iter(self._kept))]
        return variant


def _content(cells: Cells) -> object:
    return tuple(cells.values) if cells.values.dtype == object else cells.values.tobytes()


def outage_on(variant: Network, network: Network, outage: Outage) -> Outage:
    """A switch is a branch only while it is closed, so a variant may number the branches anew."""
    ours, its = network.labels.branch, variant.labels.branch
    if its is ours:
        return outage
    keys = map(ours.key_at, outage.branches)
    return outage._replace(branches=tuple(its.find(key) for key in keys if key in its))
