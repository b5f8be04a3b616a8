"""Puts ciflow's algorithms behind `pp.runpp`, whenever pandapower is imported."""

import sys
from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import Any

import wrapt

from ciflow.border.protocol import Control
from ciflow.errors import warn
from ciflow.methods.table import ALGORITHMS


def register() -> None:
    wrapt.register_post_import_hook(_install, "pandapower")


def _install(pandapower: ModuleType) -> None:
    from ciflow.adapters.pandapower import internals

    wrappers = {
        internals.INIT_OPTIONS: _init_options,
        internals.POWERFLOW: _powerflow,
        internals.RECYCLED: _recycled_powerflow,
    }
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("pandapower.")]
    for name, wrapper in wrappers.items():
        # A version that lacks a name must still import; it is refused when ciflow is asked for.
        original = getattr(pandapower.run, name, None)
        if original is not None and not hasattr(original, "_ciflow"):
            wrapped = _wrapped(original, wrapper)
            # Others besides `runpp` read a net's user_pf_options through these, and have copies.
            for module in modules:
                if getattr(module, "__dict__", {}).get(name) is original:
                    setattr(module, name, wrapped)


def _wrapped(original: Callable[..., Any], wrapper: Callable[..., bool]) -> Callable[..., Any]:
    """Call `wrapper`, and `original` if that says the call is not ciflow's."""

    @wraps(original)
    def dispatch(net: Any, *arguments: Any, **keywords: Any) -> Any:
        if arguments or not wrapper(net, keywords):
            return original(net, *arguments, **keywords)
        return None

    vars(dispatch)["_ciflow"] = True
    return dispatch


def _is_ours(algorithm: object) -> bool:
    return isinstance(algorithm, str) and algorithm in ALGORITHMS


def _init_options(net: Any, keywords: dict[str, Any]) -> bool:
    passed = keywords.get("passed_parameters")
    stored = {} if passed is None else net.user_pf_options
    overruled = {name: value for name, value in stored.items() if name not in (passed or ())}
    if not _is_ours((keywords | overruled).get("algorithm")):
        return False
    from ciflow.adapters.pandapower.options import set_options

    set_options(net, keywords | overruled)
    return True


def _powerflow(net: Any, keywords: dict[str, Any]) -> bool:
    from ciflow.adapters.pandapower.internals import options

    if not _is_ours(options(net).get("algorithm")):
        net.pop("res_control", None)
        controls = keywords.get("controls")
        if isinstance(controls, list | tuple) and any(isinstance(c, Control) for c in controls):
            warn("pandapower's own algorithms ignore ciflow's controls; pass algorithm=\"ci_nr\"")
        return False
    from ciflow.adapters.pandapower.runpp import run

    run(net)
    return True


def _recycled_powerflow(net: Any, keywords: dict[str, Any]) -> bool:
    from ciflow.adapters.pandapower.internals import options

    # runpp does not pass its `algorithm` on here, and would silently run the last one instead.
    asked = sys._getframe(2).f_locals.get("algorithm")
    algorithm = asked if _is_ours(asked) else options(net).get("algorithm")
    if not _is_ours(algorithm):
        return False
    from ciflow.adapters.pandapower.options import set_recycle_options
    from ciflow.adapters.pandapower.runpp import run

    set_recycle_options(net, keywords | {"algorithm": algorithm})
    run(net, keywords["recycle"])
    return True
