"""A study in chunks of rows: how they are cut, and how they become results."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ciflow.adapters.api.chunks import Done, Shared, Task, solutions_of, solve_chunk
from ciflow.adapters.api.engines.interface import Engine, Request, RowSolver
from ciflow.adapters.api.outages import as_list
from ciflow.adapters.api.workers import is_cluster, progress_bar, run_chunks
from ciflow.adapters.profiles.given import Given
from ciflow.adapters.profiles.profile import describe_step
from ciflow.adapters.profiles.steps import Steps
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.memory import refuse_unless_it_fits
from ciflow.adapters.results.solutions import GivenProfile, Part, Solutions
from ciflow.compiled.arrays import Bytes
from ciflow.compiled.simd import LANES
from ciflow.errors import warn
from ciflow.studies.rows.description import NO_INPUTS, Outage, RowSet
from ciflow.studies.rows.variants import Variants

# Voltages in a chunk: at most 30 MB, and a fraction of a second.
_LARGEST_CHUNK = 2_000_000


class Studies:
    """Studies of one grid with one set of options. Taps carry their positions through all."""

    def __init__(
        self, engine: Engine, request: Request, workers: Any = 1, progress: bool = True
    ) -> None:
        self.engine, self.request, self.solver = engine, request, engine.row_solver(request)
        self.injections, self.progress = engine.injections(request), progress
        self._threads = 1 if is_cluster(workers) else workers
        self.workers = 1 if self.solver.in_order else workers

    def series(self, given: list[Given], entries: Iterable[Any] | None = None) -> "Study":
        outages = None
        if entries is not None:
            outages = [self.engine.outage(entry)[1] for entry in as_list("outages", entries)]
        steps = None if given or outages is not None else self.engine.own_steps()
        if steps is None:
            count = None if outages is None else len(outages)
            steps = Steps(self.injections, self.engine.variants, given, count)
            steps.check(self._threads)
        return Study(
            studies=self, steps=steps, labels=steps.labels, outages=outages, is_series=True
        )

    def contingencies(
        self, entries: Iterable[tuple[Any, str | None]], ratings: str | None = None, first: int = 0
    ) -> "Study":
        """`first` is the number of the first of these outages in a longer list."""
        found = [self.engine.outage(entry, default) for entry, default in entries]
        return Study(
            studies=self,
            steps=Steps(self.injections, self.engine.variants, [], len(found)),
            labels=[label for label, _ in found],
            outages=[outage for _, outage in found],
            is_series=False,
            ratings=ratings,
            first=first,
        )

    @cached_property
    def intact(self) -> "_Intact":
        return _Intact(self.solver, self.engine.variants)


class _Intact:
    """The result without an outage, solved if it is asked for."""

    def __init__(self, solver: RowSolver, variants: Variants[Any]) -> None:
        self._shared, self._result = Shared(solver=solver, variants=variants), list[BatchResult]()

    def __call__(self) -> BatchResult:
        if not self._result:
            task = Task(
                rows=RowSet(NO_INPUTS, np.empty((1, 0))), changes=None, inputs_on=None, room=None
            )
            self._result.append(
                BatchResult(solutions_of(self._shared, task, "A"), range(1), ["none"])
            )
        return self._result[0]


@dataclass
class Study:
    studies: Studies
    steps: Steps
    labels: Sequence[Any]
    outages: Sequence[Outage] | None
    is_series: bool
    ratings: str | None = None
    first: int = 0

    def whole(self) -> BatchResult:
        solver, count = self.studies.solver, len(self.labels)
        refuse_unless_it_fits(
            "voltages", count, 16 * solver.width + 8 * self._inputs.width, self.is_series
        )
        if self._varies_grid:
            parts, status = [], np.empty(count, np.uint8)
            for span, done in self._chunks():
                status[span] = done.status
                parts += [part._replace(at=part.at + span.start) for part in done.parts]
            return self._result(slice(0, count), parts, status)
        # Large arrays get huge pages. Those of each chunk would cost a tenth of the time in faults.
        rows = RowSet(
            inputs=self._inputs, values=np.empty((count, self._inputs.width)), outages=self.outages
        )
        whole = Part(at=np.arange(count), cells=(), rows=rows, chunk=solver.new_chunk(count))
        for span, done in self._chunks(whole):
            whole.chunk.put(span, done.parts[0].chunk)
        return self._result(slice(0, count), [whole], whole.chunk.status)

    def stream(self) -> Iterator[BatchResult]:
        return (self._result(span, done.parts, done.status) for span, done in self._chunks())

    @cached_property
    def _varies_grid(self) -> bool:
        return self.steps.varies_grid or any(each.others for each in self.outages or ())

    @cached_property
    def _inputs(self) -> Any:
        return self.steps.inputs_on(self.studies.solver.grid)

    @cached_property
    def _profiles(self) -> tuple[GivenProfile, ...]:
        return self.steps.profiles() if isinstance(self.steps, Steps) else ()

    def _result(self, span: slice, parts: list[Part], status: Bytes) -> BatchResult:
        engine = self.studies.engine
        solutions = Solutions(
            variants=engine.variants,
            parts=parts,
            status=status,
            q_limited=self.studies.solver.q_limited,
            is_series=self.is_series,
            ratings=self.ratings,
            intact=self.studies.intact if self.ratings else None,
            profiles=self._profiles,
            options=self.studies.solver.options,
            orderings=self.studies.solver.orderings,
        )
        rows = range(self.first + span.start, self.first + span.stop)
        return engine.batch_result(solutions, rows, self.labels[span])

    def _chunks(self, whole: Part | None = None) -> Iterator[tuple[slice, Done]]:
        studies, spans = self.studies, self._spans()
        shared = Shared(solver=studies.solver, variants=studies.engine.variants)
        tasks = (self._task(span, whole) for span in spans)
        name = "steps" if self.is_series else "outages"
        is_shown = studies.progress and len(spans) > 1
        with progress_bar(name, len(self.labels), is_shown) as advance:
            for span, done in zip(
                spans, run_chunks(solve_chunk, shared, tasks, studies.workers), strict=True
            ):
                for row, cause in islice(done.unreadable.items(), 1):
                    warn(f"{describe_step(span.start + row, self.labels)} has no solution: {cause}")
                advance(span.stop - span.start)
                yield span, done

    def _spans(self) -> list[slice]:
        """The chunks do not depend on the workers, so neither does a single bit of the results."""
        count, solver = len(self.labels), self.studies.solver
        least, most = solver.least_voltages // solver.width, _LARGEST_CHUNK // solver.width
        height = max(2, -(-min(max(-(-count // 8), least), most, 4096) // LANES)) * LANES
        return [slice(start, min(start + height, count)) for start in range(0, count, height)]

    def _task(self, span: slice, whole: Part | None) -> Task:
        steps, shape = self.steps, (span.stop - span.start, self._inputs.width)
        values = steps.values(span, np.empty(shape) if whole is None else whole.rows.values[span])
        rows = RowSet(
            inputs=self._inputs, values=values, outages=self.outages and self.outages[span]
        )
        is_in_place = whole is not None and not is_cluster(self.studies.workers)
        return Task(
            rows=rows,
            changes=steps.of_grid(span) if steps.varies_grid else None,
            inputs_on=steps.inputs_on if self._varies_grid else None,
            room=whole.chunk.rows(span)._replace(controlled={}) if whole and is_in_place else None,
        )
