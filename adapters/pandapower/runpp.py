"""One call of `pp.runpp` with one of ciflow's algorithms."""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandapower

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.convert import assemble, network_parts
from ciflow.adapters.pandapower.internals import Net, Ppc
from ciflow.adapters.pandapower.loads import demands, warn_of_averaging, zip_model
from ciflow.adapters.pandapower.options import engine_options
from ciflow.adapters.pandapower.results import write_tables, write_voltages
from ciflow.adapters.pandapower.stored import internal_variables
from ciflow.compiled.arrays import Complexes
from ciflow.compiled.clock import clock
from ciflow.diagnosis.inquiry import diagnose
from ciflow.errors import ConvergenceError, Diagnosis
from ciflow.grid.elements import PQ
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import warn_of_low_voltage
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace


class NotConverged(ConvergenceError, pandapower.LoadflowNotConverged):  # type: ignore[misc]
    """pandapower's exception, with ciflow's diagnosis as its message."""


# Tracebacks then show the name that users catch.
NotConverged.__name__ = "LoadflowNotConverged"


@dataclass
class _Memory:
    """What one solve of a net leaves for the next. Kept beside the net, which users save."""

    workspace: Workspace | None = None
    has_warned: bool = False


_MEMORIES: dict[int, _Memory] = {}


def _memory_of(net: Net) -> _Memory:
    if id(net) not in _MEMORIES:
        _MEMORIES[id(net)] = _Memory()
        weakref.finalize(net, _MEMORIES.pop, id(net))
    return _MEMORIES[id(net)]


def run(net: Net, recycle: dict[str, Any] | None = None) -> None:
    """Solve and fill the result tables; after any failure they are NaN, never the last results."""
    net["converged"] = net["OPF_converged"] = False
    net.pop("res_control", None)
    gens = net.gen
    try:
        if len(net.dcline):
            net.gen = gens.copy()
            internals.add_dcline_gens(net)
        _solve(net, _current_ppc(net, recycle), recycle is not None)
        net["converged"] = True
    finally:
        if net.gen is not gens:
            net.gen, net.res_gen = gens, net.res_gen.iloc[: len(gens)].copy()
        if not net["converged"]:
            internals.clear_results(net)


def _current_ppc(net: Net, recycle: dict[str, Any] | None) -> Ppc:
    if recycle is None:
        internals.prepare_results(net)
        return internals.convert(net)
    if len(net.dcline):
        net.res_gen = net.res_gen.reindex(net.gen.index)
    ppc = internals.stored_ppc(net)
    internals.refresh(net, ppc, recycle)
    return ppc


def _solve(net: Net, ppc: Ppc, recycled: bool) -> None:
    started, options, memory = clock(), internals.options(net), _memory_of(net)
    ppc.update(success=False, iterations=0, et=0.0)
    parts, per_load = network_parts(net, ppc), None
    if options["voltage_depend_loads"]:
        _, parts.buses["zip_load"], per_load = zip_model(
            net, ppc, demands(net), options["per_load_zip"]
        )
    network = assemble(net, ppc, parts, for_controls=bool(options["controls"]))
    _refuse_unsupplied(network)
    search = StartSearch(network, options["algorithm"], memory.workspace)
    memory.workspace = search.workspace
    attempt = search.solve(engine_options(net, search, recycled))
    ppc["internal"] = internal_variables(ppc, attempt)
    ppc.update(success=attempt.converged, iterations=attempt.record.iterations)
    ppc["et"] = clock() - started
    if not attempt.converged:
        raise NotConverged(partial(diagnose, attempt))
    warn_of_low_voltage(attempt)
    if per_load is not None and not options["per_load_zip"] and not memory.has_warned:
        memory.has_warned = _warn_of_imbalance(attempt, per_load)
    write_voltages(ppc, attempt.state)
    if not (recycled and options["only_v_results"]):
        write_tables(net, ppc, attempt)


def _refuse_unsupplied(network: Network) -> None:
    """Only check_connectivity=False leaves such buses in, and then "nr" fails as well."""
    if len(dead := network.unsupplied):
        text = f"no slack supplies {network.describe_buses(dead)}; pass check_connectivity=True"
        raise NotConverged(
            Diagnosis("data", text, tuple(map(network.describe_bus, dead[:5].tolist())))
        )


def _warn_of_imbalance(solved: StartAttempt, per_load: Complexes) -> bool:
    state, network = solved.state, solved.state.network
    v = np.abs(state.voltage)
    # res_load is always per load; a generator's result counts its own bus's loads as nominal.
    gap = np.where(state.kind[:, None] == PQ, per_load - state.zip_load, per_load)
    error = np.abs(gap[:, 0] * (v - 1) + gap[:, 1] * (v * v - 1)) * network.base_mva
    effect = f", so the tables are off balance by up to {error.max():.3g} MVA"
    return warn_of_averaging(network, error, effect)
