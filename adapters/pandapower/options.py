"""`runpp`'s arguments, as pandapower's stored options and as the engine's."""

from typing import Any

import numpy as np

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.compiled.arrays import Complexes
from ciflow.grid.elements import ISOLATED
from ciflow.methods.linear import linear_flow
from ciflow.methods.table import ALGORITHMS
from ciflow.solving.options import Options, standard_controls
from ciflow.solving.search import StartSearch
from ciflow.solving.starts import from_polar

_OWN_KEYWORDS = {
    "controls": (),
    "release_q_limits": False,
    "per_load_zip": False,
    "acceleration": 1.0,
}
_UNSUPPORTED_TABLES = (
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "bus_dc",
    "line_dc",
    "load_dc",
    "source_dc",
)


def set_options(net: Net, arguments: dict[str, Any]) -> None:
    """Store the options as pandapower would for "nr", without its costly start and checks."""
    internals.require_supported_version()
    _refuse_unsupported(net, arguments)
    init = arguments["init"]
    starts = {name: arguments.get(name) for name in ("init_vm_pu", "init_va_degree")}
    is_consistent = _is(init, "auto") or all(start is None for start in starts.values())
    from_results = any(_is(start, "results") for start in (init, *starts.values()))
    if is_consistent and from_results and not len(net.res_bus):
        init, starts = "auto", dict.fromkeys(starts)
    automatic = [
        n for n, s in starts.items() if _is(init, "auto") and (s is None or _is(s, "auto"))
    ]
    limited = arguments["enforce_q_lims"] or bool(arguments.get("release_q_limits"))
    as_nr = {"algorithm": "nr", "lightsim2grid": False, "passed_parameters": None}
    as_nr |= {"init": init, "enforce_q_lims": limited} | starts | dict.fromkeys(automatic, "flat")
    internals.init_options(net, **arguments | as_nr)
    options = internals.options(net)
    options.update(dict.fromkeys(automatic, "auto"), algorithm=arguments["algorithm"])
    options.update({name: arguments.get(name, value) for name, value in _OWN_KEYWORDS.items()})
    options["controls"] = tuple(options["controls"] or ())
    options["own_iteration_limit"] = _is(arguments["max_iteration"], "auto")
    if options["own_iteration_limit"]:
        options["max_iteration"] = ALGORITHMS[arguments["algorithm"]].max_iterations


def set_recycle_options(net: Net, arguments: dict[str, Any]) -> None:
    """As in pandapower, a recycled solve keeps the options of the solve that it recycles."""
    internals.require_supported_version()
    options = internals.options(net)
    _refuse_unsupported(net, {"algorithm": arguments["algorithm"], "tdpf": options["tdpf"]})
    for name, default in _OWN_KEYWORDS.items():
        options[name] = arguments.get(name, options.get(name, default))
    options.setdefault("own_iteration_limit", True)
    options.update(algorithm=arguments["algorithm"], recycle=arguments["recycle"])


def _is(value: object, word: str) -> bool:
    return isinstance(value, str) and value == word


def _refuse_unsupported(net: Net, arguments: dict[str, Any]) -> None:
    algorithm = arguments["algorithm"]
    if algorithm == "dc":
        raise NotImplementedError('runpp has no algorithm "dc": call pp.rundcpp(net)')
    if arguments.get("tdpf"):
        raise NotImplementedError(f'{algorithm} does not support tdpf (TDPF); use algorithm="nr"')
    if arguments.get("lightsim2grid") is True:
        raise NotImplementedError(f'lightsim2grid=True runs algorithm="nr", not {algorithm}')
    for table in _UNSUPPORTED_TABLES:
        if len(net[table]) and net[table]["in_service"].any():
            raise NotImplementedError(
                f"{algorithm} does not support VSCs and DC grids, and net.{table} has one in "
                'service; use algorithm="nr"'
            )


def engine_options(net: Net, search: StartSearch, recycled: bool) -> Options:
    options = internals.options(net)
    standard = standard_controls(
        search.network,
        int(options["enforce_q_lims"]),
        options["release_q_limits"],
        bool(options["distributed_slack"]),
    )
    start, retry = ("stored", True) if recycled else _start(options, search)
    return Options(
        start,
        options["tolerance_mva"],
        None if options["own_iteration_limit"] else int(options["max_iteration"]),
        (*options["controls"], *standard),
        options["acceleration"],
        bool(options["v_debug"]),
        retry,
    )


def _start(options: dict[str, Any], search: StartSearch) -> tuple[str | Complexes, bool]:
    """The start, and whether others may follow it. An explicit one is in the stored voltages."""
    network, magnitudes, angles = search.network, options["init_vm_pu"], options["init_va_degree"]
    vm, va = network.buses.vm, network.buses.va
    if _is(magnitudes, "auto") and _is(angles, "auto"):
        return "estimate", True
    if np.isnan((vm + va)[network.equations.kind != ISOLATED]).any():
        return "auto", True  # Results of a failed solve, or of buses that were not supplied.
    if not (_is(magnitudes, "auto") or _is(angles, "auto") or _is(angles, "dc")):
        return "stored", False
    if _is(magnitudes, "auto") or _is(angles, "auto"):
        estimate = linear_flow(network, search.workspace, improved=True)
        vm, va = (estimate[0], va) if _is(magnitudes, "auto") else (vm, estimate[1])
    if _is(angles, "dc"):
        va = linear_flow(network, search.workspace, improved=False)[1]
    return from_polar(network, vm, va), False
