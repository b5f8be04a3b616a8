"""What only a new process can show: start-up, compile time and peak memory."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np

from ciflow.adapters.api.solving import solve
from ciflow.adapters.api.sources import matpower_cases
from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.read import read_case
from ciflow.adapters.matpower.write import write_case
from ciflow.adapters.precompiling.workers import compile_all
from ciflow.compiled.arrays import Complexes
from ciflow.compiled.store import ONLY_FOLDER
from ciflow.validation.bench.race import (
    Line,
    Missing,
    Peer,
    Settings,
    beside,
    case_named,
    duration,
    race,
)

_PROCESSES = 3
_SMALL = "import ciflow; ciflow.solve('case118')"
_PANDAPOWER = "import pandapower as pp, pandapower.networks as pn; pp.runpp(pn.case118())"
_FIRST_RUNPP = """
import time, ciflow, pandapower as pp, pandapower.networks as pn
net, started = pn.case118(), time.perf_counter()
pp.runpp(net, algorithm="ci_nr")
print(time.perf_counter() - started)
"""
_YEAR = """
import ciflow, numpy as np, pandas as pd
from ciflow.validation.bench.batches import daily_factors
case = ciflow.read_case({path!r})
loads = case["bus"][case["bus"][:, 2:4].any(axis=1)]
factors = daily_factors(8760).astype("f4")[:, None]
p, q = (pd.DataFrame(factors * loads[:, k].astype("f4"), columns=loads[:, 0]) for k in (2, 3))
gen_p = factors * case["gen"][:, 1].astype("f4")
chunks = ciflow.stream_series(case, load_p=p, load_q=q, gen_p=gen_p)
assert sum(chunk.converged.sum() for chunk in chunks) == 8760
"""
# Linux's own figure. That of getrusage starts from the size of the parent process.
_PEAK = "\nprint(next(l.split()[1] for l in open('/proc/self/status') if l.startswith('VmHWM')))"


def printed(code: str, environment: dict[str, str]) -> list[bytes]:
    command = [sys.executable, "-W", "ignore", "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return done.stdout.split()


def in_new_process(code: str, **environment: str) -> tuple[float, str]:
    """The seconds that the code takes, and its peak memory."""
    has_peak = Path("/proc/self/status").exists()
    started = perf_counter()
    words = printed(code + _PEAK * has_peak, environment)
    seconds = perf_counter() - started
    return seconds, f"peak {int(words[-1]) * 1024 / 1e6:.0f} MB" if has_peak else ""


def _line(work: str, code: str, **environment: str) -> Line:
    seconds, peak = in_new_process(code, **environment)
    return Line(work=work, peer="", ours=duration(seconds), remark=peak)


def process(settings: Settings) -> Iterator[Line]:
    """A new process, from its start to its end"""
    case_named("case9")
    with TemporaryDirectory() as empty:
        yield _line("case118, compiling first", _SMALL, **{ONLY_FOLDER: empty})
    compile_all()
    runs = [(in_new_process(_SMALL)[0], in_new_process(_PANDAPOWER)[0]) for _ in range(_PROCESSES)]
    yield beside("case118", "pandapower", median(x for x, _ in runs), median(x for _, x in runs))
    first = median(float(printed(_FIRST_RUNPP, {})[0]) for _ in range(_PROCESSES))
    yield Line(work="the first runpp alone", peer="", ours=duration(first))
    for name in ("case_ACTIVSg70k", "case_SyntheticUSA"):
        yield _line(f"{name}, read and solved", f"import ciflow; ciflow.solve({name!r}).bus")
    year = _YEAR.format(path=str(matpower_cases()["case9241pegase"]))
    yield _line("case9241pegase, 8760 steps streamed", year)


def reading(settings: Settings) -> Iterator[Line]:
    """Reading a .m file, beside one copy of case_ACTIVSg25k's tables"""
    case = case_named("case_ACTIVSg25k")
    with TemporaryDirectory() as folder:
        paths = {count: Path(folder, f"copies{count}.m") for count in (1, 3, 10)}
        for count, path in paths.items():
            tables = {name: np.tile(case[name], (count, 1)) for name in ("bus", "gen", "branch")}
            tables["bus"][:, c.BUS_I] = np.arange(len(tables["bus"])) + 1
            write_case(path, {"baseMVA": case["baseMVA"], **tables})
        works = {f"{count} copies": paths[count] for count in (3, 10)}
        works["case_SyntheticUSA"] = matpower_cases()["case_SyntheticUSA"]
        one = {
            "ciflow, one copy": Peer(
                "ciflow", lambda: lambda: len(read_case(paths[1])), same_answer=False
            )
        }
        for work, path in works.items():
            yield from race(work, lambda path=path: len(read_case(path)), one, settings)  # type: ignore[misc]


def psse(settings: Settings) -> Iterator[Line]:
    """A .raw file read and solved, beside powerio only reading it"""
    case_named("case9")
    if not find_spec("powerio"):
        raise Missing("powerio is not installed")
    import powerio

    with TemporaryDirectory() as folder:
        for name in settings.cases or ("case_ACTIVSg2000",):
            source, path = Path(folder, f"{name}.m"), Path(folder, f"{name}.raw")
            write_case(source, case_named(name))
            powerio.emit(powerio.parse(source), "psse", path)
            read = partial(_all_records, powerio, path)
            peers = {"powerio": Peer("powerio", lambda read=read: read, same_answer=False)}  # type: ignore[misc]
            yield from race(name, partial(_solved, path), peers, settings)


def _solved(path: Path) -> Complexes:
    return solve(path, release_q_limits=True).voltage


def _all_records(powerio: Any, path: Path) -> int:
    """Voltage-dependent loads and switched shunts' blocks are only in its serialised form."""
    return len(str(powerio.serialize(powerio.parse(path))))
