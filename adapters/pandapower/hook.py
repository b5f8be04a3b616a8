"""Puts ciflow's algorithms behind pandapower's power flows and loops, whenever those are imported.

A function that pandapower looks up in its module at every call is wrapped. One that users hold by
name stays the same object, and gets other code.
"""

import sys
from collections.abc import Callable
from functools import cache, partial, wraps
from importlib import import_module
from inspect import signature
from logging import INFO
from pkgutil import resolve_name
from types import FunctionType, ModuleType
from typing import Any

import wrapt

from ciflow.adapters.pandapower.stored_controls import register_encoder
from ciflow.border.protocol import Control
from ciflow.errors import warn
from ciflow.methods.table import ALGORITHMS

Function = Callable[..., Any]
_SERIES = "pandapower.timeseries.run_time_series"
_PARALLEL = "pandapower.contingency.contingency_parallel"
_OF_OUTAGE_LOOPS = {
    "net",
    "nminus1_cases",
    "pf_options",
    "pf_options_nminus1",
    "write_to_net",
    "contingency_evaluation_function",
    "kwargs",
}
# What the batches call of pandapower's, besides what they wrap.
_NEEDED = {
    _SERIES: ("run_time_step", "pf_not_converged", "logger"),
    "pandapower.timeseries.output_writer.OutputWriter": (
        "save_to_parameters",
        "get_batch_outputs",
        "_get_np_name",
    ),
}


def register() -> None:
    for module, wrappers in _WRAPPERS.items():
        wrapt.register_post_import_hook(partial(_install, wrappers), module)
    for module, (name, wrapper) in _TAKEN_OVER.items():
        wrapt.register_post_import_hook(partial(_take_over, name, wrapper), module)
    wrapt.register_post_import_hook(_reach_workers, _PARALLEL)
    wrapt.register_post_import_hook(register_encoder, "pandapower.io_utils")


def _install(wrappers: dict[str, Function], imported: ModuleType) -> None:
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("pandapower.")]
    owner = imported.run if imported.__name__ == "pandapower" else imported
    for name, wrapper in wrappers.items():
        # A version that lacks a name must still import; it is refused when ciflow is asked for.
        original = getattr(owner, name, None)
        if original is not None and not hasattr(original, "_ciflow"):
            wrapped = wraps(original)(partial(wrapper, original))
            vars(wrapped)["_ciflow"] = True
            # Others besides `runpp` read a net's user_pf_options through these, and have copies.
            for module in modules:
                if getattr(module, "__dict__", {}).get(name) is original:
                    setattr(module, name, wrapped)


@cache
def _runpp() -> ModuleType:
    """Imported on first use, because it imports pandapower, which may be under way here."""
    return import_module("ciflow.adapters.pandapower.runpp")


def _is_ours(algorithm: object) -> bool:
    return isinstance(algorithm, str) and algorithm in ALGORITHMS


def _is_asked_for(stored: dict[str, Any], passed: dict[str, Any]) -> bool:
    asked = passed.get("algorithm", "nr")  # runpp takes its default for "not given".
    return _is_ours(stored.get("algorithm") if asked == "nr" else asked)


def _last_algorithm(net: Any) -> object:
    return (net.get("_options") or {}).get("algorithm")


def _init_options(original: Function, net: Any, *arguments: Any, **keywords: Any) -> Any:
    passed = keywords.get("passed_parameters")
    stored = {} if passed is None else net.user_pf_options
    stored = {name: value for name, value in stored.items() if name not in (passed or ())}
    if arguments or not _is_ours(stored.get("algorithm", keywords.get("algorithm"))):
        return original(net, *arguments, **keywords)
    return _runpp().set_options(net, keywords, stored)


def _powerflow(original: Function, net: Any, **keywords: Any) -> Any:
    if _is_ours(_last_algorithm(net)):
        return _runpp().run(net)
    net.pop("res_control", None)
    controls = keywords.get("controls")
    if isinstance(controls, list | tuple) and any(isinstance(c, Control) for c in controls):
        warn("pandapower's own algorithms ignore ciflow's controls; pass algorithm=\"ci_nr\"")
    return original(net, **keywords)


def _recycled_powerflow(original: Function, net: Any, **keywords: Any) -> Any:
    # runpp does not pass its `algorithm` on here, and would silently run the last one instead.
    asked = sys._getframe(1).f_locals.get("algorithm")
    algorithm = asked if _is_ours(asked) else _last_algorithm(net)
    if not _is_ours(algorithm):
        return original(net, **keywords)
    return _runpp().run(net, keywords | {"algorithm": algorithm})


def _check_index(original: Function, net: Any, *arguments: Any, **keywords: Any) -> Any:
    """A high index costs ciflow nothing, and looking for one takes a loop in Python."""
    return None if _is_ours(_last_algorithm(net)) else original(net, *arguments, **keywords)


def _asks_for_ours(net: Any, keywords: dict[str, Any]) -> bool:
    """Whether a time series does, and this pandapower has all that a batch calls."""
    stored, passed = net.get("user_pf_options", {}), (keywords.get("pf_options") or {}) | keywords
    if (
        not _is_asked_for(stored, passed)
        or getattr(keywords.get("run"), "__name__", "") == "rundcpp"
    ):
        return False
    return all(hasattr(resolve_name(at), name) for at, names in _NEEDED.items() for name in names)


def _recycle_settings(original: Function, net: Any, **keywords: Any) -> Any:
    if not _asks_for_ours(net, keywords):
        return original(net, **keywords)
    given = net.get("user_pf_options", {}) | keywords
    # In pandapower's own loop, the writer would give each step the last one's taps and heat.
    is_changing = given.get("controls") or given.get("tdpf")
    is_3ph = getattr(given.get("run"), "__name__", "") == "runpp_3ph"
    recycle = False if is_changing or is_3ph else original(net, **keywords)
    if isinstance(recycle, dict):
        recycle["only_v_results"] = False  # The writer takes all from the tables.
    _loops("series").size_default_writer(net, keywords)
    return recycle


def _run_loop(original: Function, net: Any, *arguments: Any, **keywords: Any) -> Any:
    if len(arguments) != 1 or not _asks_for_ours(net, keywords):
        return original(net, *arguments, **keywords)
    return _loops("series").run_loop(original, net, arguments[0], keywords)


def _diagnose_controllers(original: Function, net: Any, *arguments: Any, **keywords: Any) -> Any:
    """It compares every pair of controllers, for the sake of lines at INFO alone."""
    caller, logger = sys._getframe(1), getattr(original, "__globals__", {}).get("logger")
    is_unheard = (
        caller.f_code.co_name == "run_timeseries" and logger and not logger.isEnabledFor(INFO)
    )
    if is_unheard and _asks_for_ours(net, caller.f_locals.get("kwargs", {})):
        return None
    return original(net, *arguments, **keywords)


def _loops(name: str) -> ModuleType:
    return import_module(f"ciflow.adapters.loops.{name}")


_WRAPPERS: dict[str, dict[str, Function]] = {
    "pandapower": {
        "_init_runpp_options": _init_options,
        "_powerflow": _powerflow,
        "_recycled_powerflow": _recycled_powerflow,
        "_check_bus_index_and_print_warning_if_high": _check_index,
        "_check_gen_index_and_print_warning_if_high": _check_index,
    },
    _SERIES: {
        "get_recycle_settings": _recycle_settings,
        "run_loop": _run_loop,
        "control_diagnostic": _diagnose_controllers,
    },
}


def _take_over(name: str, wrapper: Function, module: Any) -> None:
    function = getattr(module, name, None)
    if isinstance(function, FunctionType) and not hasattr(function, "__wrapped__"):
        original = FunctionType(function.__code__, vars(module), None, function.__defaults__)
        original.__kwdefaults__ = function.__kwdefaults__
        original.__annotations__ = function.__annotations__
        vars(function)["__signature__"] = signature(original)
        module._ciflow_instead = partial(wrapper, original)
        vars(function)["__wrapped__"], function.__code__ = original, _forward.__code__


def _forward(*arguments: Any, **keywords: Any) -> Any:
    return globals()["_ciflow_instead"](*arguments, **keywords)


def _runpp_3ph(original: FunctionType, net: Any, *arguments: Any, **keywords: Any) -> Any:
    stored, asked = net.get("user_pf_options", {}), keywords.get("algorithm")
    if _is_ours(asked) and asked != "ci_nr":
        raise NotImplementedError(f'{asked} is for balanced grids; runpp_3ph takes "ci_nr"')
    if (asked or stored.get("algorithm")) != "ci_nr":
        return original(net, *arguments, **keywords)
    # As in pandapower, a stored option overrules one that is passed with its default value.
    names = original.__code__.co_varnames[1 : original.__code__.co_argcount]
    defaults = dict(zip(names, original.__defaults__ or (), strict=True))
    passed = dict(zip(names, arguments, strict=False)) | keywords
    overruled = {name for name in passed if name not in defaults or passed[name] != defaults[name]}
    stored = {name: value for name, value in stored.items() if name not in overruled}
    return import_module("ciflow.adapters.pandapower.three_phase.runpp").run(net, passed, stored)


def _run_contingency(original: FunctionType, *arguments: Any, **keywords: Any) -> Any:
    bound = signature(original).bind(*arguments, **keywords)
    bound.apply_defaults()
    given, found = bound.arguments, None
    if given.keys() - {"n_procs"} == _OF_OUTAGE_LOOPS and _has_outages_for_ours(given):
        module = sys.modules[original.__globals__["__name__"]]
        found = _loops("outages").run_outages(module, original.__name__, given)
    return original(*arguments, **keywords) if found is None else found


def _has_outages_for_ours(given: dict[str, Any]) -> bool:
    stored, own = given["net"].user_pf_options, given["pf_options_nminus1"]
    own = stored.get("pf_options_nminus1", stored) if own is None else own
    return _is_asked_for(stored, {**own, **given["kwargs"]})


_TAKEN_OVER: dict[str, tuple[str, Function]] = {
    "pandapower.pf.runpp_3ph": ("runpp_3ph", _runpp_3ph),
    "pandapower.contingency.contingency": ("run_contingency", _run_contingency),
    _PARALLEL: ("run_contingency_parallel", _run_contingency),
}


def _reach_workers(module: Any) -> None:
    """A spawned worker imports ciflow when it unpickles a task that names one of its functions."""
    if getattr(module, "_run_single_contingency", _run_outage) is not _run_outage:
        module._ciflow_original = module._run_single_contingency
        module._run_single_contingency = _run_outage


def _run_outage(*arguments: Any, **keywords: Any) -> Any:
    from pandapower.contingency import contingency_parallel

    return contingency_parallel._ciflow_original(*arguments, **keywords)
