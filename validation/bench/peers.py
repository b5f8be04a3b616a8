"""The other programs, set up for one case. Each solves to a tolerance of 1e-8."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from pypower import api as pypower

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.write import write_case
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.grid.elements import PQ
from ciflow.validation.bench.race import Run

TOLERANCE, ITERATIONS = 1e-8, 30


class Matrices(NamedTuple):
    """A case as PYPOWER's solvers take it, with the stored voltages as the start."""

    inner: dict[str, Any]
    y: Any
    s: Complexes
    start: Complexes
    kinds: tuple[Ints, Ints, Ints]


def matrices(case: dict[str, Any]) -> Matrices:
    tables = {name: case[name] for name in ("baseMVA", "bus", "gen", "branch")}
    inner = pypower.ext2int(tables)
    base, bus, gen = inner["baseMVA"], inner["bus"], inner["gen"]
    kinds, vm = pypower.bustypes(bus, gen), bus[:, c.VM].copy()
    regulating = gen[~np.isin(gen[:, c.GEN_BUS], kinds[2])]
    vm[regulating[:, c.GEN_BUS].astype(int)] = regulating[:, c.VG]
    y = pypower.makeYbus(base, bus, inner["branch"])[0]
    start = vm * np.exp(1j * np.radians(bus[:, c.VA]))
    return Matrices(inner=inner, y=y, s=pypower.makeSbus(base, bus, gen), start=start, kinds=kinds)


def pypower_method(case: dict[str, Any], algorithm: str) -> Run:
    """The solver alone, with Y made beforehand, as ciflow's is."""
    inner, y, s, start, kinds = matrices(case)
    tables = inner["baseMVA"], inner["bus"], inner["branch"]
    limits = {"PF_MAX_IT": ITERATIONS, "PF_MAX_IT_FD": 200, "PF_MAX_IT_GS": 20_000}
    options = pypower.ppoption(VERBOSE=0, PF_TOL=TOLERANCE, **limits)

    def decoupled(number: int) -> Any:
        return pypower.fdpf(y, s, start.copy(), *pypower.makeB(*tables, number), *kinds, options)[0]

    def linear() -> Any:
        b, _, shifted, _ = pypower.makeBdc(*tables)
        injected = s.real - shifted - inner["bus"][:, c.GS] / inner["baseMVA"]
        return np.exp(1j * pypower.dcpf(b, injected, np.angle(start), *kinds))

    runs: dict[str, Run] = {
        "fd_xb": lambda: decoupled(2),
        "fd_bx": lambda: decoupled(3),
        "gauss_seidel": lambda: pypower.gausspf(y, s, start.copy(), *kinds, options)[0],
        "dc": linear,
    }
    return runs.get(algorithm, lambda: pypower.newtonpf(y, s, start.copy(), *kinds, options)[0])


def pandapower_newton(case: dict[str, Any]) -> Run:
    """pandapower's Newton with numba, on the same matrices."""
    from pandapower.pypower.newtonpf import newtonpf

    from ciflow.adapters.pandapower.internals import empty_solver_input

    _, y, s, start, kinds = matrices(case)
    ppci, options = empty_solver_input(len(s))
    options |= {"tolerance_mva": TOLERANCE, "max_iteration": ITERATIONS}
    y = y.tocsr()
    return lambda: newtonpf(y, s, start.copy(), *kinds, ppci, options)[0]


def lightsim_first(case: dict[str, Any]) -> Run:
    """Its Newton with KLU, which orders anew at each call."""
    from lightsim2grid.algorithm import NRSing_KLU

    _, y, s, start, (ref, pv, pq) = matrices(case)
    y, weights = y.tocsc(), np.bincount(ref, minlength=len(s)) / len(ref)

    def run() -> Any:
        solver = NRSing_KLU()
        solver.solve(y, start.copy(), s, ref, weights, pv, pq, ITERATIONS, TOLERANCE)
        return solver.get_V().copy()  # A view, which dies with the solver.

    return run


def lightsim_grid(case: dict[str, Any]) -> Any:
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.network import init_from_matpower

    # It would let a unit at a PQ bus hold the voltage, so such a unit is given as less load.
    bus, gen = case["bus"].copy(), case["gen"].copy()
    row_of = {number: row for row, number in enumerate(bus[:, c.BUS_I])}
    for unit in gen:
        at = bus[row_of[unit[c.GEN_BUS]]]
        if at[c.BUS_TYPE] == PQ and unit[c.GEN_STATUS] > 0:
            at[c.PD : c.QD + 1] -= unit[c.PG : c.QG + 1]
            unit[c.GEN_STATUS] = 0
    grid = init_from_matpower(
        {"baseMVA": case["baseMVA"], "bus": bus, "gen": gen, "branch": case["branch"]}
    )
    grid.change_algorithm(AlgorithmType.NRSing_KLU)
    return grid


def powsybl_grid(case: dict[str, Any]) -> Any:
    import pypowsybl

    with TemporaryDirectory() as folder:
        write_case(path := Path(folder, "case.mat"), case)
        return pypowsybl.network.load(str(path))


def lightsim_repeated(case: dict[str, Any]) -> Run:
    grid, start = lightsim_grid(case), matrices(case).start
    return lambda: grid.ac_pf(start.copy(), ITERATIONS, TOLERANCE)


def lightsim_series(case: dict[str, Any], profiles: dict[str, Floats], start: Complexes) -> Run:
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.timeSerie import TimeSeriesCPP

    grid = lightsim_grid(case)
    buses = [load.bus_id for load in grid.get_loads()]
    load_p, load_q = (np.ascontiguousarray(profiles[n][:, buses]) for n in ("load_p", "load_q"))
    no_sgens = np.empty((len(load_p), 0))

    def run() -> Any:
        study = TimeSeriesCPP(grid)
        study.change_algorithm(AlgorithmType.NRSing_KLU)
        study.compute_Vs(profiles["gen_p"], no_sgens, load_p, load_q, start, ITERATIONS, TOLERANCE)
        return study.get_voltages

    return run


def lightsim_outages(case: dict[str, Any], rows: Ints, start: Complexes) -> Run:
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP

    grid, branch = lightsim_grid(case), case["branch"]
    # It numbers the lines first, then the transformers, and reports in that order.
    is_transformer = (branch[:, c.TAP] != 0) | (branch[:, c.SHIFT] != 0)
    numbers = np.argsort(np.argsort(is_transformer, kind="stable"))[rows]

    def run() -> Any:
        study = ContingencyAnalysisCPP(grid)
        study.change_algorithm(AlgorithmType.NRSing_KLU)
        study.add_multiple_n1(numbers.tolist())
        study.compute(start, ITERATIONS, TOLERANCE)
        return lambda: study.get_voltages()[np.argsort(np.argsort(numbers))]

    return run
