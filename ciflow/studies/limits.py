"""The limits of loadings and voltages, and the one rule for what violates them."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network
from ciflow.grid.ratings import magnitudes, with_default_limits
from ciflow.studies.options import StudyOptions

NORMAL = "A"  # The ratings of the intact grid.
# A voltage that is held exactly at its limit may miss it by rounding.
ROUNDING = 1e-9
_KINDS = np.array(["overload", "undervoltage", "overvoltage"], object)


class Band(NamedTuple):
    """[row, monitored element]. One row can serve for all."""

    low: Floats
    high: Floats

    def outside(self, values: Floats, band_row: Ints | None = None) -> tuple[Ints, Ints]:
        """The row and column of each value outside. `band_row` picks each row's own band."""
        band_row = np.zeros(len(values), np.int64) if band_row is None else band_row
        return np.divmod(_find_outside(values, band_row, self.low, self.high), len(self.low.T))


class Limits:
    """Of the monitored elements: the `branches` by their loading, then the buses by their voltage.

    Every variant of a grid monitors the same elements, though perhaps with other limits.
    """

    tables: Sequence[Elements]
    branches: int
    low: Floats
    high: Floats

    def __init__(self, grid: Any, ratings: str) -> None:
        self.ratings = ratings
        self._read(grid)

    def on(self, grid: Any) -> Self:
        """For a variant."""
        if grid is self.grid:
            return self
        other = copy.copy(self)
        other._read(grid)
        return other

    def _read(self, grid: Any) -> None:
        self.grid: Any = grid
        max_loading, (low, high) = self._source_limits()
        self.branches, self.high = len(max_loading), np.append(max_loading, high)
        self.low = np.append(np.full(self.branches, -np.inf), low)

    def _source_limits(self) -> tuple[Floats, Floats]:
        """The highest loadings in percent, and the voltages [low or high, bus] in pu."""
        raise NotImplementedError

    def values(self, states: Any, loadings: Floats | None = None) -> Floats:
        """[row, monitored element]. `loadings` are those of the source's branches, if known."""
        raise NotImplementedError

    def names(self, monitored: Ints) -> tuple[Array, Array]:
        """The kinds of element, and the ids."""
        tables = self.tables
        elements = np.array([t.kind for t in tables], object).repeat([len(t.ids) for t in tables])
        return elements[monitored], np.concatenate([table.ids for table in tables])[monitored]

    def kinds(self, monitored: Ints, is_low: Bools) -> Array:
        """Of violations of these elements."""
        return np.asarray(_KINDS[(monitored >= self.branches) * (2 - is_low)])

    def band(self) -> Band:
        return Band(self.low[None] - ROUNDING, self.high[None] + ROUNDING)

    def band_after(self, base: Floats, options: StudyOptions) -> Band:
        """The band after an outage: a limit that `base` violates moves to a little past that."""
        low, high = self.band()
        allowed = self.margins(options) + ROUNDING
        return Band(
            np.where(base < low, base - allowed, low), np.where(base > high, base + allowed, high)
        )

    def margins(self, options: StudyOptions) -> Floats:
        is_branch = np.arange(len(self.low)) < self.branches
        return np.where(is_branch, options.margin_percent, options.margin_pu)

    def compare(self, values: Floats, base: Floats, load_lost_mw: Floats) -> None:
        """Complete the values of outages with those that go by the intact grid's."""

    def as_reference(self, base: Floats) -> Floats:
        """The intact grid's values, compared with itself."""
        return base

    def violations(self, values: Floats, band: Band, band_row: Ints | None = None) -> "Violations":
        row, monitored = band.outside(values, band_row)
        value, low, high = values[row, monitored], self.low[monitored], self.high[monitored]
        return Violations(
            row=row,
            monitored=monitored,
            value=value,
            limit=np.where(value < low, low, high),
            base_value=np.full(len(row), np.nan),
            step=np.zeros_like(row),
            steps=np.ones_like(row),
        )


class NetworkLimits(Limits):
    """A net's switches count by their own table, since one is a branch only while it is closed."""

    def __init__(self, grid: Network, ratings: str) -> None:
        if ratings not in ("auto", "A", "B", "C"):
            raise ValueError(f'ratings must be "auto", "A", "B" or "C", not {ratings!r}')
        self._switches = grid.origin.rated_switches()
        super().__init__(grid, ratings)

    def _source_limits(self) -> tuple[Floats, Floats]:
        grid, switches, rows = self.grid, self._switches, self.grid.labels.branch
        is_kept = [switches is None or table.kind != "switch" for table in rows.tables]
        kept = [table for table, keeps in zip(rows.tables, is_kept, strict=True) if keeps]
        sizes = [len(table.ids) for table in rows.tables]
        self._branch_rows = slice(None) if all(is_kept) else np.repeat(is_kept, sizes)
        self.tables = *kept, *([switches] if switches else []), *grid.all_buses.tables
        stated = grid.origin.limits(grid, self.ratings)
        self._scaled = stated.scaled
        of_switches = np.full(len(switches.ids) if switches else 0, 100.0)
        of_dc = [grid.dc_buses.limits] if grid.dc_buses else []
        return (
            np.append(rows.gather(stated.max_loading)[self._branch_rows], of_switches),
            with_default_limits(np.hstack((stated.voltage, *of_dc))),
        )

    def live_branches(self) -> Bools:
        """Of the monitored branches, without a net's switches."""
        return self._of_branches(self.grid.live_branches)

    def judged_branches(self) -> Bools:
        is_rated = self._of_branches(np.isfinite(self.grid.branches.lowest_rating()))
        return is_rated & np.isfinite(self.high[: len(is_rated)])

    def _of_branches(self, flags: Bools) -> Bools:
        return np.asarray(self.grid.labels.branch.gather(flags)[self._branch_rows], bool)

    def values(self, states: Any, loadings: Floats | None = None) -> Floats:
        if loadings is None or self._scaled:
            loadings = states.loadings(self._scaled)
        parts = [loadings[:, self._branch_rows]]
        if self._switches and len(self._switches.ids):
            parts += self.grid.origin.results(states, [("res_switch", "loading_percent")])
        return np.concatenate((*parts, self._voltages(magnitudes(states.voltage))), axis=1)

    def _voltages(self, vm: Floats) -> Floats:
        """A bus that has been split counts by the part that is furthest from its band's middle."""
        own, parts = self.grid.all_buses.gather(vm, np.nan), self.grid.origin.split_buses()
        for row, bus in () if parts is None else parts.T.tolist():
            middle = (self.low[self.branches + row] + self.high[self.branches + row]) / 2
            is_worse = np.isnan(own[:, row]) | (
                abs(vm[:, bus] - middle) > abs(own[:, row] - middle)
            )
            own[is_worse, row] = vm[is_worse, bus]
        return np.asarray(own)


class Violations(NamedTuple):
    """An entry for each. Over several steps, it is at its worst `step`, and in so many `steps`."""

    row: Ints
    monitored: Ints
    value: Floats
    limit: Floats
    base_value: Floats
    step: Ints
    steps: Ints

    @classmethod
    def joined(cls, parts: Sequence["Violations"]) -> "Violations":
        columns = {}
        for name in cls._fields:
            nothing = np.empty(0, float if name in ("value", "limit", "base_value") else np.int64)
            columns[name] = np.concatenate([nothing, *(getattr(part, name) for part in parts)])
        return cls(**columns)

    @property
    def excess_percent(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(100 * np.abs(self.value / self.limit - 1))

    def take(self, chosen: Ints) -> "Violations":
        return Violations(**{name: column[chosen] for name, column in self._asdict().items()})


def worst_first(percent: Floats) -> Floats:
    """A key to sort by, on which figures that are equal but for rounding tie."""
    return -np.round(percent, 6)


@kernel
def _find_outside(values: Floats, band_row: Ints, low: Floats, high: Floats) -> Ints:
    """Their flat indices in `values`."""
    width = values.shape[1]
    if low.shape != high.shape or low.shape[1] != width or len(band_row) != len(values):
        raise TypeError("the values and their limits differ in size")
    found, count = np.empty(values.size, np.int64), 0
    for row in range(len(values)):
        own, lowest, highest = values[row], low[band_row[row]], high[band_row[row]]
        for k in range(width):
            if (own[k] < lowest[k]) | (own[k] > highest[k]):
                found[count], count = row * width + k, count + 1
    return found[:count]
