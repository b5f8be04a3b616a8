"""The steps of a time series between its first and its last, as studies."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.api.workers import width_of
from ciflow.adapters.loops.cast import Cast
from ciflow.adapters.loops.continuous import ContinuousControls
from ciflow.adapters.loops.following import Follower
from ciflow.adapters.loops.log import Log
from ciflow.adapters.loops.net_studies import SolvedNet
from ciflow.adapters.loops.positions import (
    CellProfiles,
    NetValues,
    as_frames,
    at_steps,
    overwritten,
)
from ciflow.adapters.loops.tables import LoggedTables
from ciflow.adapters.loops.ways import NoBatch, describe, save_or_fall_back, spans
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.profiles.given import Given
from ciflow.adapters.profiles.steps import Steps
from ciflow.compiled.arrays import Bools, Floats
from ciflow.errors import CaseError, held_warnings

# What one worker is given at a time.
_VOLTAGES, _FEWEST_STEPS = 600_000, 64


class Plan(NamedTuple):
    """What is known before any step."""

    steps: list[Any]
    cast: Cast
    profiles: CellProfiles
    most_rounds: int
    workers: Any


class _Solved(NamedTuple):
    is_good: Bools
    logged: list[Floats]
    positions: Floats | None


class SeriesBatch:
    """For a net that has just been solved. It leaves to pandapower each step that is in doubt."""

    def __init__(self, net: Net, plan: Plan, log: Log, advance: Callable[[int], None]) -> None:
        self._net, self._plan, self._log, self._advance = net, plan, log, advance
        solved, cast = SolvedNet(net), plan.cast
        if cast.movers:
            _refuse_other_controls(solved, cast)
        self._tables = LoggedTables(net, solved, log.entries)
        self._continuous = (
            ContinuousControls(net, solved, cast.continuous) if cast.continuous else None
        )
        taps = self._continuous.controls if self._continuous else ()
        self._studies = solved.studies(plan.workers, taps)
        self._follower = None
        if any(cast.followed):
            self._follower = Follower(net, cast.followed, self._studies, plan.most_rounds)
        steps = self._steps(plan.profiles.at(slice(0, 1)), 1)
        if steps.varies_grid and not solved.options["check_connectivity"]:
            raise NoBatch("check_connectivity is off, and the profiles change the grid")
        width = self._studies.solver.width
        self._height = max(_VOLTAGES // width, _FEWEST_STEPS) * width_of(plan.workers)

    def steps_left(self, start: int, stop: int) -> Iterator[int]:
        """Log these steps in order. One that is yielded is the caller's to run, there and then."""
        for span in spans(start, stop, self._height):
            written = self._plan.profiles.at(span)
            first, count = span.start, span.stop - span.start
            if self._follower:
                yield from self._follow(self._follower, first, count, written)
            else:
                yield from self._save(first, self._solve(written, count, None))

    def _follow(
        self, follower: Follower, first: int, count: int, written: NetValues
    ) -> Iterator[int]:
        steps, at = self._steps(overwritten(follower.unfed(count), written), count), 0
        while at < count:
            labels = self._plan.steps[first + at : first + count]
            with held_warnings():
                ended = follower.follow(steps, slice(at, count), labels, written)
            span = slice(at, at + len(ended))
            if len(ended):
                own = overwritten(at_steps(written, span), follower.written(ended))
                yield from self._save(first + at, self._solve(own, len(ended), ended))
            if span.stop < count:
                yield first + span.stop
            at = span.stop + 1

    def _solve(self, written: NetValues, count: int, positions: Any) -> _Solved:
        written, is_usable = _without_gaps(written, count)
        try:
            # The warnings are those that runpp gives at the steps that it solves.
            with held_warnings():
                given = self._given(written)
                result = self._studies.series(given, None if given else [None] * count).whole()
                is_good = is_usable & result.converged
                if self._continuous:
                    positions = self._continuous.positions(result)
                    is_good &= np.isfinite(positions).all(axis=1)
                    written |= self._continuous.slots.written(positions)
                logged = self._tables.values(result, written)
        except CaseError:
            return _Solved(is_good=np.zeros(count, bool), logged=[], positions=None)
        return _Solved(is_good=is_good, logged=logged, positions=positions)

    def _save(self, first: int, solved: _Solved) -> Iterator[int]:
        def save(span: slice) -> int:
            rows = [values[span] for values in solved.logged]
            if saved := self._log.save_rows(first + span.start, rows, span.stop - span.start):
                last = span.start + saved - 1
                self._advance(saved)
                if controllers := self._follower or self._continuous:
                    assert solved.positions is not None
                    controllers.put_into_net(solved.positions[last])
                self._log.dump_if_due(self._plan.steps[first + last])
            return saved

        return (first + at for at in save_or_fall_back(solved.is_good, save))

    def _given(self, written: NetValues) -> list[Given]:
        return [
            Given(name=f"{table}.{column}", table=table, column=column, values=frame)
            for (table, column), frame in as_frames(self._net, written).items()
        ]

    def _steps(self, written: NetValues, count: int) -> Steps:
        studies = self._studies
        return Steps(studies.injections, studies.engine.variants, self._given(written), count)


def _refuse_other_controls(solved: SolvedNet, cast: Cast) -> None:
    options, first = solved.options, describe(cast.movers[0])
    if not solved.is_balanced:
        raise NoBatch(f"{first} reads results that runpp_3ph does not write")
    if options["controls"]:
        raise NoBatch(f"{first} acts beside ciflow's controls")
    if any(cast.followed) and (options["distributed_slack"] or solved.grid.devices):
        raise NoBatch(f"{first} acts beside a distributed slack, FACTS, converters or TDPF")


def _without_gaps(written: NetValues, count: int) -> tuple[NetValues, Bools]:
    """A study refuses a gap, where the loop fails one step. So a whole step stands in for it.

    A cell that is blank at every step is left to the study, which knows whether it is in use.
    """
    is_whole = np.ones(count, bool)
    for (_, column), each in written.items():
        good = np.isfinite(each.values) & (each.values > 0 if column == "vm_pu" else True)
        if not good.all():
            is_whole &= good[:, good.any(axis=0)].all(axis=1)
    if is_whole.all():
        return dict(written), is_whole
    steps = np.where(is_whole, np.arange(count), is_whole.argmax())
    return at_steps(written, steps), is_whole
