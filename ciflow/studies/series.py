"""A row for each step, perhaps with an outage of its own, solved in chunks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.rows.description import Outage, RowSet
from ciflow.studies.scenarios import ScenarioBuilder, Scenarios, spans_of
from ciflow.studies.solutions import Part, Solutions
from ciflow.studies.study import Study
from ciflow.studies.workers import is_cluster, run_chunks


class Series:
    """A list of outages is a series too, with equal steps and one outage each."""

    def __init__(
        self, study: Study, builder: ScenarioBuilder, outages: Sequence[Outage] | None, workers: Any
    ) -> None:
        self._study, self.builder, self._outages = study, builder, outages
        self._workers = 1 if study.solver.in_order else workers
        self.spans = spans_of(builder.count, study.chunk_rows(builder.count))

    def chunks(self, whole: Part | None = None) -> Iterator[tuple[slice, Solutions]]:
        tasks = (self._task(span, whole) for span in self.spans)
        return zip(self.spans, run_chunks(_solve, self._study, tasks, self._workers), strict=True)

    def solve_into(self, found: Solutions) -> Iterator[tuple[slice, Solutions]]:
        """Like `chunks`, and gather them in `found`, which has no parts yet."""
        count, inputs, whole = self.builder.count, self.builder.inputs, None
        if not (self.builder.steps.varies_grid or any(x.others for x in self._outages or ())):
            # Large arrays get huge pages. Those of each chunk would cost a tenth of the time.
            values, chunk = np.empty((count, inputs.width)), self._study.solver.new_chunk(count)
            rows = RowSet(inputs=inputs, values=values, outages=self._outages)
            found.parts.append(whole := Part(at=np.arange(count), cells=(), rows=rows, chunk=chunk))
        for span, solved in self.chunks(whole):
            found.status[span] = solved.status
            if whole:
                whole.chunk.put(span, solved.parts[0].chunk)
            else:
                found.parts.extend(part._replace(at=part.at + span.start) for part in solved.parts)
            yield span, solved

    def _task(self, span: slice, whole: Part | None) -> tuple[Scenarios, Chunk | None]:
        steps = self.builder.at(span, whole.rows.values[span] if whole else None)
        is_in_place = whole is not None and not is_cluster(self._workers)
        out_chunk = (
            whole.chunk.rows(span)._replace(controlled={}) if whole and is_in_place else None
        )
        return steps.with_outages(self._outages and self._outages[span]), out_chunk


def _solve(study: Study, task: tuple[Scenarios, Chunk | None]) -> Solutions:
    scenarios, out_chunk = task
    return study.solve(scenarios, out_chunk)
