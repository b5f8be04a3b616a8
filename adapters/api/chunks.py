"""Solving one chunk of a study, wherever that runs: the rows that share a grid go together."""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.api.engines.interface import RowSolver
from ciflow.adapters.profiles.steps import GridSteps
from ciflow.adapters.results.solutions import Part, Solutions
from ciflow.compiled.arrays import Bytes, Ints
from ciflow.errors import CaseError, NoSlack
from ciflow.statuses import NO_SLACK, NO_SOLUTION
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.rows.description import RowSet
from ciflow.studies.rows.variants import Variants, cells_without, outage_on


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
    if task.changes is None and not any(each.others for each in rows.outages or ()):
        solver.solve(rows, chunk := task.room or solver.new_chunk(len(rows)))
        part = Part(at=np.arange(len(rows)), cells=(), rows=rows, chunk=chunk)
        return Done(parts=[part], status=chunk.status, unreadable={})
    done = Done(parts=[], status=np.empty(len(rows), np.uint8), unreadable={})
    for at in _groups(task, solver.in_order):
        out = cells_without(rows.outage(at[0]))
        cells = (*(task.changes.cells(at[0]) if task.changes else ()), *out)
        try:
            grid = shared.variants.with_cells(cells)
        except NoSlack:
            done.status[at] = NO_SLACK
        except CaseError as error:
            done.status[at], done.unreadable[int(at[0])] = NO_SOLUTION, str(error)
        else:
            own = _rows_on(grid, solver.grid, rows.take(at), task)
            its = solver.on(grid) if cells or solver.in_order else solver
            its.solve(own, chunk := its.new_chunk(len(own)))
            done.parts.append(Part(at=at, cells=cells, rows=own, chunk=chunk, out=len(out)))
            done.status[at] = chunk.status
    return done


def solutions_of(shared: Shared, task: Task, ratings: str | None) -> Solutions:
    """For rows that are judged at once, and not kept."""
    done = solve_chunk(shared, task)
    return Solutions(
        variants=shared.variants,
        parts=done.parts,
        status=done.status,
        q_limited=shared.solver.q_limited,
        is_series=False,
        ratings=ratings,
    )


def _groups(task: Task, in_order: bool) -> Iterator[Ints]:
    """The rows that share a grid. If `in_order`, only those that follow each other do."""

    def others(row: int) -> tuple[tuple[str, int], ...]:
        return task.rows.outage(row).others

    for at in task.changes.groups(in_order) if task.changes else [np.arange(len(task.rows))]:
        rows = at.tolist() if in_order else sorted(at.tolist(), key=others)
        yield from (np.array(list(group)) for _, group in groupby(rows, others))


def _rows_on(variant: Any, grid: Any, rows: RowSet[Any], task: Task) -> RowSet[Any]:
    assert task.inputs_on is not None
    outages = rows.outages and [outage_on(variant, grid, each) for each in rows.outages]
    return RowSet(inputs=task.inputs_on(variant), values=rows.values, outages=outages)
