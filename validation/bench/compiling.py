"""What compiling costs, and what a wheel's code loses for fitting many processors."""

import os
from collections.abc import Iterator
from statistics import median
from tempfile import TemporaryDirectory

from llvmlite.binding import get_host_cpu_features

from ciflow.compiled.processors import Processor, runnable_on
from ciflow.compiled.store import ONLY_FOLDER
from ciflow.validation.bench.process import in_new_process, printed
from ciflow.validation.bench.race import Line, Settings, beside, case_named

_COMPILE = "from ciflow.adapters.precompiling.workers import compile_all; compile_all()"
_ONE_CORE = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
_WORKS = "a first solve", "a step", "an outage"
_TIMES = """
import ciflow, timeit, warnings
from ciflow.validation.bench.batches import profiles
from ciflow.validation.bench.race import case_named
case = case_named({name!r})
network, steps = ciflow.load(case), profiles(case, 480, smooth=False)
for work, count in (
    (lambda: ciflow.Solver(network).solve(start="stored").voltage, 1),
    (lambda: ciflow.solve_series(network, **steps).voltage, 480),
    (lambda: ciflow.solve_contingencies(network, branches=range(480)).voltage, 480),
):
    print(min(timeit.repeat(work, number=1, repeat=10 + 480 // count)) / count)
"""
_ROUNDS = 5


def compiling(settings: Settings) -> Iterator[Line]:
    """ciflow compile beside one core; and a wheel's code beside code for this processor"""
    case_named("case9")
    with TemporaryDirectory() as native, TemporaryDirectory() as again:
        ours, _ = in_new_process(_COMPILE, **{ONLY_FOLDER: native})
        if hasattr(os, "sched_setaffinity"):
            alone, _ = in_new_process(_ONE_CORE + _COMPILE, **{ONLY_FOLDER: again})
            yield beside("ciflow compile", "one core", ours, alone)
        for name in settings.cases or ("case1354pegase",):
            yield from _levels(name, native)


def _levels(name: str, native: str) -> Iterator[Line]:
    """The machine's level and the next. Their code is the wheel's, or else is compiled alike."""
    host = Processor(name="", features=get_host_cpu_features().flatten())
    environments = {"": {ONLY_FOLDER: native}} | {
        level.name: {"NUMBA_CPU_NAME": level.name, "NUMBA_CPU_FEATURES": ""}
        for level in runnable_on(host)[1:3]
    }
    runs: dict[str, list[list[bytes]]] = {level: [] for level in environments}
    for _ in range(_ROUNDS):
        for level, environment in environments.items():
            runs[level].append(printed(_TIMES.format(name=name), environment))
    for level in list(environments)[1:]:
        for k, work in enumerate(_WORKS):
            ours, theirs = (median(float(run[k]) for run in runs[each]) for each in (level, ""))
            yield beside(f"{name}, {work}, {level}", "native code", ours, theirs)
