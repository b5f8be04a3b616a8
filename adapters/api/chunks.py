"""Solving one chunk of a study, wherever that runs: the rows that share a grid go together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.api.engines.interface import RowSolver
from ciflow.adapters.profiles.steps import GridSteps
from ciflow.adapters.results.solutions import Part
from ciflow.compiled.arrays import Bytes
from ciflow.errors import CaseError, NoSlack
from ciflow.statuses import NO_SLACK, NO_SOLUTION
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.rows.description import RowSet
from ciflow.studies.rows.variants import Variants, outage_on


class Shared(NamedTuple):
    """What all chunks need. A cluster gets it once."""

    solver: RowSolver
    variants: Variants[Any]


class Task(NamedTuple):
    rows: RowSet[Any]  # On the source's own grid.
    changes: GridSteps | None
    inputs_on: Callable[[Any], Any] | None  # For a variant of that.
    room: Chunk | None  # For the solutions, if there are no changes.


class Done(NamedTuple):
    parts: list[Part]
    status: Bytes
    unreadable: dict[int, str]  # For the first row of each grid that could not be read, why.


def solve_chunk(shared: Shared, task: Task) -> Done:
    rows, solver = task.rows, shared.solver
    if task.changes is None:
        solver.solve(rows, chunk := task.room or solver.new_chunk(len(rows)))
        part = Part(at=np.arange(len(rows)), cells=(), rows=rows, chunk=chunk)
        return Done(parts=[part], status=chunk.status, unreadable={})
    done = Done(parts=[], status=np.empty(len(rows), np.uint8), unreadable={})
    for at in task.changes.groups(solver.in_order):
        cells = task.changes.cells(at[0])
        try:
            grid = shared.variants.with_cells(cells)
        except NoSlack:
            done.status[at] = NO_SLACK
        except CaseError as error:
            done.status[at], done.unreadable[int(at[0])] = NO_SOLUTION, str(error)
        else:
            own = _rows_on(grid, solver.grid, rows.take(at), task)
            its = solver.on(grid)
            its.solve(own, chunk := its.new_chunk(len(own)))
            done.parts.append(Part(at=at, cells=cells, rows=own, chunk=chunk))
            done.status[at] = chunk.status
    return done


def _rows_on(variant: Any, grid: Any, rows: RowSet[Any], task: Task) -> RowSet[Any]:
    assert task.inputs_on is not None
    outages = rows.outages and [outage_on(variant, grid, each) for each in rows.outages]
    return RowSet(inputs=task.inputs_on(variant), values=rows.values, outages=outages)
