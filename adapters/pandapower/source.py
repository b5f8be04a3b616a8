"""A pandapower net, or its JSON file, as a source for `load`."""

import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandapower

from ciflow.adapters.files import read_text
from ciflow.adapters.matpower import columns as c
from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.convert import assemble, network_parts
from ciflow.adapters.pandapower.internals import Net, Ppc
from ciflow.adapters.pandapower.loads import demands, warn_of_averaging, zip_model
from ciflow.adapters.pandapower.options import set_options
from ciflow.adapters.pandapower.parts import Parts, numbers
from ciflow.errors import CaseError
from ciflow.grid.elements import SLACK
from ciflow.grid.network import Network

# What a net's user_pf_options may say about its model; the rest is up to the solve's own options.
_MODEL_OPTIONS = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "delta_q",
    "enforce_p_lims",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_loading",
    "trafo_model",
    "voltage_depend_loads",
)
_SOLVE_OPTIONS = {"enforce_q_lims": "q_limits", "distributed_slack": "distributed_slack"}


def read_net(path: Path) -> Net:
    text = read_text(path)
    try:
        header = json.loads(text)
        is_net = isinstance(header, dict) and (
            header.get("_class") == "pandapowerNet" or "std_types" in header
        )
        net = pandapower.from_json_string(text, convert=True) if is_net else None
    except json.JSONDecodeError as error:
        raise CaseError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from None
    except Exception as error:  # pandapower's reader raises all kinds for a damaged file.
        raise CaseError(f"{path}: pandapower cannot read it: {error!r}") from error
    if not isinstance(net, pandapower.pandapowerNet):
        raise CaseError(f"{path}: this JSON file holds no pandapower net")
    return net


def built_in_nets() -> dict[str, Callable[[], Net]]:
    """The functions of pandapower.networks that need no argument."""
    import pandapower.networks

    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks")
        and all(
            p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            for p in inspect.signature(function).parameters.values()
        )
    }


def net_network(source: Net, per_load_zip: bool) -> Network:
    net = internals.scratch_copy(source)
    defaults = inspect.signature(pandapower.runpp).parameters.values()
    arguments = {p.name: p.default for p in defaults if p.default is not p.empty}
    stored = net.get("user_pf_options", {})
    arguments |= {name: stored[name] for name in _MODEL_OPTIONS if name in stored}
    # Without numba pandapower fuses buses in Python, which is quicker than compiling for one call.
    set_options(net, arguments | {"algorithm": "ci_nr", "numba": False})
    try:
        internals.add_dcline_gens(net)
        ppc = internals.convert(net)
    except (UserWarning, ValueError, IndexError, KeyError, FloatingPointError) as error:
        raise CaseError(f"pandapower cannot convert the net: {error}") from error
    internals.apply_capability_curves(net, ppc)
    parts = network_parts(net, ppc)
    parts.demands = demands(net)
    parts.stored_options = tuple(ours for its, ours in _SOLVE_OPTIONS.items() if stored.get(its))
    per_load = None
    if internals.options(net)["voltage_depend_loads"]:
        model = zip_model(
            net, ppc, parts.demands, per_load_zip or stored.get("per_load_zip", False)
        )
        parts.demands, parts.buses["zip_load"], per_load = model
    rows = internals.gen_rows(net, "gen")
    parts.gens["scaling"][rows[rows >= 0]] = numbers(net.gen, "scaling")[rows >= 0]
    _add_bus_data(net, ppc, parts)
    _add_ratings(net, ppc, parts)
    network = assemble(net, ppc, parts, for_controls=True)
    if per_load is not None:
        errors = np.abs(per_load - network.buses.zip_load).sum(axis=1) * network.base_mva
        warn_of_averaging(network, errors, "")
    return network


def _add_bus_data(net: Net, ppc: Ppc, parts: Parts) -> None:
    """The voltage limits, and the last results as the stored voltages."""
    size, present = len(ppc["bus"]), parts.bus_rows.position >= 0
    position = parts.bus_rows.position[present]
    for name, column, tighter in (("v_min", "min_vm_pu", np.fmax), ("v_max", "max_vm_pu", np.fmin)):
        parts.buses[name] = np.full(size, np.nan)
        tighter.at(parts.buses[name], position, numbers(net.bus, column)[present])
    if net.res_bus.index.equals(net.bus.index):
        vm, va = np.full((2, size), np.nan)
        vm[position] = numbers(net.res_bus, "vm_pu")[present]
        va[position] = np.radians(numbers(net.res_bus, "va_degree")[present])
        is_slack = parts.buses["kind"] == SLACK
        parts.buses |= {"vm": vm, "va": np.where(is_slack, parts.buses["va"], va)}


def _add_ratings(net: Net, ppc: Ppc, parts: Parts) -> None:
    """Ratings that give the loading_percent of pandapower's result tables."""
    branches = parts.branches
    kv = ppc["bus"][[branches["from_bus"], branches["to_bus"]], c.BASE_KV]
    by_power = internals.options(net)["trafo_loading"] == "power"
    for kind, ids, rows, _ in parts.branch_rows:
        mva: Any = np.nan
        if kind == "line":
            mva = np.sqrt(3) * kv[:, rows] * numbers(net.line, "max_i_ka") * _derating(net.line)
        elif kind == "switch":
            mva = np.sqrt(3) * kv[:, rows] * numbers(net.switch.loc[ids], "in_ka")
        elif kind == "trafo":
            rated_kv = np.array([numbers(net.trafo, f"vn_{side}_kv") for side in ("hv", "lv")])
            mva = numbers(net.trafo, "sn_mva") * _derating(net.trafo)
            mva = mva if by_power else mva * kv[:, rows] / rated_kv
        elif kind.startswith("trafo3w"):
            side, mva = kind[-2:], np.full((2, len(rows)), np.nan)
            end = int(side != "hv")
            mva[end] = numbers(net.trafo3w, f"sn_{side}_mva")
            mva[end] *= 1 if by_power else kv[end, rows] / numbers(net.trafo3w, f"vn_{side}_kv")
        branches["rating"][:, rows] = np.where(mva > 0, mva / ppc["baseMVA"], np.inf)
        if kind.startswith(("line", "trafo")):
            allowed = numbers(net[kind.split("_")[0]], "max_loading_percent")
            branches["max_loading"][rows] = np.where(allowed > 0, allowed, 100.0)
        branches["rated_by_current"][rows] = not (by_power and kind.startswith("trafo"))


def _derating(table: Any) -> Any:
    return numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
