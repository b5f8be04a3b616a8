"""What `check_security` returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.results.security.verdict import Verdict
from ciflow.adapters.results.tables import unit_keys
from ciflow.adapters.results.violations import violation_table
from ciflow.errors import CaseError, Diagnosis
from ciflow.statuses import STATUS_NAMES
from ciflow.studies.limits import worst_first
from ciflow.studies.rows.description import Outage
from ciflow.studies.security.check import SecurityCheck
from ciflow.studies.security.findings import HIGH, LOW


class SecurityReport:
    """What outages cause or worsen, apart from what is wrong without them.

    Where there are profiles, each figure is that of the worst `step`.
    """

    def __init__(
        self,
        check: SecurityCheck,
        diagnose: Callable[[str, Outage, int], Diagnosis],
        skipped: Sequence[str],
        warnings: Sequence[str],
    ) -> None:
        """`diagnose` takes an outage's label, the outage and a step."""
        self._limits, self._options, self._diagnose = check.limits, check.options, diagnose
        self._intact, self._found, self._steps = check.intact, check.found, check.step_labels
        self._labels, self._outages = np.array(check.labels, object), check.outages
        self._verdict = Verdict(check=check, skipped=skipped, warnings=warnings)
        self._violations = self._verdict.violations

    def __repr__(self) -> str:
        return f"<SecurityReport: {self._verdict.summary}>"

    def __str__(self) -> str:
        """The verdict, and what it rests on."""
        basis = (f"{topic:<12} {text}" for topic, text in self._verdict.basis())
        return "\n".join((f"{self._verdict.word}: {self._verdict.summary}.", *basis))

    @property
    def skipped(self) -> list[str]:
        """For each listed outage that could not be followed: its name, its line, and why."""
        return list(self._verdict.skipped)

    @property
    def secure(self) -> bool:
        """Whether the intact grid and every outage solve, and none was skipped, leaves most of the
        load without supply, or causes or worsens a violation.
        """
        return self._verdict.secure

    @cached_property
    def violations(self) -> Any:
        """The columns of `BatchResult.violations`, the worst step, and how many steps."""
        table = violation_table(self._limits, self._violations, True, self._steps)
        table.insert(1, "label", self._labels[table["row"]])
        return table

    @cached_property
    def base_violations(self) -> Any:
        """Those of the intact grid, by its normal limits."""
        return violation_table(self._limits, self._intact.violations(), False, self._steps).drop(
            columns="row"
        )

    @cached_property
    def by_outage(self) -> Any:
        """Blackouts, those without a solution, then by `severity`: the sum of excess_percent."""
        import pandas as pd

        outages, found, count = self._found.outages, self._violations, len(self._labels)
        unsolved = np.array([each.unsolved_steps for each in outages], np.int64)
        is_blackout = np.array([each.is_blackout for each in outages], bool)
        severity = np.where(
            unsolved | is_blackout, np.inf, np.bincount(found.row, found.excess_percent, count)
        )
        lost = np.array([each.load_lost_mw for each in outages], float)
        step = np.array([each.step for each in outages], np.int64)
        worst_last = np.lexsort((found.step, worst_first(found.excess_percent)))[::-1]
        worst_last = worst_last[unsolved[found.row[worst_last]] == 0]
        step[found.row[worst_last]] = found.step[worst_last]
        columns = {
            "row": np.arange(count),
            "status": np.array(STATUS_NAMES, object)[[each.status for each in outages]],
            "load_lost_mw": lost,
            "severity": severity,
            "violations": np.bincount(found.row, minlength=count),
            "step": pd.Index(self._steps)[step],
            "unsolved_steps": unsolved,
            "new_slack": np.array([self._unit_names(each.new_slacks) for each in outages], object),
            "solved_share": np.array([each.solved_share for each in outages], float),
            "generation_lost_mw": np.array([each.generation_lost_mw for each in outages], float),
        }
        table = pd.DataFrame(columns, pd.Index(self._labels, name="outage"))
        return table.take(np.lexsort((worst_first(lost), worst_first(severity), ~is_blackout)))

    @cached_property
    def by_element(self) -> Any:
        """Each rated branch and each bus at its worst, the furthest past its limit first."""
        import pandas as pd

        limits, worst, excess = self._limits, self._found.worst, self._found.worst.excess_percent
        monitored = np.flatnonzero(np.isfinite(worst.value[HIGH]))
        rank = worst_first(excess)
        is_low = np.isfinite(limits.low[monitored]) & (rank[LOW] < rank[HIGH])[monitored]
        at = np.where(is_low, LOW, HIGH), monitored
        columns = {
            "kind": limits.kinds(monitored, is_low),
            "base_value": worst.base_value[at],
            "worst_value": worst.value[at],
            "limit": worst.limit[at],
            "excess_percent": excess[at],
            "outage": self._labels[worst.outage[at]],
            "step": pd.Index(self._steps)[worst.step[at]],
        }
        index = pd.MultiIndex.from_arrays(limits.names(monitored), names=("element", "index"))
        return pd.DataFrame(columns, index).take(np.argsort(rank[at], kind="stable"))

    def diagnosis(self, outage: str | int) -> Diagnosis:
        """Returns why an outage has no solution, at the first such step. Give its name or `row`."""
        rows = np.flatnonzero(self._labels == outage) if isinstance(outage, str) else [outage]
        if not (len(rows) and 0 <= rows[0] < len(self._labels)):
            raise CaseError(f"there is no outage {outage!r} in this report")
        if not (own := self._found.outages[rows[0]]).unsolved_steps:
            raise CaseError(f"the outage {self._labels[rows[0]]} has a solution")
        return self._diagnose(self._labels[rows[0]], self._outages[rows[0]], own.step)

    def _unit_names(self, units: tuple[int, ...]) -> str:
        keys = unit_keys(self._limits.grid, units)
        return " + ".join(f"gen {key[1] if isinstance(key, tuple) else key}" for key in keys)
