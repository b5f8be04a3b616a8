"""A grid with its options: all that a worker needs to solve scenarios, and to read their states."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from math import ceil
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ciflow.compiled.arrays import Floats, Ints
from ciflow.compiled.simd import LANES
from ciflow.errors import CaseError, NoSlack
from ciflow.sparse.workspace import Orderings
from ciflow.statuses import NO_SLACK, NO_SOLUTION, SOLVED
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.limits import NORMAL, Limits
from ciflow.studies.options import StudyOptions
from ciflow.studies.rows.description import NO_INPUTS, RowSet
from ciflow.studies.rows.variants import Variants, cells_of, cells_that_cut, outage_on, values_under
from ciflow.studies.scenarios import Scenarios
from ciflow.studies.security.limits import MonitoredLimits
from ciflow.studies.solutions import Part, Solutions, as_slice

# A chunk takes at most 30 MB of voltages, and a fraction of a second.
_MOST_VOLTAGES, _MOST_ROWS = 2_000_000, 4096


class RowSolver(Protocol):
    """Solves the rows of one grid, a chunk at a time. If `in_order`, each goes on from the last."""

    in_order: bool
    q_limited: bool
    least_voltages: int  # In a chunk, to repay its set-up.

    @property
    def grid(self) -> Any: ...
    @property
    def options(self) -> Any: ...
    @property
    def orderings(self) -> Orderings | None: ...
    @property
    def width(self) -> int:
        """The voltages in a row."""

    def on(self, grid: Any) -> Self:
        """For a variant of the grid."""

    def new_chunk(self, count: int) -> Chunk: ...

    def solve(self, rows: RowSet[Any], chunk: Chunk) -> None:
        """Fill a new chunk, or the rows of one."""

    def states(self, grid: Any, rows: RowSet[Any], chunk: Chunk) -> Iterator[tuple[slice, Any]]:
        """Of solved rows, so few at a time that they stay in the processor's cache."""

    def limits(self, ratings: str) -> Limits: ...


class Monitored(NamedTuple):
    """The `values` [row, monitored element] of some `rows`, which all have these `limits`."""

    rows: Ints
    values: Floats
    limits: Limits


class Study:
    def __init__(self, variants: Variants[Any], solver: RowSolver, options: StudyOptions) -> None:
        self.variants, self.grid = variants, variants.grid
        self.solver, self.options = solver, options
        self._limits: dict[str, Limits] = {}

    def chunk_rows(self, count: int = _MOST_ROWS) -> int:
        """For about so many rows. It does not depend on the workers, so no result does."""
        least, most = (n // self.solver.width for n in (self.solver.least_voltages, _MOST_VOLTAGES))
        rows = min(max(ceil(count / 8), least), most, _MOST_ROWS)
        return LANES * max(2, ceil(rows / LANES))

    def solve(self, scenarios: Scenarios, out_chunk: Chunk | None = None) -> Solutions:
        """The rows that share a grid go together. `out_chunk` serves if all have the source's."""
        rows, solver = scenarios.rows, self.solver
        if not scenarios.varies_grid:
            solver.solve(rows, chunk := out_chunk or solver.new_chunk(len(rows)))
            part = Part(at=np.arange(len(rows)), cells=(), rows=rows, chunk=chunk)
            return Solutions(parts=[part], status=chunk.status, unreadable={})
        found = Solutions(parts=[], status=np.empty(len(rows), np.uint8), unreadable={})
        for at in _sharing_a_grid(scenarios, solver.in_order):
            out, cutting = cells_of(outage := rows.outage(at[0])), cells_that_cut(outage)
            cells = (*(scenarios.changes.cells(at[0]) if scenarios.changes else ()), *out)
            try:
                grid = self.variants.with_cells(cells)
            except NoSlack:
                found.status[at] = NO_SLACK
            except CaseError as error:
                found.status[at], found.unreadable[int(at[0])] = NO_SOLUTION, str(error)
            else:
                own = self._rows_on(grid, scenarios, at)
                its = solver.on(grid) if cells or solver.in_order else solver
                its.solve(own, chunk := its.new_chunk(len(own)))
                found.parts.append(
                    Part(
                        outage=rows.outage(at[0]),
                        at=at,
                        cells=cells,
                        rows=own,
                        chunk=chunk,
                        outage_cells=cutting,
                    )
                )
                found.status[at] = chunk.status
        return found

    def _rows_on(self, variant: Any, scenarios: Scenarios, at: Ints) -> RowSet[Any]:
        rows = scenarios.rows.take(at)
        inputs = scenarios.inputs_on(variant) if scenarios.inputs_on else rows.inputs
        return RowSet(
            inputs=inputs,
            values=values_under(rows.outage(0), variant, inputs, rows.values),
            outages=rows.outages and [outage_on(variant, self.grid, x) for x in rows.outages],
        )

    def grids(self, solutions: Solutions) -> Iterator[tuple[Part, Any]]:
        return ((part, self.variants.with_cells(part.cells)) for part in solutions.parts)

    def states(self, solutions: Solutions) -> Iterator[tuple[Ints, Any, Any]]:
        """Some rows at a time: their numbers, their grid and their states."""
        for part, grid in self.grids(solutions):
            for span, states in self.solver.states(grid, part.rows, part.chunk):
                yield part.at[span], grid, states

    def limits(self, ratings: str) -> Limits:
        """Those of the source's own grid."""
        if ratings not in self._limits:
            asked = self.options.monitoring
            self._limits[ratings] = (
                MonitoredLimits(self.grid, ratings, asked) if asked else self.solver.limits(ratings)
            )
        return self._limits[ratings]

    def monitored(
        self, solutions: Solutions, ratings: str, loadings: Floats | None = None
    ) -> Iterator[Monitored]:
        """NaN in a row without a solution. The rows' `loadings` save time, if they are known."""
        limits = self.limits(ratings)
        for rows, grid, states in self.states(solutions):
            limits = limits.on(grid)
            values = limits.values(states, None if loadings is None else loadings[as_slice(rows)])
            values[solutions.status[rows] != SOLVED] = np.nan
            yield Monitored(rows=rows, values=values, limits=limits)

    def monitored_values(self, solutions: Solutions, ratings: str = NORMAL) -> Floats:
        """[row, monitored element]"""
        whole = np.full((len(solutions.status), len(self.limits(ratings).low)), np.nan)
        for rows, values, _ in self.monitored(solutions, ratings):
            whole[as_slice(rows)] = values
        return whole

    @cached_property
    def intact_values(self) -> Floats:
        """The monitored values of the grid as it is."""
        intact = Scenarios(RowSet(NO_INPUTS, np.empty((1, 0))))
        ratings = self.options.ratings or NORMAL
        values: Floats = self.monitored_values(self.solve(intact), ratings)[0]
        return values


def _sharing_a_grid(scenarios: Scenarios, in_order: bool) -> Iterator[Ints]:
    """If `in_order`, only rows that follow each other do."""

    def others(row: int) -> str:
        return repr(scenarios.rows.outage(row).others)

    changes = scenarios.changes
    for at in changes.groups(in_order) if changes else [np.arange(len(scenarios))]:
        rows = at.tolist() if in_order else sorted(at.tolist(), key=others)
        yield from (np.array(list(group)) for _, group in groupby(rows, others))
