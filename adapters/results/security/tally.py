"""The findings of any number of rows, in memory that does not grow with the steps."""

from dataclasses import dataclass, field

import numpy as np

from ciflow.adapters.results.security.findings import (
    Breaches,
    Extremes,
    Findings,
    joined,
    no_breaches,
    over_steps,
)
from ciflow.statuses import SOLVED, SPLIT


@dataclass
class Fate:
    """Of one outage: its first step without a solution, or else the one that loses most load."""

    status: int = SOLVED
    step: int = 0
    load_lost_mw: float = np.nan
    unsolved_steps: int = 0
    new_slack: str = ""


@dataclass
class Tally:
    """The rows of one outage come in the order of their steps, before those of later blocks."""

    extremes: Extremes
    fates: list[Fate] = field(default_factory=list)
    _closed: list[Breaches] = field(default_factory=list)
    _open: Breaches = field(default_factory=no_breaches)

    def add(self, found: Findings) -> None:
        self.extremes.take_in(found.extremes)
        if found.cases.outage.min() >= len(self.fates):
            self._closed.append(self._open)
            self._open = no_breaches()
        self.fates += [Fate() for _ in range(len(self.fates), found.cases.outage.max() + 1)]
        both = joined([self._open, found.breaches])
        self._open = over_steps(both) if found.cases.step.any() else both
        outages, steps = found.cases.outage.tolist(), found.cases.step.tolist()
        rows = zip(outages, steps, found.status.tolist(), found.load_lost_mw.tolist(), strict=True)
        for row, (outage, step, status, lost) in enumerate(rows):
            fate, has_failed = self.fates[outage], status not in (SOLVED, SPLIT)
            is_worse = lost > fate.load_lost_mw or (status == SPLIT and fate.status == SOLVED)
            if not fate.unsolved_steps and (has_failed or is_worse):
                fate.status, fate.step = status, step
            fate.unsolved_steps += has_failed
            fate.load_lost_mw = (
                lost if lost == lost and not fate.load_lost_mw > lost else fate.load_lost_mw
            )
            fate.new_slack = fate.new_slack or found.new_slacks.get(row, "")

    def breaches(self) -> Breaches:
        return joined([*self._closed, self._open])
