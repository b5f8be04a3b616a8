"""`runpp`'s arguments, as pandapower's stored options and as the engine's."""

from collections.abc import Iterable
from math import inf
from typing import Any

import numpy as np
import pandapower

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.failures import Unsupported
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.stored_controls import restored
from ciflow.compiled.arrays import Complexes
from ciflow.errors import CaseError
from ciflow.grid.dc_grid import AC
from ciflow.grid.elements import ISOLATED, SLACK
from ciflow.methods.linear import linear_flow
from ciflow.methods.table import ALGORITHMS
from ciflow.solving.options import Options, all_controls
from ciflow.solving.search import StartSearch
from ciflow.solving.starts import from_polar

_OWN: dict[str, Any] = {
    "controls": (),
    "release_q_limits": False,
    "per_load_zip": False,
    "acceleration": 1.0,
}
# The keywords that reach net._options under their own name, with pandapower's defaults.
_KEYWORDS = _OWN | {
    "algorithm": "ci_nr",
    "calculate_voltage_angles": True,
    "check_connectivity": True,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "init_va_degree": None,
    "init_vm_pu": None,
    "max_iteration": "auto",
    "neglect_open_switch_branches": False,
    "numba": True,
    "only_v_results": False,
    "permc_spec": None,
    "recycle": None,
    "switch_rx_ratio": 2,
    "tdpf": False,
    "tdpf_delay_s": None,
    "tdpf_update_r_theta": True,
    "tolerance_mva": 1e-8,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "trafo_model": "t",
    "use_umfpack": True,
    "v_debug": False,
    "voltage_depend_loads": True,
}
# Only stored options change these.
_FIXED = {"ac": True, "mode": "pf", "p_lim_default": 1e9, "q_lim_default": 1e9}
_INIT_WORDS = "auto", "flat", "dc", "results"
_STARTS = "init_vm_pu", "init_va_degree"


class _Controls(tuple[Any, ...]):
    """A copy of the net keeps them. A pickle holds their names, so that it opens without ciflow."""

    def __deepcopy__(self, memo: object) -> "_Controls":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (list(map(str, self)),)


def net_options(net: Net, passed: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """net._options, with the entries and types that "nr" gives it. `stored` ones overrule.

    Its "left_open" names those that the user has left to ciflow, whatever their entries say.
    """
    given = passed | stored
    options = _KEYWORDS | _FIXED | {name: passed[name] for name in passed.keys() & _KEYWORDS}
    options |= {"delta": given.get("delta_q", 0), **stored, "lightsim2grid": False}
    _refuse_unsupported(options, given.get("lightsim2grid"))
    left_open = _settle_start(net, options, given.get("init", "auto"))
    if _is(options["max_iteration"], "auto"):
        left_open.append("max_iteration")
        options["max_iteration"] = ALGORITHMS[options["algorithm"]].max_iterations
    if options["voltage_depend_loads"]:
        left_open.append("voltage_depend_loads")
    if (
        _is(options["calculate_voltage_angles"], "auto")
        and "calculate_voltage_angles" not in stored
    ):
        meshed = np.intersect1d(net.line["from_bus"], net.line["to_bus"])
        options["calculate_voltage_angles"] = bool((net.bus["vn_kv"].reindex(meshed) > 70).any())
    if options["release_q_limits"] and not options["enforce_q_lims"]:
        options["enforce_q_lims"] = True
    options.update(left_open=tuple(left_open), controls=_checked(options["controls"]))
    return options


def recycled_options(last: dict[str, Any], passed: dict[str, Any]) -> dict[str, Any]:
    """As in pandapower, a recycled solve keeps the options of the solve that it recycles."""
    options = _OWN | {"left_open": ("max_iteration", *_STARTS)} | last
    options |= {name: passed[name] for name in passed.keys() & {*_OWN, "algorithm", "recycle"}}
    _refuse_unsupported(options, False)
    if "voltage_depend_loads" in options["left_open"]:
        options["voltage_depend_loads"] = True
    options["controls"] = _checked(options["controls"])
    return options


def _is(value: object, word: str) -> bool:
    return isinstance(value, str) and value == word


def _settle_start(net: Net, options: dict[str, Any], init: Any) -> list[str]:
    """Returns the halves of the start that are left to the estimate."""
    vm, va = options["init_vm_pu"], options["init_va_degree"]
    if isinstance(init, str) and (init := init.lower()) not in _INIT_WORDS:
        raise CaseError(f'init is "{init}"; it must be "auto", "flat", "dc" or "results"')
    if not _is(init, "auto"):
        if vm is not None or va is not None:
            raise ValueError("give the start either as init, or as init_vm_pu and init_va_degree")
        vm, va = "flat" if _is(init, "dc") else init, init
    from_results = _is(vm, "results") or _is(va, "results")
    if from_results and not len(net["res_bus"].index):
        vm, va, from_results = None, None, False
    options.update(init_vm_pu=vm, init_va_degree=va, init_results=from_results)
    left_open = [name for name in _STARTS if options[name] is None or _is(options[name], "auto")]
    stand_ins = {
        "init_vm_pu": 1.0,
        "init_va_degree": "dc" if options["calculate_voltage_angles"] else "flat",
    }
    options.update((name, stand_ins[name]) for name in left_open)
    return left_open


def _checked(controls: Any) -> tuple[Any, ...]:
    if not controls:
        return ()
    if not isinstance(controls, Iterable):
        raise TypeError(f"controls must be a list: pass [{type(controls).__name__}(...)]")
    kept = _Controls(map(restored, controls))
    for text in (control for control in kept if isinstance(control, str)):
        raise CaseError(
            f"only the name of the control {text!r} was saved with the net; give it anew"
        )
    return kept


def _refuse_unsupported(options: dict[str, Any], lightsim2grid: object) -> None:
    internals.check_version(pandapower.__version__)
    algorithm = options["algorithm"]
    if algorithm == "dc" or not options["ac"]:
        raise NotImplementedError("runpp with ciflow has no DC flow: call pp.rundcpp(net)")
    if lightsim2grid is True:
        raise Unsupported(f"lightsim2grid=True does not run {algorithm}")


def note_findings(options: dict[str, Any], model: Model) -> None:
    """Give the entries that "nr" works out from the tables the values that it would."""
    options["voltage_depend_loads"] = len(model.network.buses.zip_load) > 0
    if "init_vm_pu" in options["left_open"]:
        units = model.draft.units
        count = sum(
            len(table.ids)
            for table in model.network.labels.gen.tables
            if table.kind in ("ext_grid", "gen")
        )
        set_points = units.v_set[:count][units.on[:count]].tolist()
        if converters := model.network.converters:
            forms = converters.in_service & (converters.role[AC] == SLACK)
            set_points += converters.target[AC, forms].tolist()
        options["init_vm_pu"] = np.float64(sum(set_points) / len(set_points) if set_points else 1)


def engine_options(options: dict[str, Any], search: StartSearch, last: Complexes | None) -> Options:
    """`last` are the voltages of the solve that this one recycles."""
    limited, limit = options["enforce_q_lims"], options["max_iteration"]
    controls = all_controls(
        search.network,
        options["controls"],
        2 if limited == 2 else bool(limited),
        bool(options["release_q_limits"]),
        bool(options["distributed_slack"]),
    )
    start, retry = _start(options, search) if last is None else (last, True)
    return Options(
        start=start,
        tolerance=options["tolerance_mva"],
        max_iterations=None
        if "max_iteration" in options["left_open"] or limit == inf
        else int(limit),
        controls=controls,
        acceleration=options["acceleration"],
        keep_iterates=bool(options["v_debug"]),
        retry=retry,
    )


def _start(options: dict[str, Any], search: StartSearch) -> tuple[str | Complexes, bool]:
    """The start, and whether others may follow it. An explicit one is in the stored voltages."""
    network, by_dc = search.network, _is(options["init_va_degree"], "dc")
    open_vm, open_va = (name in options["left_open"] for name in _STARTS)
    if open_vm and open_va:
        return "estimate", True
    vm, va = network.buses.vm, network.buses.va
    if np.isnan((vm + va)[network.equations.kind != ISOLATED]).any():
        return "auto", True  # Results of a failed solve, or of buses that were not supplied.
    if not (open_vm or open_va or by_dc):
        return "stored", False
    if open_vm or open_va:
        estimate = linear_flow(network, search.workspace, improved=True)
        vm, va = (estimate[0], va) if open_vm else (vm, estimate[1])
    if by_dc and not open_va:
        va = linear_flow(network, search.workspace, improved=False)[1]
    return from_polar(network, vm, va), False
