"""Puts ciflow's algorithms behind `pp.runpp` and `pp.runpp_3ph`, whenever those are imported.

pandapower looks each of these functions up in its module at every call, so they can be replaced.
"""

import sys
from collections.abc import Callable
from functools import cache, partial, wraps
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

import wrapt

from ciflow.border.protocol import Control
from ciflow.errors import warn
from ciflow.methods.table import ALGORITHMS

Function = Callable[..., Any]


def register() -> None:
    for module, wrappers in _WRAPPERS.items():
        wrapt.register_post_import_hook(partial(_install, wrappers), module)
    wrapt.register_post_import_hook(_take_over_3ph, "pandapower.pf.runpp_3ph")
    parallel = "pandapower.contingency.contingency_parallel"
    wrapt.register_post_import_hook(_reach_workers, parallel)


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


def _recycle_settings(original: Function, net: Any, **keywords: Any) -> Any:
    """The OutputWriter would work out every step's flows with the last step's taps and heat."""
    given = net.get("user_pf_options", {}) | keywords
    if (
        given.get("algorithm") == "ci_nr"
        and getattr(given.get("run"), "__name__", "") == "runpp_3ph"
    ):
        return False
    is_heated = given.get("tdpf") and _is_ours(given.get("algorithm"))
    return False if given.get("controls") or is_heated else original(net, **keywords)


_WRAPPERS: dict[str, dict[str, Function]] = {
    "pandapower": {
        "_init_runpp_options": _init_options,
        "_powerflow": _powerflow,
        "_recycled_powerflow": _recycled_powerflow,
        "_check_bus_index_and_print_warning_if_high": _check_index,
        "_check_gen_index_and_print_warning_if_high": _check_index,
    },
    "pandapower.timeseries.run_time_series": {"get_recycle_settings": _recycle_settings},
}


def _take_over_3ph(module: Any) -> None:
    """runpp_3ph calls nothing that could stand for it, and users may already hold it by name.

    So the function stays the same object, and gets other code.
    """
    function = getattr(module, "runpp_3ph", None)
    if isinstance(function, FunctionType) and not hasattr(function, "__wrapped__"):
        original = FunctionType(function.__code__, vars(module), None, function.__defaults__)
        module._ciflow_runpp_3ph = partial(_runpp_3ph, original)
        vars(function)["__wrapped__"], function.__code__ = original, _forward.__code__


def _forward(net: Any, *arguments: Any, **keywords: Any) -> Any:
    return globals()["_ciflow_runpp_3ph"](net, *arguments, **keywords)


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


def _reach_workers(module: Any) -> None:
    """A spawned worker imports ciflow when it unpickles a task that names one of its functions."""
    if getattr(module, "_run_single_contingency", _run_outage) is not _run_outage:
        module._ciflow_original = module._run_single_contingency
        module._run_single_contingency = _run_outage


def _run_outage(*arguments: Any, **keywords: Any) -> Any:
    from pandapower.contingency import contingency_parallel

    return contingency_parallel._ciflow_original(*arguments, **keywords)
