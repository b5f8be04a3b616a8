"""What `check_security` returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.results.security.findings import HIGH, LOW, Breaches, Margins
from ciflow.adapters.results.security.tally import Tally
from ciflow.adapters.results.violations import Judge
from ciflow.errors import CaseError, Diagnosis
from ciflow.statuses import STATUS_NAMES


class SecurityReport:
    """What outages cause or worsen, apart from what is wrong without them.

    Where there are profiles, each figure is that of the worst `step`.
    """

    def __init__(
        self,
        judge: Judge,
        margins: Margins,
        base: Tally,
        found: Tally,
        labels: Sequence[str],
        steps: Sequence[Any],
        diagnose: Callable[[int, int], Diagnosis],
    ) -> None:
        self._judge, self._margins, self._base, self._found = judge, margins, base, found
        self._labels, self._steps, self._diagnose = labels, steps, diagnose

    def __repr__(self) -> str:
        return f"<SecurityReport: {self._verdict()}>"

    @property
    def secure(self) -> bool:
        """Whether every outage has a solution, and causes or worsens no violation."""
        return not (len(self._breaches.place) or any(f.unsolved_steps for f in self._found.fates))

    @cached_property
    def violations(self) -> Any:
        """The columns of `BatchResult.violations`, the worst step, and how many steps."""
        table = self._table(self._breaches)
        table.insert(1, "label", self._names[table["row"]])
        return table

    @cached_property
    def base_violations(self) -> Any:
        """Those of the intact grid, by its normal limits."""
        return self._table(self._base.breaches()).drop(columns=["row", "base_value"])

    @cached_property
    def by_outage(self) -> Any:
        """Those without a solution first, then by `severity`, the sum of their excess_percent."""
        import pandas as pd

        fates, breaches, count = self._found.fates, self._breaches, len(self._labels)
        unsolved = np.array([fate.unsolved_steps for fate in fates], np.int64)
        severity = np.bincount(breaches.outage, breaches.excess_percent, count)
        step = np.array([fate.step for fate in fates], np.int64)
        rising = np.argsort(breaches.excess_percent, kind="stable")
        rising = rising[unsolved[breaches.outage[rising]] == 0]
        step[breaches.outage[rising]] = breaches.step[rising]
        columns = {
            "row": np.arange(count),
            "status": np.array(STATUS_NAMES, object)[[fate.status for fate in fates]],
            "load_lost_mw": np.array([fate.load_lost_mw for fate in fates], float),
            "severity": np.where(unsolved, np.inf, severity),
            "violations": np.bincount(breaches.outage, minlength=count),
            "step": pd.Index(self._steps)[step],
            "unsolved_steps": unsolved,
            "new_slack": np.array([fate.new_slack for fate in fates], object),
        }
        table = pd.DataFrame(columns, pd.Index(self._names, name="outage"))
        return table.sort_values(["severity", "load_lost_mw"], ascending=False, kind="stable")

    @cached_property
    def by_element(self) -> Any:
        """Each rated branch and each bus at its worst, the furthest past its limit first."""
        import pandas as pd

        judge, (value, outage, step) = self._judge, self._found.extremes
        with np.errstate(all="ignore"):
            excess = 100 * np.array((1 - value[LOW] / judge.low, value[HIGH] / judge.high - 1))
        place = np.flatnonzero(np.isfinite(value[HIGH]))
        side = np.where((place >= judge.branches) & (excess[LOW] > excess[HIGH])[place], LOW, HIGH)
        base = self._base.extremes.value[side, place]
        columns = {
            "kind": judge.kinds(place, side == LOW),
            "base_value": np.where(np.isfinite(base), base, np.nan),
            "worst_value": value[side, place],
            "limit": np.where(side == LOW, judge.low[place], judge.high[place]),
            "excess_percent": excess[side, place],
            "outage": self._names[outage[side, place]],
            "step": pd.Index(self._steps)[step[side, place]],
        }
        index = pd.MultiIndex.from_arrays(judge.names(place), names=("element", "index"))
        table = pd.DataFrame(columns, index)
        return table.sort_values("excess_percent", ascending=False, kind="stable")

    def diagnosis(self, outage: str | int) -> Diagnosis:
        """Returns why an outage has no solution, at the first such step. Give its name or `row`."""
        rows = np.flatnonzero(self._names == outage) if isinstance(outage, str) else [outage]
        if not (len(rows) and 0 <= rows[0] < len(self._labels)):
            raise CaseError(f"there is no outage {outage!r} in this report")
        if not (fate := self._found.fates[rows[0]]).unsolved_steps:
            raise CaseError(f"the outage {self._labels[rows[0]]} has a solution")
        return self._diagnose(int(rows[0]), fate.step)

    @cached_property
    def _breaches(self) -> Breaches:
        return self._found.breaches()

    @cached_property
    def _names(self) -> Any:
        return np.array(self._labels, object)

    def _verdict(self) -> str:
        failed = sum(fate.unsolved_steps > 0 for fate in self._found.fates)
        harmful, count = len(np.unique(self._breaches.outage)), len(self._labels)
        if self.secure:
            return f"none of {count} outages causes or worsens a violation"
        return (
            f"of {count} outages, {failed} without a solution, and {harmful} causing or worsening "
            f"{len(self._breaches.place)} violations"
        )

    def _table(self, found: Breaches) -> Any:
        import pandas as pd

        found = found.take(np.lexsort((found.place, found.outage, -found.excess_percent)))
        element, index = self._judge.names(found.place)
        columns = {
            "row": found.outage,
            "kind": self._judge.kinds(found.place, found.value < found.limit),
            "element": element,
            "index": index,
            "value": found.value,
            "limit": found.limit,
            "excess_percent": found.excess_percent,
            "base_value": found.base_value,
            "step": pd.Index(self._steps)[found.step],
            "steps": found.steps,
        }
        return pd.DataFrame(columns, copy=False)
