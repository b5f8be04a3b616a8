"""A pandapower net as a source for `load`."""

import copy
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.options import net_options
from ciflow.adapters.pandapower.origin import NetOrigin
from ciflow.adapters.pandapower.reader import read_net
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.adapters.pandapower.three_phase.feeder import read_three_phase
from ciflow.adapters.pandapower.three_phase.origin import PhaseOrigin
from ciflow.compiled.arrays import Floats
from ciflow.errors import warn
from ciflow.grid.network import Network
from ciflow.grid.origin import Cells
from ciflow.multiphase.model.feeder import Feeder

# Stored options that a solve takes as its own keywords, by their names there.
_SOLVE_OPTIONS = {
    "enforce_q_lims": "q_limits",
    "release_q_limits": "release_q_limits",
    "distributed_slack": "distributed_slack",
    "controls": "controls",
}
# Those that say how runpp gets to its answer, and not what it is.
_ROUTE_OPTIONS = "algorithm", "init", "init_vm_pu", "init_va_degree", "lightsim2grid", "controls"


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


def _model_options(net: Net, passed: dict[str, Any]) -> dict[str, Any]:
    stored = net.get("user_pf_options", {})
    of_model = {name: value for name, value in stored.items() if name not in _ROUTE_OPTIONS}
    options = net_options(net, {"init": "results"}, of_model | passed)
    options["also_stored"] = tuple(ours for its, ours in _SOLVE_OPTIONS.items() if stored.get(its))
    options["fresh_slacks"] = True  # The last results are a guess, and set no slack's angle.
    return options


def net_feeder(net: Net, passed: dict[str, Any]) -> Feeder:
    """Modelled as `pp.runpp_3ph` would."""
    feeder, model = read_three_phase(net, _model_options(net, passed), whole=True)
    return feeder.with_origin(PhaseOrigin.of(net, model))


def net_network(net: Net, passed: dict[str, Any]) -> Network:
    """Modelled as `pp.runpp` would, with the net's last results as the stored voltages."""
    model = read_net(net, _model_options(net, passed), whole=True)
    network, exact_zip = model.network, model.exact_zip
    if len(exact_zip):
        errors = np.abs(exact_zip - network.buses.zip_load).sum(axis=1) * network.base_mva
        warn_of_averaging(network, np.where(network.island >= 0, errors, 0.0), "")
    return network.with_origin(NetOrigin.of(net, model))


def with_cells(net: Net, cells: Iterable[Cells]) -> Net:
    """It shares its other tables with this net."""
    net = copy.copy(net)
    for each in cells:
        filled = Table(each.table, net[each.table]).with_values(each.column, each.rows, each.values)
        net[each.table] = net[each.table].assign(**{each.column: filled})
    return net


def warn_of_averaging(network: Network, errors_mva: Floats, effect: str) -> bool:
    """Warn if pandapower's ZIP model is off at any bus, and say whether it is."""
    buses = np.argsort(-errors_mva)[: np.count_nonzero(errors_mva > 1e-6)]
    if len(buses):
        warn(
            "as in pandapower, ZIP shares are averaged over a bus's loads, applied to its sgens "
            f"too, and left out of res_gen and res_ext_grid{effect}. That matters at "
            f"{network.describe_buses(buses)}. Pass per_load_zip=True to model each load as given."
        )
    return len(buses) > 0
