"""For each of many directions, how far all scenarios are secure, and what binds there."""

from collections.abc import Iterator, Sequence

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.studies.margins.aim import NONE
from ciflow.studies.margins.ray_starts import INTACT, RayStarts, StartFindings, all_ray_starts
from ciflow.studies.margins.search import ENDLESS, GAVE_UP, NOSE, Ends, Rays, Trials
from ciflow.studies.rows.description import Outage
from ciflow.studies.scenarios import ScenarioBuilder, spans_of
from ciflow.studies.study import Study

# The first step along a direction moves this share of the base power.
_PROBE = 1e-4
_WITHOUT_VIOLATION = {NOSE: "voltage collapse", GAVE_UP: "undecided", NONE: "none"}


class MarginSearch:
    """`directions` [direction, input] are changes of the rows' values.

    Each direction has a ray in each scenario. It need be secure only as far as those before it,
    which mostly takes two rows: the probe, and one at that end.
    """

    def __init__(self, study: Study, directions: Floats) -> None:
        self._study, count = study, len(directions)
        self._probe = _PROBE * study.grid.base_mva / np.abs(directions).sum(axis=1)
        self._directions = directions * self._probe[:, None]
        self._secure = np.full(count, np.inf)  # In probes; infinite until it is first searched.
        self._step, self._outage = np.zeros(count, np.int64), np.full(count, INTACT)
        self._names = {
            name: np.full(count, "", object) for name in ("violation", "element", "index")
        }
        self._limit, self._base_value = np.full((2, count), np.nan)
        self.base = StartFindings()

    def run(self, builder: ScenarioBuilder, outages: Sequence[Outage]) -> Iterator[int]:
        """Yields how many rays each block had."""
        count = len(self._secure)
        rows = max(self._study.chunk_rows(count * builder.count * (1 + len(outages))), count)
        for starts in all_ray_starts(self._study, builder, outages, rows):
            self.base.take(starts)
            solved = np.flatnonzero(starts.solved)
            for span in spans_of(len(solved) * count, rows):
                start, direction = np.divmod(np.arange(span.start, span.stop), count)
                self._search(starts, direction, solved[start])
                yield len(start)
            yield (len(starts.solved) - len(solved)) * count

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

    def _search(self, starts: RayStarts, direction: Ints, start: Ints) -> None:
        def solve(rays: Ints, t: Floats, neighbours: Complexes | None) -> Trials:
            changes = self._directions[direction[rays]] * t[:, None]
            return starts.try_out(start[rays], changes, neighbours)

        voltage = None if starts.voltage is None else starts.voltage[start]
        ends = Rays(starts.bounds, start, solve, voltage).search(direction, self._secure)
        # Of rays that end alike but for rounding, the first binds.
        distance = np.round(np.log1p(ends.secure), 8)
        by_distance = np.lexsort((ends.monitored == NONE, distance))
        nearest = by_distance[np.unique(direction[by_distance], return_index=True)[1]]
        nearest = nearest[ends.secure[nearest] < (1 - 1e-8) * self._secure[direction[nearest]]]
        self._take(starts, direction[nearest], start[nearest], ends, nearest)

    def _take(self, starts: RayStarts, at: Ints, start: Ints, ends: Ends, rays: Ints) -> None:
        self._secure[at], is_low = ends.secure[rays], ends.is_low[rays] > 0
        self._step[at], self._outage[at] = starts.step[start], starts.outage[start]
        monitored, is_violated = np.maximum(ends.monitored[rays], 0), ends.monitored[rays] >= 0
        other = [_WITHOUT_VIOLATION.get(each, "") for each in ends.monitored[rays].tolist()]
        kinds = starts.limits.kinds(monitored, is_low)
        self._names["violation"][at] = np.where(is_violated, kinds, other)
        for name, names in zip(("element", "index"), starts.limits.names(monitored), strict=True):
            self._names[name][at] = np.where(is_violated, names.astype(object), "")
        limit = np.where(is_low, starts.low[start, monitored], starts.high[start, monitored])
        self._limit[at] = np.where(is_violated, limit, np.nan)
        self._base_value[at] = np.where(is_violated, starts.bounds.base[start, monitored], np.nan)
