"""Every outage at every step, reduced where it is solved."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple, Unpack

import numpy as np

from ciflow.adapters.api.batches import StudyOptions, load_for, studies_of, taken
from ciflow.adapters.api.chunks import Shared, Task, solutions_of
from ciflow.adapters.api.outages import Named, listed_outages, outage_entries
from ciflow.adapters.api.sources import LoadOptions, Source, load_balanced
from ciflow.adapters.api.study import Studies
from ciflow.adapters.api.workers import progress_bar, run_chunks
from ciflow.adapters.profiles.given import Given, ProfileOptions, at_step, gather
from ciflow.adapters.profiles.steps import GridSteps, Steps
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.security.findings import (
    Cases,
    Extremes,
    Findings,
    Margins,
    findings_of,
)
from ciflow.adapters.results.security.report import SecurityReport
from ciflow.adapters.results.security.tally import Tally
from ciflow.adapters.results.violations import check_ratings, network_judge
from ciflow.compiled.arrays import Floats
from ciflow.compiled.simd import LANES
from ciflow.errors import CaseError, ConvergenceError, Diagnosis, held_warnings, warn
from ciflow.studies.rows.description import Outage, RowSet

# The rows of one task have at most so many voltages, and are at most so many.
_VOLTAGES, _MOST_ROWS = 2_000_000, 512


class SecurityOptions(StudyOptions, ProfileOptions, total=False):
    pass


def check_security(
    source: Source,
    outages: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    ratings: str = "auto",
    new_slack: bool = False,
    margin_percent: float = 1.0,
    margin_pu: float = 0.001,
    **options: Unpack[SecurityOptions],
) -> SecurityReport:
    """Find what each outage causes or worsens; with profiles, at each of their steps.

    Args:
        outages: entries as in `solve_contingencies`, read as they are needed, or a dict of those
            by name. By default every branch in turn.
        ratings: the limits after an outage. "auto" takes the source's emergency limits where it
            has any; "A", "B" and "C" are a case's or a PSS/E file's ratings.
        new_slack: let a part of the grid that loses its slack take its largest unit as one.
        margin_percent, margin_pu: by how many points of loading, or pu, an outage must worsen
            what is past its limit without it.
        options: the profiles and the other options of `solve_series`.

    Returns:
        A `SecurityReport`, with loadings in percent, voltages in pu and lost load in MW.
    """
    left: dict[str, Any] = dict(options)
    given = gather(taken(left, ProfileOptions))
    network = load_balanced(load_for(source, given, taken(left, LoadOptions)))
    studies = studies_of(network, left | {"new_slack": new_slack}, of_outages=True)
    entries = outage_entries(network, None if outages is None else listed_outages(outages), None)
    check = SecurityCheck(studies, given, ratings, Margins(margin_percent, margin_pu))
    check.run(entries)
    return check.report()


class _Common(NamedTuple):
    shared: Shared
    inputs_on: Any
    ratings: str
    margins: Margins
    base: Floats | None  # The intact grid's values, if there is only one step.


class _Block(NamedTuple):
    """Each of some outages at each of some steps."""

    first_outage: int
    outages: list[Outage]
    first_step: int
    values: Floats
    changes: GridSteps | None


class SecurityCheck:
    """It solves the intact grid at once. Outages come by `run`, or already solved by `take`."""

    def __init__(
        self, studies: Studies, given: list[Given], ratings: str, margins: Margins
    ) -> None:
        margins.check()
        variants, self._studies, self._given = studies.engine.variants, studies, given
        check_ratings(variants.grid, ratings)
        self._steps = Steps(studies.injections, variants, given, None if given else 1)
        self._steps.check()
        if not len(self._steps.labels):
            raise CaseError("the profiles have no steps")
        self._judge = network_judge(variants.grid, ratings)
        self._height = LANES * max(2, min(_VOLTAGES // studies.solver.width, _MOST_ROWS) // LANES)
        self._common = _Common(
            shared=Shared(solver=studies.solver, variants=variants),
            inputs_on=self._steps.inputs_on,
            ratings=ratings,
            margins=margins,
            base=None,
        )
        self._base, self._found = (Tally(Extremes.blank(len(self._judge.low))) for _ in range(2))
        self._labels: list[str] = []
        self._failed: dict[int, Outage] = {}
        self._check_the_intact_grid()

    def _check_the_intact_grid(self) -> None:
        for block in self._blocks(0, [Outage()]):
            result = _solved(self._common, block, "A")
            nothing = np.full((len(block.values), len(self._judge.low)), np.nan)
            found = findings_of(result, _cases(block), self._judge, nothing, self._common.margins)
            self._base.add(found)
        if len(self._steps.labels) == 1:
            self._common = self._common._replace(base=result._judged_values(self._judge))
        if count := self._base.fates[0].unsolved_steps:
            steps = f" at {count} of the steps" * (len(self._steps.labels) > 1)
            warn(f"the intact grid has no solution{steps}, so there every violation counts as new")

    def run(self, entries: Iterable[tuple[Any, str | None]]) -> None:
        waiting: dict[int, list[Outage]] = {}

        def blocks() -> Iterator[_Block]:
            left, engine = iter(entries), self._studies.engine
            while found := [
                engine.outage(entry, kind) for entry, kind in islice(left, self._height)
            ]:
                first, outages = len(self._labels), [outage for _, outage in found]
                self._labels += [label for label, _ in found]
                waiting[first] = outages
                yield from self._blocks(first, outages)

        with progress_bar("outages times steps", None, self._studies.progress) as advance:
            for found in run_chunks(_reduced, self._common, blocks(), self._studies.workers):
                first = int(found.cases.outage[0])
                for earlier in [key for key in waiting if key < first]:
                    del waiting[earlier]
                self._add(found, waiting[first])
                advance(len(found.status))

    def take(self, result: BatchResult) -> None:
        """Outages of the grid as it is, which were solved with its own ratings."""
        assert self._common.base is not None
        rows = len(self._labels) + np.arange(len(result))
        self._labels += result.labels
        cases, judged = Cases(rows, np.zeros_like(rows)), result._with_ratings(self._common.ratings)
        self._add(
            findings_of(judged, cases, self._judge, self._common.base, self._common.margins), []
        )

    def _add(self, found: Findings, outages: list[Outage]) -> None:
        self._found.add(found)
        for row, outage in enumerate(outages, int(found.cases.outage[0])):
            if self._found.fates[row].unsolved_steps:
                self._failed[row] = outage

    def _blocks(self, first: int, outages: list[Outage]) -> Iterator[_Block]:
        count, height = len(self._steps.labels), max(1, self._height // len(outages))
        for start in range(0, count, height):
            span = slice(start, min(start + height, count))
            yield _Block(
                first_outage=first,
                outages=outages,
                first_step=start,
                values=self._steps.values(span),
                changes=self._steps.of_grid(span),
            )

    def report(self) -> SecurityReport:
        return SecurityReport(
            judge=self._judge,
            margins=self._common.margins,
            base=self._base,
            found=self._found,
            labels=self._labels,
            steps=self._steps.labels,
            diagnose=self._diagnose,
        )

    def _diagnose(self, row: int, step: int) -> Diagnosis:
        profiles = at_step(self._given, step)
        entry, studies = Named(self._labels[row], self._failed[row]), self._studies
        try:
            with held_warnings():
                result = studies.engine.solve(studies.request, {"profiles": profiles}, entry)
        except ConvergenceError as error:
            return error.diagnosis
        except CaseError as error:
            return Diagnosis("data", str(error))
        if result.low_voltage:
            return Diagnosis("overload", "the only solution found lies on the low-voltage branch")
        return Diagnosis("start", "it fails from the intact grid's voltages, but solves on its own")


def _cases(block: _Block) -> Cases:
    step, outage = np.divmod(np.arange(len(block.values) * len(block.outages)), len(block.outages))
    return Cases(outage + block.first_outage, step + block.first_step)


def _solved(common: _Common, block: _Block, ratings: str) -> BatchResult:
    count, solver = len(block.outages), common.shared.solver
    rows = RowSet(
        inputs=common.inputs_on(solver.grid),
        values=block.values.repeat(count, axis=0),
        outages=block.outages * len(block.values),
    )
    changes = block.changes and block.changes._replace(values=block.changes.values.repeat(count, 0))
    task = Task(rows=rows, changes=changes, inputs_on=common.inputs_on, room=None)
    return BatchResult(
        solutions_of(common.shared, task, ratings), range(len(rows)), range(len(rows))
    )


def _reduced(common: _Common, block: _Block) -> Findings:
    judge, base = network_judge(common.shared.variants.grid, common.ratings), common.base
    if base is None:
        base = _solved(common, block._replace(outages=[Outage()]), "A")._judged_values(judge)
    result = _solved(common, block, common.ratings)
    return findings_of(result, _cases(block), judge, base, common.margins)
