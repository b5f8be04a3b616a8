"""Every use of a private name of pandapower, which has no plugin interface."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower
from pandapower import auxiliary, build_branch, build_bus, build_gen, pd2ppc, results

from ciflow.compiled.arrays import Array, Ints

SUPPORTED = "3.5"
# `runpp` looks these up in pandapower.run at each call.
INIT_OPTIONS, POWERFLOW, RECYCLED = "_init_runpp_options", "_powerflow", "_recycled_powerflow"

Net = Any
Ppc = dict[str, Any]


def require_supported_version() -> None:
    if not pandapower.__version__.startswith(SUPPORTED + "."):
        raise NotImplementedError(
            f"ciflow works with pandapower {SUPPORTED}, and this is {pandapower.__version__}"
        )


def options(net: Net) -> dict[str, Any]:
    found: dict[str, Any] = net.get("_options", {})
    return found


def init_options(net: Net, **arguments: Any) -> None:
    auxiliary._init_runpp_options(net, **arguments)


def stored_ppc(net: Net) -> Ppc:
    ppc: Ppc = net["_ppc"]
    return ppc


def lookup(net: Net, name: str) -> Any:
    """The rows of the ppc for pandapower's indices; for "branch", each table's range of rows."""
    return net["_pd2ppc_lookups"][name]


def supplied(net: Net, table: str) -> Array:
    """Which rows of a table are in service at a supplied bus."""
    rows: Array = net["_is_elements"][table]
    return rows


def gen_rows(net: Net, table: str) -> Ints:
    """For each row of ext_grid, gen or xward, its row in the ppc's gen; -1 for none."""
    rows = np.full(len(net[table]), -1)
    rows[supplied(net, table)] = np.arange(*net["_gen_order"].get(table, (0, 0)))
    return rows


def impedance_switches(net: Net) -> Array:
    """Which switches are branches: the closed ones between buses that have an impedance."""
    rows: Array = net["_impedance_bb_switches"]
    return rows


def scratch_copy(net: Net) -> Net:
    """A net that a conversion can write to; it shares the tables that are only read."""
    scratch = copy.copy(net)
    for table in ("gen", "shunt", "trafo", "trafo3w"):
        scratch[table] = net[table].copy()
    return scratch


def add_dcline_gens(net: Net) -> None:
    """Append two gens for each dcline: its to end, then its from end."""
    auxiliary._add_auxiliary_elements(net)


def convert(net: Net) -> Ppc:
    """Build the net's ppc: all rows, with the buses that are in service first."""
    names = "bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"
    net["_pd2ppc_lookups"] = {name: np.array([], np.int64) for name in names}
    ppc: Ppc
    ppc, ppci = _without_extras(net, lambda: pd2ppc._pd2ppc(net))
    ppc["internal"].update(ppci["internal"])
    net["_ppc"] = ppc
    return ppc


def refresh(net: Net, ppc: Ppc, recycle: dict[str, Any]) -> None:
    """Bring the parts of a stored ppc up to date that `recycle` names."""
    if recycle.get("bus_pq"):
        _without_extras(net, lambda: build_bus._calc_pq_elements_and_add_on_ppc(net, ppc))
    if recycle.get("trafo"):
        # These also rewrite the buses and the status, which would close every open switch.
        kept = ppc["branch"][:, (0, 1, 10)]
        if "trafo" in lookup(net, "branch"):
            build_branch._calc_trafo_parameter(net, ppc)
        if "trafo3w" in lookup(net, "branch"):
            build_branch._calc_trafo3w_parameter(net, ppc)
        ppc["branch"][:, (0, 1, 10)] = kept
    if recycle.get("gen"):
        _without_extras(net, lambda: build_gen._build_gen_ppc(net, ppc))


def apply_capability_curves(net: Net, ppc: Ppc) -> None:
    """Give the gens the Q limits that enforce_q_lims would."""
    if "q_capability_characteristic" in net:
        _without_extras(net, lambda: build_gen._build_gen_ppc(net, ppc), enforce_q_lims=True)


def sgen_curve_limits(net: Net) -> Any:
    """min_q_mvar and max_q_mvar of the sgens that have a capability curve, or None."""
    curves = net.sgen.get("reactive_capability_curve")
    if "q_capability_characteristic" not in net or curves is None or not curves.eq(True).any():
        return None
    return build_gen._calculate_qmin_qmax_from_q_capability_characteristics(net, "sgen")


def _without_extras(net: Net, build: Callable[[], Any], **changes: bool) -> Any:
    """Convert with ZIP shares and slack weights left to us.

    pandapower averages the first bus by bus in Python, and refuses the second for two islands.
    """
    changes |= {"voltage_depend_loads": False, "distributed_slack": False}
    before = {name: options(net)[name] for name in changes}
    options(net).update(changes)
    try:
        return build()
    finally:
        options(net).update(before)


def clear_results(net: Net) -> None:
    results.init_results(net)


def prepare_results(net: Net) -> None:
    """Make NaN tables, unless the solve is to start from the present ones."""
    if options(net)["init_results"]:
        results.verify_results(net)
    else:
        clear_results(net)


def extract_results(net: Net, ppc: Ppc) -> None:
    """Fill the result tables, but for the xwards' part in a distributed slack."""
    zip_loads = options(net)["voltage_depend_loads"]

    def extract() -> None:
        options(net)["voltage_depend_loads"] = zip_loads
        results._extract_results(net, ppc)

    _without_extras(net, extract)


def empty_solver_input(size: int) -> tuple[Ppc, dict[str, Any]]:
    """The ppci and options with which pandapower's Newton solves bare matrices, for benchmarks."""
    net = pandapower.create_empty_network()
    pandapower.create_ext_grid(net, pandapower.create_bus(net, 1))
    pandapower.runpp(net, lightsim2grid=False)
    ppci: Ppc = pd2ppc._pd2ppc(net)[1]
    ppci["bus"] = np.repeat(ppci["bus"], size, axis=0)
    return ppci, options(net)
