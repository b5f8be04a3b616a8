"""PYPOWER and pandapower, run live."""

import copy
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandapower as pp
from pypower.ppoption import ppoption
from pypower.runpf import runpf

from ciflow.adapters.matpower import columns as c
from ciflow.errors import held_warnings
from ciflow.validation.checks.answers import Answer, OracleFailed, case_answer, power
from ciflow.validation.checks.grid import ISOLATED, PQ, PV, SLACK, Grid

# Beside a tiny impedance, rounding keeps the oracles from the first.
_TOLERANCES = 1e-9, 1e-7
_MAX_ITERATIONS = 20
# A net's stored options would overrule ours, and these change the solver or the problem.
_SOLVER_OPTIONS = "algorithm", "distributed_slack", "enforce_q_lims", "tdpf", "tolerance_mva"


def pypower_answer(case: Mapping[str, Any], grid: Grid, linear: bool) -> Answer:
    """Newton's method from the stored voltages. `generation` is by bus."""
    gen = case["gen"].copy()
    # Limits only divide a bus's Q among its units, and infinite ones would make that NaN.
    gen[:, (c.QMIN, c.QMAX)] = 0
    given = {"version": "2", "baseMVA": grid.base_mva, "bus": case["bus"], "gen": gen}
    given["branch"] = case["branch"][:, : c.ANGMAX + 1]
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_DC=linear, PF_MAX_IT=_MAX_ITERATIONS)
    for tolerance in _TOLERANCES:
        with _foreign_code():
            solved, success = runpf(given, options | {"PF_TOL": tolerance})
        if success and np.isfinite(solved["bus"][:, c.VA]).all():
            answer = case_answer(solved)
            generation = answer.generation.real if linear else answer.generation
            return answer._replace(generation=grid.at_buses(grid.gen_bus, generation))
    raise OracleFailed("it did not converge")


def pandapower_answer(grid: Grid) -> Answer:
    """Newton's method from the stored voltages. `generation` is by bus."""
    with _foreign_code():
        net = _exact_net(grid)
    net = solved_net(net, False, init_vm_pu=grid.vm, init_va_degree=grid.va)
    generation = sum(
        grid.at_buses(net[table]["bus"].to_numpy(int), power(net[f"res_{table}"], "p_mw", "q_mvar"))
        for table in ("ext_grid", "gen", "sgen")
    )
    flows = np.zeros(grid.ends.shape, np.complex128)
    for row, end in enumerate(("from", "to")):
        flows[row, grid.closed] = power(net.res_impedance, f"p_{end}_mw", f"q_{end}_mvar")
    flows, (vm, va) = np.nan_to_num(flows), net.res_bus[["vm_pu", "va_degree"]].to_numpy().T
    return Answer(
        vm=vm,
        va=va,
        generation=np.nan_to_num(generation),
        flows=flows,
        losses=float(flows.real.sum()),
    )


def solved_net(source: Any, linear: bool, **start: Any) -> Any:
    """A copy of the net, solved by pandapower's own polar Newton, or by its DC flow."""
    net = copy.deepcopy(source)
    for name in _SOLVER_OPTIONS:
        net.user_pf_options.pop(name, None)
    options = {"lightsim2grid": False, "numba": False, "max_iteration": _MAX_ITERATIONS, **start}
    for tolerance in _TOLERANCES:
        with _foreign_code():
            try:
                if linear:
                    pp.rundcpp(net)
                else:
                    pp.runpp(net, algorithm="nr", tolerance_mva=tolerance, **options)
            except pp.LoadflowNotConverged:
                continue
        return net
    raise OracleFailed("it did not converge")


def _exact_net(grid: Grid) -> Any:
    """The same equations as a net, with all that stands at a bus merged into one element.

    pandapower's own converter changes transformers that have charging or a tap on the low side.
    """
    net, (kind, set_point) = pp.create_empty_network(sn_mva=grid.base_mva), grid.roles()
    buses = pp.create_buses(net, len(kind), vn_kv=1.0, in_service=kind != ISOLATED)
    load, shunt = grid.load[0], grid.load[2]
    pp.create_loads(net, buses, p_mw=load.real, q_mvar=load.imag)
    pp.create_shunts(net, buses, p_mw=shunt.real, q_mvar=shunt.imag)
    scheduled = grid.at_buses(grid.gen_bus[grid.running], grid.gen_power[grid.running])
    for bus in buses[kind == SLACK]:
        pp.create_ext_grid(net, bus, vm_pu=set_point[bus], va_degree=grid.va[bus])
    if len(pv := buses[kind == PV]):
        pp.create_gens(net, pv, p_mw=scheduled[pv].real, vm_pu=set_point[pv])
    if len(pq := buses[(kind == PQ) & (scheduled != 0)]):
        pp.create_sgens(net, pq, p_mw=scheduled[pq].real, q_mvar=scheduled[pq].imag)
    _add_branches(net, grid)
    return net


def _add_branches(net: Any, grid: Grid) -> None:
    """An impedance element that differs by direction can stand for any two-port."""
    z, y = grid.impedance[0, grid.closed], grid.charging[0, grid.closed]
    tap = (grid.ratio * np.exp(1j * np.radians(grid.shift)))[grid.closed]
    forward, backward = z * tap.conj(), z * tap
    at_from, at_to = (1 / z + y) / np.abs(tap) ** 2 - 1 / forward, 1 / z + y - 1 / backward
    pp.create_impedances(
        net,
        *grid.ends[:, grid.closed],
        sn_mva=grid.base_mva,
        rft_pu=forward.real,
        xft_pu=forward.imag,
        rtf_pu=backward.real,
        xtf_pu=backward.imag,
        gf_pu=at_from.real,
        bf_pu=at_from.imag,
        gt_pu=at_to.real,
        bt_pu=at_to.imag,
    )


@contextmanager
def _foreign_code() -> Iterator[None]:
    """Silence an oracle, and turn whatever it raises into its own failure."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with held_warnings():
            yield
    except Exception as error:
        raise OracleFailed(f"it raised {error!r}") from error
    finally:
        logger.setLevel(level)
