"""The search along many rays at once. Each round solves one row for each ray that is still open."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Ints
from ciflow.compiled.ref import ref
from ciflow.statuses import SOLVED, UNDECIDED
from ciflow.studies.margins.aim import (
    NONE,
    Bounds,
    find_violations,
    keep_points,
    may_skip_violation,
    predict_crossings,
)

NOSE, GAVE_UP = -2, -3
# A ray ends when its secure point and its failed one are this share apart.
PRECISION = 1e-3
# A trial misses the predicted crossing by this share, so that two close the gap.
_OFFSET = 0.3 * PRECISION
# In probes: the least gap that counts, the longest first step, and the most that is tried.
_LEAST_GAP, _LONGEST_FIRST_STEP, ENDLESS = 1e-3, 1e5, 1e9
_MOST_GROWTH = 30.0
# Where taps jump or the nose is near, the predictions fail. Later rounds take turns with bisection.
_PREDICTED_ROUNDS = 6
# Predictions are rounded to so many bits, so that rays which differ only by rounding end alike.
_BITS = 16


class Trials(NamedTuple):
    values: Floats  # [row, monitored]
    status: Bytes
    solved_share: Floats
    voltage: Complexes | None = None  # If all rows are on one grid.


class Ends(NamedTuple):
    """How far each ray is secure. Just beyond, `monitored` is violated; or that is NOSE,
    GAVE_UP or NONE.
    """

    secure: Floats
    monitored: Ints
    is_low: Ints


class Rays:
    """Each is a direction in a `scenario`. Distances count in probes, which are small steps.

    The first trial is a probe, and so gives the sensitivity of every value, with all controls and
    limits at work. Each later one goes where three solved points predict the first violation. One
    that is within all limits is secure only if the way to it is too; else the step is halved.
    """

    def __init__(
        self,
        bounds: Bounds,
        scenario: Ints,
        solve: Callable[[Ints, Floats, Complexes | None], Trials],
        voltage: Complexes | None = None,
    ) -> None:
        self._bounds, self._scenario, self._solve = ref(bounds), scenario, solve
        self._voltage, count = voltage, len(scenario)  # That of each ray's secure point.
        self._failed, self._furthest_trial, self._nose = np.full((3, count), np.inf)
        self._monitored, self._is_low = np.full(count, NONE), np.zeros(count, np.int64)
        self._t = np.full((count, 3), np.nan)
        self._values = np.empty((count, 3, bounds.base.shape[1]))
        self._t[:, 2], self._values[:, 2] = 0.0, bounds.base[scenario]
        self._secure = self._t[:, 2]

    def search(self, direction: Ints, known: Floats) -> Ends:
        """A ray stops where its `direction` is `known` to end, or where another of it fails."""
        rays, rounds, trial = np.arange(len(direction)), 0, np.ones(len(direction))
        most = np.minimum(known, ENDLESS)
        while len(rays):
            self._try(rays, np.minimum(trial, most[direction[rays]]))
            np.minimum.at(most, direction, self._failed)
            is_open = _are_apart(self._secure, self._failed) & (self._secure < most[direction])
            rays, rounds = np.flatnonzero(is_open), rounds + 1
            trial = np.minimum(self._next(rays, rounds), self._furthest_trial[rays])
        return Ends(secure=self._secure.copy(), monitored=self._monitored, is_low=self._is_low)

    def _try(self, rays: Ints, t: Floats) -> None:
        trials = self._solve(rays, t, None if self._voltage is None else self._voltage[rays])
        values, solved = trials.values, trials.status == SOLVED
        (monitored, is_low) = np.zeros((2, len(rays)), np.int64)
        find_violations(self._bounds, self._scenario[rays], values, monitored, is_low)
        monitored[~solved] = np.where(trials.status[~solved] == UNDECIDED, GAVE_UP, NOSE)
        fails, secure = monitored != NONE, self._secure[rays]
        self._failed[rays[fails]] = t[fails]
        self._nose[rays[~solved]] = (secure + (t - secure) * trials.solved_share)[~solved]
        self._monitored[rays[fails]], self._is_low[rays[fails]] = monitored[fails], is_low[fails]
        is_rejected = ~fails & _are_apart(secure, t)
        is_rejected &= may_skip_violation(
            self._bounds, self._scenario, rays, self._t, self._values, t, values
        )
        self._furthest_trial[rays] = np.where(is_rejected, (secure + t) / 2, np.inf)
        is_secure = ~fails & ~is_rejected
        slot = np.where(is_secure, 2, np.where(fails & solved, 1, -1))
        keep_points(rays, slot, self._t, self._values, t, values)
        if self._voltage is not None and trials.voltage is not None:
            self._voltage[rays[is_secure]] = trials.voltage[is_secure]

    def _next(self, rays: Ints, rounds: int) -> Floats:
        secure, failed = self._secure[rays], self._failed[rays]
        geometric = np.sqrt(np.maximum(secure, failed / 16) * failed)
        bisection = np.where(failed > 4 * secure, geometric, (secure + failed) / 2)
        crossing = predict_crossings(
            self._bounds, self._scenario, rays, self._t, self._values, self._failed
        )
        # Exact if the continuation has begun at the secure point, and else a guess.
        nose = self._nose[rays]
        crossing = np.where(
            (secure <= nose) & (nose < failed), np.minimum(crossing, nose), crossing
        )
        mantissa, exponent = np.frexp(crossing)
        crossing = np.ldexp(np.rint(mantissa * 2**_BITS), exponent - _BITS)
        below, least = crossing * (1 - _OFFSET), secure * (1 + _OFFSET) + _LEAST_GAP / 2
        trial = np.where(below > least, below, np.maximum(crossing * (1 + _OFFSET), least))
        if (late := rounds - _PREDICTED_ROUNDS) >= 0 and late % 2 == 0:
            # With nothing to bisect yet, the least step grows until it doubles the distance.
            growth = 1 + PRECISION * 2 ** min(late, 10)
            late_trial = np.where(failed < np.inf, bisection, np.maximum(trial, growth * secure))
            may_close = ~_are_apart(secure, trial) & (late % 4 == 0)
            trial = np.where(may_close, trial, late_trial)
        longest = np.maximum(_MOST_GROWTH * secure, _LONGEST_FIRST_STEP)
        trial = np.where(failed < np.inf, trial, np.minimum(trial, longest))
        return np.asarray(np.where(trial < failed, trial, bisection))


def _are_apart(near: Floats, far: Floats) -> Bools:
    return far - near > PRECISION * near + _LEAST_GAP
