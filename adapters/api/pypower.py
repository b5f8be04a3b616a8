"""Stand-ins for PYPOWER's `runpf` and `newtonpf`."""

import copy
import os
import runpy
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.sources import is_net, open_source
from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.case import case_network
from ciflow.adapters.matpower.solved_case import solved_case
from ciflow.adapters.powsybl.tables import Snapshot
from ciflow.adapters.psse.records import GridFile
from ciflow.compiled.arrays import Complexes
from ciflow.compiled.clock import clock
from ciflow.diagnosis.failure import diagnose
from ciflow.diagnosis.remedies import for_runpf
from ciflow.errors import CaseError, ConvergenceError
from ciflow.formulations.state import Point
from ciflow.grid.admittance import Wiring, row_norms
from ciflow.grid.elements import ISOLATED, PQ, PV, SLACK
from ciflow.grid.equations import Equations
from ciflow.methods.iteration import Record, StoppingRule, iterate
from ciflow.methods.newton import NewtonStep
from ciflow.methods.table import find_algorithm
from ciflow.multiphase.model.feeder import Feeder
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import warn_of_dead_islands, warn_of_low_voltage
from ciflow.solving.options import Options, all_controls
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace

_BY_NUMBER = {1: "ci_nr", 2: "fd_xb", 3: "fd_bx", 4: "gauss_seidel"}
_LIMIT_OPTIONS = {"fd_xb": "PF_MAX_IT_FD", "fd_bx": "PF_MAX_IT_FD", "gauss_seidel": "PF_MAX_IT_GS"}


def runpf(
    casedata: Any = None,
    ppopt: Mapping[str, Any] | None = None,
    fname: str = "",
    solvedcase: str = "",
) -> tuple[dict[str, Any], int]:
    """Run a power flow with PYPOWER's arguments, options, printing and results.

    PF_ALG takes PYPOWER's numbers (1 runs ci_nr) and ciflow's names. ENFORCE_Q_LIMS follows
    MATPOWER. A solve that fails from the case's voltages is tried from ciflow's estimate.

    Returns:
        (results, success). `results` is the solved case, in MW, Mvar, pu and degrees; after a
        failure `results["error"]` is the ConvergenceError.
    """
    from pypower.printpf import printpf

    options = _options(ppopt)
    case = _load("case9" if casedata is None else casedata)
    started = clock()
    attempt = _solve(case, options)
    results = solved_case(case, attempt.state)
    results.update(et=clock() - started, success=int(attempt.converged))
    results["iterations"] = attempt.record.iterations
    _add_order(results)
    _report(attempt.algorithm.name, attempt.record, attempt.converged, options["VERBOSE"])
    if fname:
        with open(fname, "a", encoding="utf-8") as file:
            printpf(results, file, options)
    else:
        printpf(results, sys.stdout, options)
    if solvedcase:
        _save(os.fspath(solvedcase), results)
    if not attempt.converged:
        results["error"] = ConvergenceError(partial(diagnose, attempt, for_runpf))
        if options["VERBOSE"]:
            # It has the user's names, whose letters the output's code page may lack.
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            print(str(results["error"]).encode(encoding, "backslashreplace").decode(encoding))
    return results, results["success"]


def newtonpf(
    Ybus: Any,
    Sbus: ArrayLike,
    V0: ArrayLike,
    ref: ArrayLike,
    pv: ArrayLike,
    pq: ArrayLike,
    ppopt: Mapping[str, Any] | None = None,
) -> tuple[Complexes, int, int]:
    """Solve from an admittance matrix and injections in per unit, as PYPOWER's newtonpf does.

    V0 is the start, and holds the set-points. PF_ALG may name any of the Newton methods; any
    number runs ci_nr.

    Returns:
        (V, converged, iterations), where V is in complex per unit.
    """
    options = _options(ppopt)
    algorithm = find_algorithm(options["PF_ALG"] if isinstance(options["PF_ALG"], str) else "ci_nr")
    if algorithm.formulation is None:
        raise NotImplementedError(f"newtonpf runs Newton's method only, not {algorithm.name}")
    voltage = np.array(V0, np.complex128).ravel()
    point = Point(_equations(Ybus, Sbus, voltage, ref, pv, pq), voltage)
    record, stopping = Record(), StoppingRule(float(options["PF_TOL"]), int(options["PF_MAX_IT"]))
    newton = NewtonStep(algorithm.formulation, point, Workspace(point.pattern), record)
    with np.errstate(all="ignore"):
        converged = iterate(point, newton, stopping, record)
    _report(algorithm.name, record, converged, options["VERBOSE"])
    return point.voltage, int(converged), record.iterations


def _equations(y_bus: Any, s_bus: ArrayLike, voltage: Complexes, *kinds: ArrayLike) -> Equations:
    from scipy.sparse import coo_matrix

    y, size = coo_matrix(y_bus), len(voltage)
    scheduled = np.array(s_bus, np.complex128).ravel()
    if y.shape != (size, size) or len(scheduled) != size:
        raise CaseError(f"Ybus has shape {y.shape} and Sbus {len(scheduled)} values, but V0 {size}")
    for name, values in (("Ybus", y.data), ("Sbus", scheduled), ("V0", voltage)):
        if not np.isfinite(values).all():
            raise CaseError(f"{name} holds NaN or an infinite value")
    kind = np.full(size, ISOLATED, np.uint8)
    for name, code, buses in zip(("ref", "pv", "pq"), (SLACK, PV, PQ), kinds, strict=True):
        index = np.asarray(buses, np.int64).ravel()
        if ((index < 0) | (index >= size)).any() or (kind[index] != ISOLATED).any():
            raise CaseError(f"{name} names a bus that does not exist, or that has another type")
        kind[index] = code
    wiring = Wiring(size, y.row, y.col)
    ports = np.zeros((y.nnz, 4), np.complex128)
    ports[:, 1] = y.data
    values, no_zip = wiring.stamp(ports, np.zeros(size, complex)), np.empty((0, 2), np.complex128)
    norms = row_norms(wiring.pattern.rows, values, size)
    return Equations(
        pattern=wiring.pattern,
        admittance=values,
        row_norm=norms,
        kind=kind,
        v_set=np.abs(voltage),
        scheduled=scheduled,
        zip_load=no_zip,
    )


def _options(ppopt: Mapping[str, Any] | None) -> dict[str, Any]:
    from pypower.ppoption import ppoption

    options: dict[str, Any] = ppoption(None if ppopt is None else dict(ppopt))
    return options


def _load(casedata: Any) -> dict[str, Any]:
    """A case of our own to change. PYPOWER's case files are programs."""
    if isinstance(casedata, str | os.PathLike):
        path = os.fspath(casedata)
        casedata = next((p for p in (path + ".mat", path + ".py") if os.path.isfile(p)), path)
    if isinstance(casedata, str) and casedata.endswith(".py"):
        case = _run_case_file(casedata) if os.path.isfile(casedata) else None
        if not isinstance(case, dict):
            raise CaseError(f"{casedata}: PYPOWER cannot load a case from it")
        return case
    case = open_source(casedata)
    if isinstance(case, GridFile | Snapshot):
        command = f"ciflow solve {case.name} -o case.m"
        raise CaseError(f"runpf takes cases; use ciflow.solve, or make a case with `{command}`")
    if isinstance(case, Feeder):
        raise CaseError("runpf takes cases; solve a feeder with ciflow.solve")
    if is_net(case):
        raise CaseError("runpf takes cases; solve a pandapower net with pp.runpp or ciflow.solve")
    return copy.deepcopy(dict(case))


def _run_case_file(path: str) -> object:
    """PYPOWER's own `loadcase` cannot run a file from Python 3.13 on, but checks what it gives."""
    from pypower.loadcase import loadcase

    # Its files use `array` without importing it, and name their function after themselves.
    names = runpy.run_path(path, {"array": np.array})
    if not callable(function := names.get(Path(path).stem)):
        return None
    if isinstance(case := function(), tuple):  # Version 1
        with_areas = "baseMVA", "bus", "gen", "branch", "areas", "gencost"
        case = dict(zip(with_areas, case, strict=False), version="1")
    return loadcase(case) if isinstance(case, dict) else None


def _solve(case: dict[str, Any], options: dict[str, Any]) -> StartAttempt:
    name = "dc" if options["PF_DC"] else _BY_NUMBER.get(options["PF_ALG"], options["PF_ALG"])
    network = case_network(case)
    warn_of_dead_islands(network)
    q_limits = 0 if name == "dc" else int(options["ENFORCE_Q_LIMS"])
    limit = int(options[_LIMIT_OPTIONS.get(name, "PF_MAX_IT")])
    controls = all_controls(network, (), q_limits, False, False)
    attempt = StartSearch(network, name).solve(
        Options(
            start="stored",
            tolerance=options["PF_TOL"],
            max_iterations=limit,
            controls=controls,
            retry=True,
        )
    )
    warn_of_low_voltage(attempt)
    return attempt


def _add_order(results: dict[str, Any]) -> None:
    """The "order" entry that PYPOWER's results have, for its ext2int and int2ext."""
    from pypower.ext2int import ext2int
    from pypower.int2ext import int2ext

    tables = {name: results[name] for name in ("baseMVA", "bus", "gen", "branch")}
    # PYPOWER renumbers through a table as long as the largest bus number.
    if (
        len(results["branch"])
        and 0 <= results["bus"][:, c.BUS_I].min() <= results["bus"][:, c.BUS_I].max() < 1e7
    ):
        results["order"] = int2ext(ext2int(tables))["order"]


def _report(algorithm: str, record: Record, converged: bool, verbose: int) -> None:
    if verbose > 1:
        print(" it    max P & Q mismatch (p.u.)\n----  ---------------------------")
        for count, mismatch in enumerate(record.mismatches):
            print(f"{count:3d}        {mismatch:10.3e}")
    if verbose:
        outcome = "converged" if converged else "did not converge"
        print(f"ciflow's {algorithm} power flow {outcome} in {record.iterations} iterations.")


def _save(path: str, results: dict[str, Any]) -> None:
    if path.lower().endswith((".m", ".mat")):
        from ciflow.adapters.matpower.write import write_case

        write_case(path, results)
    else:
        from pypower.savecase import savecase

        savecase(path, results)
