"""The search along many rays at once. Each round solves one row for each ray that is still open."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.compiled.ref import ref
from ciflow.studies.margins.aim import NONE, Bounds, find_breaches, predict

NOSE = -2
# A ray ends when its secure point and its failed one are this share apart.
PRECISION = 1e-3
# A trial misses the predicted crossing by this share, so that two close the gap.
_OFFSET = 0.3 * PRECISION
# In probes: the least that counts, the longest first leap, and the most that is tried.
_LEAST, _FIRST_LEAP, ENDLESS = 1e-3, 1e5, 1e9
_LEAP = 30.0
# Where taps jump or the nose is near, the predictions fail. Later rounds take turns with halving.
_AIMED_ROUNDS = 6


class Trials(NamedTuple):
    values: Floats  # [row, place]
    solved: Bools


class Ends(NamedTuple):
    """How far each ray is secure. Just beyond, `place` is violated; or it is NOSE, or NONE."""

    secure: Floats
    place: Ints
    is_low: Ints


class Rays:
    """Each is a direction in a `scenario`. Distances count in probes, which are small steps.

    The first trial is a probe, and so gives the sensitivity of every value, with all controls and
    limits at work. Each later one goes where the last three predict the first violation,
    so that a voltage which rises past its limit and falls again is not leapt over.
    """

    def __init__(
        self, bounds: Bounds, scenario: Ints, solve: Callable[[Ints, Floats], Trials]
    ) -> None:
        self._bounds, self._scenario, self._solve = ref(bounds), scenario, solve
        count = len(scenario)
        self._secure, self._failed = np.zeros(count), np.full(count, np.inf)
        self._place, self._is_low = np.full(count, NONE), np.zeros(count, np.int64)
        self._t = np.full((count, 3), np.nan)
        self._values = np.empty((count, 3, bounds.base.shape[1]))
        self._t[:, 2], self._values[:, 2] = 0.0, bounds.base[scenario]

    def search(self, direction: Ints, known: Floats) -> Ends:
        """A ray stops where its `direction` is `known` to end, or where another of it fails."""
        rays, rounds, trial = np.arange(len(direction)), 0, np.ones(len(direction))
        most = np.minimum(known, ENDLESS)
        while len(rays):
            self._try(rays, np.minimum(trial, most[direction[rays]]))
            np.minimum.at(most, direction, self._failed)
            is_open = self._failed - self._secure > PRECISION * self._secure + _LEAST
            rays, rounds = np.flatnonzero(is_open & (self._secure < most[direction])), rounds + 1
            trial = self._next(rays, is_aimed=rounds < _AIMED_ROUNDS or rounds % 2 == 1)
        return Ends(secure=self._secure, place=self._place, is_low=self._is_low)

    def _try(self, rays: Ints, t: Floats) -> None:
        trials, (place, is_low) = self._solve(rays, t), np.zeros((2, len(rays)), np.int64)
        find_breaches(self._bounds, self._scenario[rays], trials.values, place, is_low)
        place[~trials.solved] = NOSE
        fails, solved = place != NONE, rays[trials.solved]
        self._secure[rays[~fails]], self._failed[rays[fails]] = t[~fails], t[fails]
        self._place[rays[fails]], self._is_low[rays[fails]] = place[fails], is_low[fails]
        for history, new in ((self._t, t), (self._values, trials.values)):
            history[solved, :2] = history[solved, 1:]
            history[solved, 2] = new[trials.solved]

    def _next(self, rays: Ints, is_aimed: bool) -> Floats:
        secure, failed = self._secure[rays], self._failed[rays]
        halfway = np.where(
            failed > 4 * secure,
            np.sqrt(np.maximum(secure, failed / 16) * failed),
            (secure + failed) / 2,
        )
        halfway = np.where(failed < np.inf, halfway, 2 * secure)
        if not is_aimed:
            return halfway
        crossing = predict(
            bounds=self._bounds,
            scenario=self._scenario,
            rays=rays,
            t=self._t,
            values=self._values,
            secure=self._secure,
            failed=self._failed,
        )
        crossing = np.where(crossing < failed, crossing, np.inf)
        below, least = crossing * (1 - _OFFSET), secure * (1 + _OFFSET) + _LEAST / 2
        trial = np.where(below > least, below, np.maximum(crossing * (1 + _OFFSET), least))
        trial = np.where(
            failed < np.inf, trial, np.minimum(trial, np.maximum(_LEAP * secure, _FIRST_LEAP))
        )
        return np.where(trial < failed, trial, halfway)
