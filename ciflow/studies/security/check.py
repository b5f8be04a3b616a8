"""Every outage at every step, in blocks that the workers reduce to their findings."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, cast

import numpy as np

from ciflow.errors import warn
from ciflow.studies.limits import NORMAL, NetworkLimits
from ciflow.studies.rows.description import NO_OUTAGE, Outage
from ciflow.studies.scenarios import ScenarioBuilder, Scenarios, spans_of
from ciflow.studies.security.findings import Findings, Intact, findings_of
from ciflow.studies.security.tally import Tally
from ciflow.studies.solutions import Solutions
from ciflow.studies.study import Study
from ciflow.studies.workers import run_chunks


class _OutageBlock(NamedTuple):
    """Each of some outages at each of some steps."""

    outages: list[Outage]
    first_outage: int
    steps: Scenarios
    first_step: int
    ratings: str
    base: Intact | None  # At those steps, unless the worker solves it.


class SecurityCheck:
    """It solves the intact grid at once. Outages come by `run`, or already solved by `take`."""

    def __init__(self, study: Study, builder: ScenarioBuilder, ratings: str) -> None:
        self._study, self._builder = study, builder
        self.limits = cast(NetworkLimits, study.limits(ratings))
        self.options, self.step_labels = study.options, builder.steps.labels
        size = len(self.limits.low)
        self.intact, self.found = Tally(size), Tally(size)
        self.labels: list[str] = []
        self.outages: list[Outage] = []
        for span in spans_of(builder.count, study.chunk_rows()):
            steps = np.arange(span.start, span.stop)
            solutions = study.solve(builder.at(span).with_each([NO_OUTAGE]))
            nothing = np.full((len(steps), size + len(study.grid.gens.bus)), np.nan)
            no_base = Intact(values=nothing[:, :size], generation_mw=nothing[:, size:])
            self.intact.add(findings_of(study, solutions, NORMAL, no_base, 0 * steps, steps))
        self._base = Intact.of(study, solutions, ratings) if builder.count == 1 else None
        if count := self.intact.outages[0].unsolved_steps:
            when = f" at {count} of the steps" * (builder.count > 1)
            warn(f"the intact grid has no solution{when}, so there every violation counts as new")

    def run(self, outages: Iterable[tuple[str, Outage]], workers: Any) -> Iterator[int]:
        """Take the labelled outages as they are needed. Yields how many rows each block had."""
        for found in run_chunks(_findings_of_block, self._study, self._blocks(outages), workers):
            self.found.add(found)
            yield len(found.outage)

    def take(self, labels: Iterable[str], solutions: Solutions) -> None:
        """Outages of the grid as it is."""
        assert self._base is not None
        outage = len(self.labels) + np.arange(len(solutions.status))
        self.labels += labels
        ratings = self.limits.ratings
        self.found.add(findings_of(self._study, solutions, ratings, self._base, outage, 0 * outage))

    def _blocks(self, labelled: Iterable[tuple[str, Outage]]) -> Iterator[_OutageBlock]:
        left, rows = iter(labelled), self._study.chunk_rows()
        while some := list(islice(left, rows)):
            first, outages = len(self.labels), [outage for _, outage in some]
            self.labels += [label for label, _ in some]
            self.outages += outages
            for span in spans_of(self._builder.count, max(1, rows // len(outages))):
                yield _OutageBlock(
                    outages=outages,
                    first_outage=first,
                    steps=self._builder.at(span),
                    first_step=span.start,
                    ratings=self.limits.ratings,
                    base=self._base,
                )


def _findings_of_block(study: Study, block: _OutageBlock) -> Findings:
    base = block.base or Intact.of(study, study.solve(block.steps), block.ratings)
    solutions = study.solve(block.steps.with_each(block.outages))
    step, outage = np.divmod(np.arange(len(solutions.status)), len(block.outages))
    outage, step = outage + block.first_outage, step + block.first_step
    return findings_of(study, solutions, block.ratings, base, outage, step)
