"""What compiling costs, and what a wheel's code loses for fitting many processors."""

import os
import sys
from collections.abc import Iterator
from functools import partial
from subprocess import PIPE, Popen
from tempfile import TemporaryDirectory
from typing import Any

from llvmlite.binding import get_host_cpu_features

from ciflow.compiled.processors import Processor, runnable_on
from ciflow.compiled.store import ONLY_FOLDER
from ciflow.validation.bench.process import in_new_process
from ciflow.validation.bench.race import Line, Peer, Settings, beside, case_named, race

_COMPILE = "from ciflow.adapters.precompiling.workers import compile_all; compile_all()"
_ONE_CORE = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
_WORKS = {"a first solve": 40, "a step": 240, "an outage": 240}  # With the solves in one turn.
_SERVER = """
import ciflow, sys
from ciflow.validation.bench.batches import profiles
from ciflow.validation.bench.race import case_named
case = case_named(sys.argv[1])
network, steps = ciflow.load(case), profiles(case, 240, smooth=False)
works = {
    "a first solve": lambda: [ciflow.Solver(network).solve(start="stored") for _ in range(40)][-1],
    "a step": lambda: ciflow.solve_series(network, **steps),
    "an outage": lambda: ciflow.solve_contingencies(network, branches=range(240)),
}
for work in sys.stdin:
    print(abs(works[work.strip()]().voltage.flat[-1]), flush=True)
"""


def compiling(settings: Settings) -> Iterator[Line]:
    """ciflow compile beside one core; and a wheel's code beside code for this processor"""
    case_named("case9")
    with TemporaryDirectory() as native, TemporaryDirectory() as again:
        ours, _ = in_new_process(_COMPILE, **{ONLY_FOLDER: native})
        if hasattr(os, "sched_setaffinity"):
            alone, _ = in_new_process(_ONE_CORE + _COMPILE, **{ONLY_FOLDER: again})
            yield beside("ciflow compile", "one core", ours, alone)
        for name in settings.cases or ("case1354pegase",):
            yield from _levels(name, native, settings)


def _levels(name: str, native: str, settings: Settings) -> Iterator[Line]:
    """The machine's level and the next. Their code is the wheel's, or else is compiled alike."""
    host = Processor(name="", features=get_host_cpu_features().flatten())
    with _server(name, {ONLY_FOLDER: native}) as theirs:
        for level in runnable_on(host)[1:3]:
            with _server(name, {"NUMBA_CPU_NAME": level.name, "NUMBA_CPU_FEATURES": ""}) as ours:
                for work, count in _WORKS.items():
                    peers = {"native code": Peer("ciflow", partial(partial, _ask, theirs, work))}
                    title = f"{name}, {work}, {level.name}"
                    yield from race(title, partial(_ask, ours, work), peers, settings, count)


def _server(name: str, environment: dict[str, str]) -> Popen[bytes]:
    """A process has one kind of code. All use one core, so that they meet the same noise."""
    code = _ONE_CORE * hasattr(os, "sched_setaffinity") + _SERVER
    command = [sys.executable, "-W", "ignore", "-c", code, name]
    return Popen(command, bufsize=0, stdin=PIPE, stdout=PIPE, env=os.environ | environment)


def _ask(server: Any, work: str) -> list[float]:
    server.stdin.write(f"{work}\n".encode())
    return [float(server.stdout.readline())]
