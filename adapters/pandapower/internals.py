"""Every use of a private name of pandapower, which has no plugin interface."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandapower
from pandapower import pd2ppc, results

from ciflow.errors import warn

Net = Any
Ppc = dict[str, Any]

OLDEST, NEWEST = (3, 4), (3, 5)
# The elements that a power flow has results for.
RESULT_TABLES: list[str] = results.get_relevant_elements("pf")
PHASE_TABLES: list[str] = list(dict.fromkeys((*results.get_relevant_elements("pf_3ph"), "gen")))
clear_result: Callable[[Net, str], None] = results.init_element
# The power that res_bus has for a bus out of service.
IDLE_POWER = np.nan if hasattr(results, "_overwrite_out_of_service") else 0.0


@cache
def check_version(version: str) -> None:
    """The cache makes this one warning for a process."""
    release = tuple(int(part) for part in version.split(".")[:2])
    tested = f"ciflow is tested with pandapower {OLDEST[0]}.{OLDEST[1]} to {NEWEST[0]}.{NEWEST[1]}"
    if release < OLDEST:
        raise NotImplementedError(f"{tested}, and cannot work with {version}")
    if release > NEWEST:
        warn(f'{tested}. This is {version}: compare a result with that of algorithm="nr"')


def clear_phase_result(net: Net, name: str) -> None:
    results.init_element(net, name, "3ph")


def options(net: Net) -> dict[str, Any]:
    found: dict[str, Any] = net.get("_options") or {}
    return found


def set_options(net: Net, values: dict[str, Any]) -> None:
    net["_options"] = values


def set_solved(
    net: Net, ppc: Ppc, lookups: Any, in_use: Any, isolated: Any, couplings: Any
) -> None:
    net.update(_ppc=ppc, _pd2ppc_lookups=lookups, _is_elements=in_use, _is_elements_final=in_use)
    net.update(_isolated_buses=isolated, _impedance_bb_switches=couplings)


def set_bus_count(net: Net, count: int) -> None:
    """As much of a ppc as an OutputWriter reads before the first step."""
    net["_ppc"] = {"bus": np.ones((count, 2))}


def logged_array(writer: Any, call: Any) -> Any:
    """Of an entry in an OutputWriter's output_list."""
    return writer.np_results[writer._get_np_name(call.args)]


def contingency_update(module: Any) -> Any:
    """The function with which one of the two outage loops takes in a solve, or None."""
    name = "_update_contingency_results"
    return getattr(module, f"{name}_parallel", None) or getattr(module, name, None)


def empty_solver_input(size: int) -> tuple[Ppc, dict[str, Any]]:
    """The ppci and options with which pandapower's Newton solves bare matrices, for benchmarks."""
    net = pandapower.create_empty_network()
    pandapower.create_ext_grid(net, pandapower.create_bus(net, 1))
    pandapower.runpp(net, lightsim2grid=False)
    ppci: Ppc = pd2ppc._pd2ppc(net)[1]
    ppci["bus"] = np.repeat(ppci["bus"], size, axis=0)
    return ppci, options(net)
