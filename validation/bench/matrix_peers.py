"""rustpower and p3s, which take ready matrices. Each solves to a tolerance of 1e-8."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pypower import api as pypower

from ciflow.adapters.matpower import columns as c
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.validation.bench.peers import ITERATIONS, TOLERANCE, Matrices, matrices
from ciflow.validation.bench.race import Run

_P3S = {"max_iter": ITERATIONS, "tol": TOLERANCE, "line_search": False}


def _compressed(m: Matrices) -> tuple[Any, Any, Complexes]:
    y = m.y.tocsr().sorted_indices()
    return y.indptr, y.indices, y.data


def _rustpower(m: Matrices, y: tuple[Any, ...]) -> Any:
    from rustpower import NewtonSolver

    solver: Any = NewtonSolver()
    solver.setup_from_nodes(*y, m.s, m.start, *m.kinds[::-1])
    return solver


def _p3s(m: Matrices, y: tuple[Any, ...]) -> Any:
    from p3s.nr_klu import Solver

    return Solver(*y, *m.kinds[1:])


def rustpower_first(case: dict[str, Any]) -> Run:
    y = _compressed(m := matrices(case))

    def run() -> Any:
        solver = _rustpower(m, y)
        solver.solve(ITERATIONS, TOLERANCE)
        return solver.get_voltage()

    return run


def p3s_first(case: dict[str, Any]) -> Run:
    y = _compressed(m := matrices(case))
    return lambda: _p3s(m, y).solve(m.s, m.start, ITERATIONS, TOLERANCE, False)["V"]


def rustpower_repeated(case: dict[str, Any]) -> Run:
    m = matrices(case)
    solver, start = _rustpower(m, _compressed(m)), m.start

    def run() -> Any:
        solver.set_v_init(start)
        solver.solve(ITERATIONS, TOLERANCE)
        return solver.get_voltage()

    return run


def p3s_repeated(case: dict[str, Any]) -> Run:
    m = matrices(case)
    solver, s, start = _p3s(m, _compressed(m)), m.s, m.start
    return lambda: solver.solve(s, start, ITERATIONS, TOLERANCE, False)["V"]


def _without_load_p(m: Matrices) -> tuple[Complexes, float]:
    base = m.inner["baseMVA"]
    return m.s + m.inner["bus"][:, c.PD] / base, 1 / base


def rustpower_loop(case: dict[str, Any], loads: Iterator[Floats]) -> Run:
    """New loads in MW at each call, from the last solution."""
    m = matrices(case)
    solver, (rest, per_mw), last = _rustpower(m, _compressed(m)), _without_load_p(m), m.start

    def run() -> Any:
        nonlocal last
        solver.set_s_bus(rest - next(loads) * per_mw)
        solver.set_v_init(last)
        solver.solve(ITERATIONS, TOLERANCE)
        last = solver.get_voltage()
        return last

    return run


def p3s_loop(case: dict[str, Any], loads: Iterator[Floats]) -> Run:
    m = matrices(case)
    solver, (rest, per_mw), last = _p3s(m, _compressed(m)), _without_load_p(m), m.start

    def run() -> Any:
        nonlocal last
        last = solver.solve(rest - next(loads) * per_mw, last, ITERATIONS, TOLERANCE, False)["V"]
        return last

    return run


def p3s_series(case: dict[str, Any], profiles: dict[str, Floats], start: Complexes) -> Run:
    """The injections are made beforehand."""
    y, bus, gen = _compressed(m := matrices(case)), case["bus"], case["gen"]
    more = bus[:, c.PD] - profiles["load_p"] + 1j * (bus[:, c.QD] - profiles["load_q"])
    order = np.argsort(bus[:, c.BUS_I])
    at = order[np.searchsorted(bus[:, c.BUS_I], gen[:, c.GEN_BUS], sorter=order)]
    np.add.at(more.T, at, ((profiles["gen_p"] - gen[:, c.PG]) * (gen[:, c.GEN_STATUS] > 0)).T)
    s = np.ascontiguousarray((m.s + more / case["baseMVA"]).T)
    return lambda: _p3s(m, y).solve_batch(s, start, n_threads=1, **_P3S)["V"].T


def p3s_outages(case: dict[str, Any], rows: Ints, start: Complexes) -> Run:
    """Each outage's admittances are made beforehand."""
    m = matrices(case)
    indptr, indices, values = y = _compressed(m)
    places = np.repeat(np.arange(len(start)), np.diff(indptr)), indices
    inner = np.searchsorted(m.inner["order"]["branch"]["status"]["on"], rows)
    bus, columns = m.inner["bus"].copy(), np.empty((len(values), len(rows)), np.complex128)
    bus[:, [c.GS, c.BS]] = 0
    for k, row in enumerate(inner):
        lost = pypower.makeYbus(m.inner["baseMVA"], bus, m.inner["branch"][[row]])[0]
        columns[:, k] = values - np.asarray(lost.tocsr()[places]).ravel()
    polar, starts = (np.abs(columns), np.angle(columns)), np.tile(start[:, None], len(rows))
    given = *polar, m.s, starts, np.zeros(starts.shape, np.uint8)
    return lambda: _p3s(m, y).solve_batch_contingency(*given, n_threads=1, **_P3S)["V"].T
