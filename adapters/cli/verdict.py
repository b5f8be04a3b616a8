"""What the command line says of violations, and of a security check."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ciflow.adapters.api.security import report_of
from ciflow.adapters.cli.common import print_table, say
from ciflow.adapters.results import export
from ciflow.adapters.results.security.page import write_page
from ciflow.adapters.results.security.report import SecurityReport
from ciflow.grid.network import Network
from ciflow.studies.security.check import SecurityCheck

_SHOWN = 10


@dataclass
class Verdict:
    check: SecurityCheck
    network: Network
    title: str
    page: Path | None

    @cached_property
    def _report(self) -> SecurityReport:
        return report_of(self.check, [])

    def write(self) -> None:
        if self.page:
            names = {
                (table.kind, id_): name
                for table in (*self.network.labels.branch.tables, *self.network.all_buses.tables)
                if table.names is not None
                for id_, name in zip(table.ids.tolist(), table.names, strict=True)
                if isinstance(name, str)
            }
            write_page(self.page, self.title, self._report, names)

    def for_json(self) -> dict[str, Any]:
        report = self._report
        return {
            "secure": report.secure,
            "new_violations": len(report.violations),
            "base_violations": len(report.base_violations),
            "worst_new_violations": export.records(report.violations[:_SHOWN]),
        }

    def say(self) -> None:
        report = self._report
        say(f"{'Secure' if report.secure else 'Not secure'}: {report._verdict()}.")
        if count := len(report.base_violations):
            say(f"The intact grid has {count} violations of its own.")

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
        form = "{:.1f}%" if row["kind"] == "overload" else "{:.4f} pu"
        where = f"{row['element']} {row['index']}"
        rows.append((str(row["label"]), row["kind"], where, *map(form.format, row[list(figures)])))
    header = noun.capitalize(), "Violation", "Where", *figures.values()
    print_table(header, rows, f"The worst of {count} violations", left=3)
