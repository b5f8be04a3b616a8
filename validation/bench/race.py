"""Timing ciflow beside its peers: the same work, interleaved runs, answers checked."""

import gc
import tracemalloc
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.api.sources import matpower_cases, open_source
from ciflow.errors import CaseError

Run = Callable[[], Any]

_AGREEMENT = 1e-6
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 25
_SHORTEST_TIMING = 5e-3
_PATIENCE = 2.0  # A run that has been timed for so many seconds may have fewer rounds.


class Line(NamedTuple):
    """One row of the report. `ratio` is the peer's time over ciflow's."""

    work: str
    peer: str
    ours: str = ""
    theirs: str = ""
    ratio: float | None = None
    remark: str = ""
    agrees: bool = True


class Peer(NamedTuple):
    """`prepare` does what is not timed, and returns what is. `module` must be installed.

    A run returns voltages, or a function that fetches them after the clock has stopped. Where it
    does only the first `share` of the rows, its time is scaled up. For a long run, `warm_up`
    takes the place of the first call, which is not timed.
    """

    module: str
    prepare: Callable[[], Run]
    share: float = 1.0
    same_answer: bool = True
    warm_up: Run | None = None


def already_warm() -> None:
    """The `warm_up` of a peer whose set-up has run the same code."""


@dataclass
class Staged:
    """A run with a step before each call that is not timed. A turn has so many `calls`."""

    before: Callable[[], object]
    run: Run
    calls: int = 1
    cycle: int = 1  # After so many calls, it is at the same inputs again.

    def __call__(self) -> Any:
        self.before()
        return self.run()


class Settings(NamedTuple):
    """`cases` replace a suite's own, and `added` join them. A race lasts about `seconds`."""

    cases: tuple[str, ...] = ()
    seconds: float = 3.0
    added: tuple[str, ...] = ()


class Missing(Exception):
    """A suite cannot run, for want of a package."""


def case_named(name: str) -> dict[str, Any]:
    """MATPOWER's case of that name, or the user's file."""
    files = matpower_cases()
    if not files and name.isidentifier():
        raise Missing("matpower is not installed")
    case = open_source(files.get(name, name))
    if not isinstance(case, dict):
        raise CaseError(f"{name}: the peers take MATPOWER cases only")
    return case


def race(
    work: str,
    ours: Run,
    peers: Mapping[str, Peer],
    settings: Settings,
    count: int = 1,
    cycle: int = 1,
) -> Iterator[Line]:
    """A line for each peer, with the median times for one of the work's `count` solves.

    `cycle` is as for a Staged run, for all the others.
    """
    present = {name: peer for name, peer in peers.items() if find_spec(peer.module)}
    runs = {"": ours} | {name: peer.prepare() for name, peer in present.items()}
    first = {"": _fetched(ours())}  # This also warms up.
    for name, peer in present.items():
        if peer.warm_up:
            peer.warm_up()
        else:
            first[name] = _fetched(runs[name]())
    times, calls, last = _interleaved(runs, settings.seconds)
    # A loop may take another way than a first call does, so that is compared too. A run that
    # goes through a cycle of inputs is first brought to its start.
    for name, run in runs.items():
        made = calls[name] + (name in first)
        for _ in range((1 - made) % (run.cycle if isinstance(run, Staged) else cycle)):
            last[name] = run()
        last[name] = _fetched(last[name])
    for name, peer in peers.items():
        if name not in present:
            yield Line(work, name, remark=f"skipped: {peer.module} is not installed")
            continue
        mine, theirs = times[""] / count, times[name] / (count * peer.share)
        pairs = (first[""], first.get(name, last[name])), (last[""], last[name])
        error = max(_difference(*pair) for pair in pairs) if peer.same_answer else 0.0
        remark = f"{error:.0e} pu apart" if peer.same_answer else ""
        yield Line(
            work=work,
            peer=name,
            ours=duration(mine),
            theirs=duration(theirs),
            ratio=theirs / mine,
            remark=remark,
            agrees=error <= _AGREEMENT,
        )


class _Timings(NamedTuple):
    """By the name of the run."""

    median_seconds: dict[str, float]
    calls: Counter[str]
    last_answer: dict[str, Any]


def _interleaved(runs: Mapping[str, Run], seconds: float) -> _Timings:
    """All take turns until the time is up; after that, those that have too few timings."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    made, last = Counter[str](), dict[str, Any]()
    gc.collect()
    deadline = perf_counter() + seconds
    for done in range(_MOST_ROUNDS):
        is_late = perf_counter() > deadline
        for name, run in runs.items():
            if is_late and (done >= _FEWEST_ROUNDS or sum(times[name]) > _PATIENCE):
                continue
            last[name] = None  # Its memory is free for this turn.
            if isinstance(run, Staged):
                calls, (spent, last[name]) = run.calls, _staged_turn(run)
            else:
                calls = 1 + int(_SHORTEST_TIMING / min(times[name], default=1.0))
                spent, last[name] = _turn(run, calls)
            times[name].append(spent / calls)
            made[name] += calls
    medians = {name: median(values) for name, values in times.items()}
    return _Timings(median_seconds=medians, calls=made, last_answer=last)


def _turn(run: Run, calls: int) -> tuple[float, Any]:
    """The seconds of all calls, and the last answer. A run of microseconds needs many."""
    started = perf_counter()
    for _ in range(calls - 1):
        run()
    answer = run()
    return perf_counter() - started, answer


def _staged_turn(staged: Staged) -> tuple[float, Any]:
    total = 0.0
    for _ in range(staged.calls):
        staged.before()
        spent, answer = _turn(staged.run, 1)
        total += spent
    return total, answer


def _fetched(answer: Any) -> Any:
    return np.array(answer() if callable(answer) else answer)


def _difference(ours: Any, theirs: Any) -> float:
    """Over the rows that the peer did. NaN must stand in the same places."""
    ours = ours[: len(theirs)] if ours.ndim > 1 else ours
    if ours.shape != theirs.shape or (np.isnan(ours) != np.isnan(theirs)).any():
        return np.inf
    return float(np.nanmax(np.abs(ours - theirs)))


def beside(work: str, peer: str, ours: float, theirs: float) -> Line:
    return Line(
        work=work, peer=peer, ours=duration(ours), theirs=duration(theirs), ratio=theirs / ours
    )


def duration(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 999e-6 else (1e3, "ms") if seconds < 0.999 else (1, "s")
    return f"{scale * seconds:.3g} {unit}"


def allocated_mb(run: Run) -> float:
    """The most that it holds at one time."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
