"""What the command line says of violations, and of a security check."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ciflow.adapters.api.security import report_of
from ciflow.adapters.cli.common import print_table, say
from ciflow.adapters.results import export
from ciflow.adapters.results.security.page import write_page
from ciflow.adapters.results.security.report import SecurityReport
from ciflow.adapters.results.security.verdict import counted, with_unit
from ciflow.studies.security.check import SecurityCheck

_SHOWN = 10


@dataclass
class SecurityOutput:
    check: SecurityCheck
    title: str
    page: Path | None
    skipped: Sequence[str]
    warnings: Sequence[str]

    @cached_property
    def _report(self) -> SecurityReport:
        return report_of(self.check, [], self.skipped, self.warnings)

    def write(self) -> None:
        if self.page:
            network = self.check.limits.grid
            names = {
                (table.kind, id_): name
                for table in (*network.labels.branch.tables, *network.all_buses.tables)
                if table.names is not None
                for id_, name in zip(table.ids.tolist(), table.names, strict=True)
                if isinstance(name, str)
            }
            write_page(self.page, self.title, self._report, names)

    def for_json(self) -> dict[str, Any]:
        report = self._report
        return {
            "secure": report.secure,
            "verdict": str(report),
            "skipped": report.skipped,
            "new_violations": len(report.violations),
            "base_violations": len(report.base_violations),
            "worst_new_violations": export.records(report.violations[:_SHOWN]),
        }

    def say(self) -> None:
        verdict = self._report._verdict
        say(f"{verdict.word}: {verdict.summary}.")
        for topic, text in verdict.basis():
            if topic != "Warning":
                say(f"{topic:<12} {text}")
        if self.warnings:
            say(f"{'Warnings':<12} {len(self.warnings)}, as printed above")

    def list(self) -> None:
        if len(new := self._report.violations):
            list_violations("outage", new[:_SHOWN], len(new))


def list_violations(noun: str, worst: Any, count: int) -> None:
    if not count:
        say("No violations.")
        return
    figures = {"base_value": "Before", "value": "Value", "limit": "Limit"}
    figures, rows = {name: head for name, head in figures.items() if name in worst}, []
    for _, row in worst.iterrows():
        where = f"{row['element']} {row['index']}"
        texts = (with_unit(row[name], row["kind"]) for name in figures)
        rows.append((str(row["label"]), row["kind"], where, *texts))
    header = noun.capitalize(), "Violation", "Where", *figures.values()
    print_table(
        header,
        rows,
        f"The worst of {count} violations" if count > len(rows) else counted(count, "violation"),
        left=3,
    )
