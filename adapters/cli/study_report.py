"""What the command line says and writes of a study, in memory that does not grow with its rows."""

import shutil
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np

from ciflow.adapters.cli.common import require_csv, say
from ciflow.adapters.cli.verdict import SecurityOutput, list_violations
from ciflow.adapters.results import export
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.security.verdict import counted
from ciflow.compiled.clock import clock
from ciflow.errors import CaseError
from ciflow.grid.labels import listing
from ciflow.studies.limits import NORMAL, worst_first

_SHOWN = 10
_JSON_IN_MEMORY = 1 << 20


class _Tally:
    """Counts, and the few worst of everything."""

    def __init__(self, noun: str) -> None:
        self.noun, self.statuses = noun, Counter[str]()
        self.rows = self.failures = self.violations = 0
        self.failed: list[str] = []
        self.most_lost = 0.0, ""
        self.worst: Any = None

    def add(self, overview: Any, violations: Any) -> None:
        import pandas as pd

        self.statuses.update(overview["status"])
        failed = overview[self.noun][overview["min_vm_pu"].isna()]
        self.failed += map(str, failed.iloc[: _SHOWN - len(self.failed)])
        self.rows, self.failures = self.rows + len(overview), self.failures + len(failed)
        if self.noun == "outage" and overview["load_lost_mw"].max() > self.most_lost[0]:
            row = overview.loc[overview["load_lost_mw"].idxmax()]
            self.most_lost = row["load_lost_mw"], row[self.noun]
        if len(violations) or self.worst is None:
            both = pd.concat((self.worst, violations)) if self.violations else violations
            self.worst = both.sort_values("excess_percent", key=worst_first, kind="stable")[:_SHOWN]
        self.violations += len(violations)

    def say(self, seconds: float, verdict: SecurityOutput | None) -> None:
        if verdict:
            verdict.say()
        counts = ", ".join(f"{n} {status}" for status, n in self.statuses.most_common())
        say(f"{counted(self.rows, self.noun)} in {seconds:.2f} s: {counts}")
        if self.failures:
            say(f"Not solved: {listing(self.failed, self.failures, _SHOWN)}")
        if self.most_lost[0]:
            say("Most load lost: {:.5g} MW, without {}".format(*self.most_lost))
        if verdict:
            verdict.list()
        else:
            list_violations(self.noun, self.worst, self.violations)


def report(
    noun: str,
    chunks: Iterator[BatchResult],
    output: Path | None,
    violations: Path | None,
    as_json: bool,
    draw: Callable[[list[Any]], None] | None = None,
    verdict: SecurityOutput | None = None,
) -> None:
    """`draw` gets the overview of each chunk, which only then is kept."""
    started, tally, overviews = clock(), _Tally(noun), []
    # The JSON rows wait on disk, so that an error on the way leaves no half of an answer.
    with SpooledTemporaryFile(_JSON_IN_MEMORY, "w+", encoding="utf-8") as spool:
        with ExitStack() as stack:
            files = [
                stack.enter_context(export.csv_file(require_csv(path))) if path else None
                for path in (output, violations)
            ]
            for chunk in chunks:
                chunk.rows = range(tally.rows, tally.rows + len(chunk))
                overview = _overview(noun, chunk)
                by_row = chunk.violations.sort_values("row", kind="stable")
                for file, table in zip(files, (overview, by_row), strict=True):
                    if file:
                        export.write_rows(file, table, header=not tally.rows)
                if as_json:
                    spool.write(
                        ", " * bool(tally.rows) + export.dumps(export.records(overview))[1:-1]
                    )
                tally.add(overview, chunk.violations)
                overviews += [overview] if draw else []
                if verdict:
                    verdict.check.take(chunk.labels, chunk._solutions)
            if not tally.rows:
                raise CaseError(f"there is no {noun} to solve")
            seconds = clock() - started
            if draw:
                draw(overviews)
            if verdict:
                verdict.write()
        if as_json:
            _print_json(tally, spool, verdict.for_json() if verdict else {})
        else:
            tally.say(seconds, verdict)


def _print_json(tally: _Tally, rows: IO[str], more: dict[str, Any]) -> None:
    rows.seek(0)
    print(f'{{"violations": {tally.violations}, "rows": [', end="")
    shutil.copyfileobj(rows, sys.stdout)
    print("],", export.dumps({"worst_violations": export.records(tally.worst), **more})[1:])


def _overview(noun: str, chunk: BatchResult) -> Any:
    import pandas as pd

    study = chunk._study
    vm = study.monitored_values(chunk._solutions)[:, study.limits(NORMAL).branches :]
    vm = vm[:, : chunk.voltage.shape[1]]  # Without the DC buses.
    columns = {
        noun: list(chunk.labels),
        "status": chunk.status,
        "min_vm_pu": np.fmin.reduce(vm, axis=1),
        "max_vm_pu": np.fmax.reduce(vm, axis=1),
        "max_loading_percent": np.fmax.reduce(chunk.loading_percent, axis=1, initial=np.nan),
        "losses_mw": (chunk.s_from_mva + chunk.s_to_mva).real.sum(axis=1),
    }
    return pd.DataFrame(
        columns | ({"load_lost_mw": chunk.load_lost_mw} if noun == "outage" else {})
    )
