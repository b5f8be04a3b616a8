"""From users' profiles and outages to a study, and from its solutions to results."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from ciflow.adapters.api.engines.choice import engine_for
from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.profiles.given import Given
from ciflow.adapters.profiles.profile import describe_step
from ciflow.adapters.profiles.steps import Steps
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.memory import refuse_unless_it_fits
from ciflow.compiled.arrays import Ints
from ciflow.errors import warn
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder
from ciflow.studies.options import StudyOptions
from ciflow.studies.rows.description import Outage
from ciflow.studies.scenarios import ScenarioBuilder
from ciflow.studies.series import Series
from ciflow.studies.solutions import Solutions
from ciflow.studies.workers import is_cluster, worker_count


class SourceStudy:
    """A `study` of a loaded source, with the workers that run it."""

    def __init__(
        self,
        grid: Network | Feeder,
        options: StudyOptions,
        workers: Any = 1,
        progress: bool = False,
        algorithm: str = "ci_nr",
        new_units: Ints | None = None,
    ) -> None:
        self.workers, self.progress = workers, progress
        self._threads = 1 if is_cluster(workers) else workers
        self.engine = engine_for(grid, algorithm, new_units)
        self.study, self.injections = self.engine.study(options), self.engine.injections(options)
        if options.ratings is not None:
            self.study.limits(options.ratings)  # Ratings that the source lacks are refused now.

    @property
    def rows_at_a_time(self) -> int:
        """Enough to keep all workers busy, in memory that does not grow with a longer list."""
        return self.study.chunk_rows(sys.maxsize) * worker_count(self.workers)

    def steps(self, given: list[Given], count: int | None = None) -> ScenarioBuilder:
        """`count` is the number of steps that there must be."""
        steps = Steps(self.injections, self.study.variants, given, count)
        steps.check(self._threads)
        return ScenarioBuilder(steps, self.study.grid)

    def series(self, given: list[Given], outages: list[Outage] | None = None) -> "LabelledSeries":
        if not given and outages is None and (own := self.engine.own_steps()):
            builder = ScenarioBuilder(own, self.study.grid)
        else:
            builder = self.steps(given, None if outages is None else len(outages))
        return LabelledSeries(self, builder, outages, builder.steps.labels, is_series=True)

    def contingencies(self, labelled: Iterable[tuple[str, Outage]]) -> "LabelledSeries":
        found = list(labelled)
        labels, outages = [label for label, _ in found], [outage for _, outage in found]
        return LabelledSeries(self, self.steps([], len(found)), outages, labels, is_series=False)


class LabelledSeries:
    """Steps or outages, to be solved whole or as a stream."""

    def __init__(
        self,
        source: SourceStudy,
        builder: ScenarioBuilder,
        outages: list[Outage] | None,
        labels: Sequence[Any],
        is_series: bool,
    ) -> None:
        self._source, self.labels, self._is_series = source, labels, is_series
        self._series = Series(source.study, builder, outages, source.workers)
        self._profiles = builder.steps.profiles() if isinstance(builder.steps, Steps) else ()

    def whole(self) -> BatchResult:
        count, width = len(self.labels), self._source.study.solver.width
        row_bytes = 16 * width + 8 * self._series.builder.inputs.width
        refuse_unless_it_fits("voltages", count, row_bytes, self._is_series)
        found = Solutions(parts=[], status=np.empty(count, np.uint8), unreadable={})
        for _ in self._reported(self._series.solve_into(found)):
            pass
        return self._result(found, slice(0, count), 0)

    def stream(self, first: int = 0) -> Iterator[BatchResult]:
        """`first` is the number of the first of these rows in a longer list."""
        chunks = self._reported(self._series.chunks())
        return (self._result(solutions, span, first) for span, solutions in chunks)

    def _result(self, solutions: Solutions, span: slice, first: int) -> BatchResult:
        return self._source.engine.batch_result(
            self._source.study,
            solutions,
            rows=range(first + span.start, first + span.stop),
            labels=self.labels[span],
            is_series=self._is_series,
            profiles=self._profiles,
        )

    def _reported(
        self, chunks: Iterator[tuple[slice, Solutions]]
    ) -> Iterator[tuple[slice, Solutions]]:
        name = "steps" if self._is_series else "outages"
        is_shown = self._source.progress and len(self._series.spans) > 1
        with progress_bar(name, len(self.labels), is_shown) as advance:
            for span, solutions in chunks:
                for row, cause in islice(solutions.unreadable.items(), 1):
                    warn(f"{describe_step(span.start + row, self.labels)} has no solution: {cause}")
                advance(span.stop - span.start)
                yield span, solutions
