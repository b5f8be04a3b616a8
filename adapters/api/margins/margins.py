"""For each of many directions, how far all scenarios are secure, and what binds there."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ciflow.adapters.api.margins.scenarios import INTACT, Rules, Scenarios, all_scenarios
from ciflow.adapters.api.study import Studies
from ciflow.adapters.profiles.steps import Steps
from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.errors import warn
from ciflow.grid.labels import listing
from ciflow.studies.margins.aim import NONE
from ciflow.studies.margins.search import ENDLESS, NOSE, Ends, Rays, Trials

# The rows that are solved together have at most so many voltages.
VOLTAGES_AT_A_TIME = 1_000_000
# The first step along a direction moves this share of the base power.
_PROBE = 1e-4


class MarginSearch:
    """`directions` [direction, input] are changes of the rows' values.

    Each direction has a ray in each scenario. It need be secure only as far as those before it,
    which mostly takes two rows: the probe, and one at that end.
    """

    def __init__(self, studies: Studies, steps: Steps, rules: Rules, directions: Floats) -> None:
        self._studies, self._steps, self._rules = studies, steps, rules
        self._probe = _PROBE * studies.solver.grid.base_mva / np.abs(directions).sum(axis=1)
        self._directions, count = directions * self._probe[:, None], len(directions)
        self._height = max(16, min(VOLTAGES_AT_A_TIME // studies.solver.width, 4096))
        self._secure = np.full(count, np.inf)  # In probes; infinite until it is first searched.
        self._step, self._outage = np.zeros(count, np.int64), np.full(count, INTACT)
        self._names = {
            name: np.full(count, "", object) for name in ("violation", "element", "index")
        }
        self._limit, self._base_value = np.full((2, count), np.nan)
        self.base = BaseFindings()

    def run(self, advance: Callable[[int], None] | None = None) -> "MarginSearch":
        advance = advance or (lambda count: None)
        for scenarios in all_scenarios(self._studies, self._steps, self._rules, self._height):
            self.base.take(scenarios)
            solved, count = np.flatnonzero(scenarios.solved), len(self._secure)
            for first in range(0, len(solved) * count, self._height):
                pairs = np.arange(first, min(first + self._height, len(solved) * count))
                self._search(scenarios, pairs % count, solved[pairs // count])
                advance(len(pairs))
            advance((len(scenarios.solved) - len(solved)) * count)
        return self

    @property
    def distance(self) -> Floats:
        """In units of each direction; infinite where nothing binds."""
        return np.where(self._secure < ENDLESS, self._secure * self._probe, np.inf)

    def columns(self, outages: Sequence[str]) -> dict[str, Array]:
        """What binds. `outages` are their labels."""
        return self._names | {
            "limit": self._limit,
            "base_value": self._base_value,
            "outage": np.array([*outages, "none"], object)[self._outage],
            "step": self._step,
        }

    def _search(self, scenarios: Scenarios, direction: Ints, scenario: Ints) -> None:
        def solve(rays: Ints, t: Floats) -> Trials:
            return scenarios.try_out(scenario[rays], self._directions[direction[rays]] * t[:, None])

        ends = Rays(scenarios.bounds, scenario, solve).search(direction, self._secure)
        by_distance = np.lexsort((ends.place == NONE, ends.secure))
        nearest = by_distance[np.unique(direction[by_distance], return_index=True)[1]]
        nearest = nearest[ends.secure[nearest] < self._secure[direction[nearest]]]
        self._take(scenarios, direction[nearest], scenario[nearest], ends, nearest)

    def _take(self, scenarios: Scenarios, at: Ints, scenario: Ints, ends: Ends, rays: Ints) -> None:
        secure, place, is_low = ends.secure[rays], ends.place[rays], ends.is_low[rays]
        self._secure[at], self._step[at] = secure, scenarios.step[scenario]
        self._outage[at] = scenarios.outage[scenario]
        judge, own, has_place = scenarios.judge, (scenario, np.maximum(place, 0)), place >= 0
        other = np.where(place == NOSE, "voltage collapse", "none")
        self._names["violation"][at] = np.where(has_place, judge.kinds(own[1], is_low > 0), other)
        for name, names in zip(("element", "index"), judge.names(own[1]), strict=True):
            self._names[name][at] = np.where(has_place, names.astype(object), "")
        limit = np.where(is_low, scenarios.low[own], scenarios.high[own])
        self._limit[at] = np.where(has_place, limit, np.nan)
        self._base_value[at] = np.where(has_place, scenarios.bounds.base[own], np.nan)


class BaseFindings:
    """What is wrong before any power is added."""

    def __init__(self) -> None:
        self.has_intact = False
        self.cut_off: set[int] = set()
        self._violated: dict[tuple[str, str, Any], bool] = {}  # Whether only after an outage.
        self._unsolved: list[tuple[int, int]] = []

    def take(self, scenarios: Scenarios) -> None:
        is_intact, judge = scenarios.outage[0] == INTACT, scenarios.judge
        self.has_intact |= bool(is_intact and scenarios.solved.any())
        self.cut_off.update(scenarios.cut_off)
        failed = ~scenarios.solved
        self._unsolved += zip(
            scenarios.outage[failed].tolist(), scenarios.step[failed].tolist(), strict=True
        )
        for is_low, outside in ((False, scenarios.is_over), (True, scenarios.is_under)):
            place = np.flatnonzero(outside.any(axis=0))
            kinds = judge.kinds(place, np.full(len(place), is_low))
            elements, ids = judge.names(place)
            for key in zip(kinds, elements, ids.tolist(), strict=True):
                self._violated.setdefault(key, not is_intact)

    def warn(self, outages: Sequence[str], steps: Sequence[Any]) -> None:
        for after_outage, when in ((False, "the grid has"), (True, "the outages cause")):
            keys = [key for key, own in self._violated.items() if own == after_outage]
            if keys:
                names = listing(
                    (f"{kind} of {element} {id_}" for kind, element, id_ in keys), len(keys)
                )
                warn(f"{when} violations already, which limit only what makes them worse: {names}")
        if self._unsolved:
            cases = (
                ("the intact grid" if outage == INTACT else f"the outage {outages[outage]}")
                + f" at step {steps[step]}" * (len(steps) > 1)
                for outage, step in self._unsolved
            )
            names = listing(cases, len(self._unsolved))
            warn(f"these have no solution as they are, and set no limit: {names}")
