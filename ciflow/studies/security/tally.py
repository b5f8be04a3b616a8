"""The findings of any number of rows, in memory that does not grow with the steps."""

from dataclasses import dataclass

import numpy as np

from ciflow.statuses import SOLVED, SPLIT
from ciflow.studies.limits import Violations, worst_first
from ciflow.studies.security.findings import Findings, WorstValues


@dataclass
class OutageStatus:
    """At the outage's first step without a solution, or else at the one that loses most load."""

    status: int = SOLVED
    step: int = 0
    load_lost_mw: float = np.nan
    generation_lost_mw: float = np.nan
    is_blackout: bool = False  # Most of the load is without supply.
    unsolved_steps: int = 0
    solved_share: float = 1.0
    new_slacks: tuple[int, ...] = ()


class Tally:
    """The rows of one outage come in the order of their steps, before those of later blocks."""

    def __init__(self, monitored: int) -> None:
        self.worst, self.outages = WorstValues.blank(monitored), list[OutageStatus]()
        self._violations: list[Violations] = []  # The last may yet get more steps.

    def add(self, found: Findings) -> None:
        self.worst.take_in(found.worst)
        earlier = [self._violations.pop()] if found.outage.min() < len(self.outages) else []
        both = Violations.joined([*earlier, found.violations])
        self._violations.append(_over_steps(both) if found.step.any() else both)
        self.outages += [OutageStatus() for _ in range(len(self.outages), found.outage.max() + 1)]
        statuses, losses = found.outcomes.status.tolist(), found.outcomes.load_lost_mw.tolist()
        generation, blackouts = (
            found.generation_lost_mw.tolist(),
            found.outcomes.is_blackout.tolist(),
        )
        rows = zip(found.outage.tolist(), found.step.tolist(), statuses, losses, strict=True)
        for row, (outage, step, status, lost) in enumerate(rows):
            own, has_failed = self.outages[outage], status not in (SOLVED, SPLIT)
            is_worse = lost > own.load_lost_mw or (status == SPLIT and own.status == SOLVED)
            if not own.unsolved_steps and (has_failed or is_worse):
                own.status, own.step = status, step
                own.solved_share = found.solved_share[row]
            own.unsolved_steps += has_failed
            if lost == lost and not own.load_lost_mw > lost:
                own.load_lost_mw = lost
            if generation[row] == generation[row] and not own.generation_lost_mw > generation[row]:
                own.generation_lost_mw = generation[row]
            own.is_blackout |= blackouts[row]
            own.new_slacks = own.new_slacks or found.outcomes.new_slacks.get(row, ())

    def violations(self) -> Violations:
        return Violations.joined(self._violations)


def _over_steps(found: Violations) -> Violations:
    """Those that differ only in their step, as one."""
    is_low, rank = found.value < found.limit, worst_first(found.excess_percent)
    order = np.lexsort((found.step, rank, is_low, found.monitored, found.row))
    keys = np.array((found.row, found.monitored, is_low))[:, order]
    first = np.flatnonzero((np.diff(keys, prepend=-1) != 0).any(axis=0))
    steps = np.add.reduceat(found.steps[order], first) if len(first) else first
    return found.take(order[first])._replace(steps=steps)
