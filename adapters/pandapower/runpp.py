"""One call of `pp.runpp` with one of ciflow's algorithms."""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.failures import NotConverged, Unsupported, in_pandapowers_terms
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.options import (
    engine_options,
    net_options,
    note_findings,
    recycled_options,
)
from ciflow.adapters.pandapower.origin import NetOrigin
from ciflow.adapters.pandapower.private.entries import publish
from ciflow.adapters.pandapower.reader import read_net, reread_net
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.results import clear_tables, write_tables
from ciflow.adapters.pandapower.source import warn_of_averaging
from ciflow.adapters.results.result import KeptAttempt, Result
from ciflow.compiled.arrays import Complexes
from ciflow.compiled.clock import clock
from ciflow.diagnosis.failure import diagnose
from ciflow.diagnosis.remedies import for_runpp
from ciflow.errors import CaseError, Diagnosis
from ciflow.grid.elements import PQ
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import warn_of_low_voltage
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace


@dataclass
class _Memory:
    """What one solve of a net leaves for the next. Kept beside the net, which users save."""

    workspace: Workspace | None = None
    last: tuple[Model, StartAttempt] | None = None
    has_warned: bool = False


_MEMORIES: dict[int, _Memory] = {}


def _memory_of(net: Net) -> _Memory:
    if id(net) not in _MEMORIES:
        _MEMORIES[id(net)] = _Memory()
        weakref.finalize(net, _MEMORIES.pop, id(net))
    return _MEMORIES[id(net)]


def set_options(net: Net, passed: dict[str, Any], stored: dict[str, Any]) -> None:
    try:
        internals.set_options(net, net_options(net, passed, stored))
    except (CaseError, Unsupported) as error:
        raise in_pandapowers_terms(net, error) from None


def run(net: Net, recycling: dict[str, Any] | None = None) -> None:
    """Solve and fill the result tables; after any failure they are NaN, never the last results.

    `recycling` has the keywords of a call with `recycle`.
    """
    net["converged"] = net["OPF_converged"] = False
    net.pop("res_control", None)
    net.pop("res_cost", None)
    memory = _memory_of(net)
    try:
        _solve(net, memory, recycling)
        net["converged"] = True
    except (CaseError, Unsupported) as error:
        if memory.last:  # pandapower's OutputWriter needs the admittances after the last step.
            publish(net, *memory.last, success=False, seconds=0.0)
        raise in_pandapowers_terms(net, error) from None
    finally:
        if not net["converged"]:
            clear_tables(net)


def _read(net: Net, last: Model | None, recycling: dict[str, Any] | None) -> Model:
    options, model = internals.options(net), None
    if recycling:
        # If the options are other ones, so was the last solve.
        is_last = last is not None and options is last.draft.options
        internals.set_options(net, options := recycled_options(options, recycling))
        model = reread_net(net, options, last) if last and is_last else None
    if model is None:
        model = read_net(net, options, bool(options["controls"]), last and last.network.wiring)
        if options["controls"]:  # A tap changer may go by its table.
            model = model._replace(network=model.network.with_origin(NetOrigin.of(net, model)))
    return model


def _solve(net: Net, memory: _Memory, recycling: dict[str, Any] | None) -> None:
    started, (before, last) = clock(), memory.last or (None, None)
    model = _read(net, before, recycling)
    network, options = model.network, model.draft.options
    note_findings(options, model)
    if not options["check_connectivity"]:
        _refuse_unsupplied(network)
    search, start = StartSearch(network, options["algorithm"], memory.workspace), None
    if recycling and last and last.converged and network.wiring is last.state.network.wiring:
        start = last.state.voltage
    attempt = search.solve(engine_options(options, search, start))
    memory.workspace, memory.last = search.workspace, (model, attempt)
    publish(net, model, attempt, attempt.converged, clock() - started)
    if not attempt.converged:
        raise NotConverged.of(
            partial(diagnose, attempt, for_runpp),
            algorithm=options["algorithm"],
            has_collapsed=bool(np.isfinite(attempt.solved_share)),
        )
    warn_of_low_voltage(attempt)
    if len(model.exact_zip) and not memory.has_warned:
        memory.has_warned = _warn_of_imbalance(attempt, model.exact_zip)
    if not (recycling and options["only_v_results"]):
        write_tables(net, model, attempt.state)
        if options["controls"]:
            net["res_control"] = Result(KeptAttempt(attempt)).controls.iloc[
                : len(options["controls"])
            ]


def _refuse_unsupplied(network: Network) -> None:
    """Without its check of the connectivity, "nr" fails on these buses as well."""
    branches = network.branches
    joined = np.array((branches.from_bus, branches.to_bus))[:, branches.in_service]
    if len(dead := np.intersect1d(network.unsupplied, joined)):
        text = f"no slack supplies {network.describe_buses(dead)}; pass check_connectivity=True"
        raise NotConverged(
            Diagnosis(
                cause="data",
                text=text,
                elements=tuple(map(network.describe_bus, dead[:5].tolist())),
            )
        )


def _warn_of_imbalance(solved: StartAttempt, exact: Complexes) -> bool:
    state, network = solved.state, solved.state.network
    v = np.abs(state.voltage)
    # res_load is always per load; a generator's result counts its own bus's loads as nominal.
    gap = np.where(state.kind[:, None] == PQ, exact - state.zip_load, exact)
    error = np.abs(gap[:, 0] * (v - 1) + gap[:, 1] * (v * v - 1)) * network.base_mva
    error[network.island < 0] = 0.0
    effect = f", so the tables are off balance by up to {error.max():.3g} MVA"
    return warn_of_averaging(network, error, effect)
