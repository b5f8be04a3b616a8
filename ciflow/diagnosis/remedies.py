"""A remedy in the caller's words: those of `solve`, `runpp`, `runpf` or the command line."""

from collections.abc import Callable, Mapping
from typing import Any

Remedy = Mapping[str, Any]
Wording = Callable[[Remedy], str]

_RUNPP = {
    "start": "init",
    "tolerance": "tolerance_mva",
    "max_iterations": "max_iteration",
    "q_limits": "enforce_q_lims",
}
_RUNPF = {
    "algorithm": "PF_ALG",
    "tolerance": "PF_TOL",
    "max_iterations": "PF_MAX_IT",
    "q_limits": "ENFORCE_Q_LIMS",
}


def _keywords(remedy: Remedy) -> str:
    def shown(name: str, value: object) -> str:
        if isinstance(value, list) and value:
            return f'error.diagnosis.remedy["{name}"]'
        return f'"{value}"' if isinstance(value, str) else repr(value)

    return ", ".join(f"{name}={shown(name, value)}" for name, value in remedy.items())


def _has_weights(remedy: Remedy) -> bool:
    return isinstance(remedy.get("distributed_slack"), list)


def for_solve(remedy: Remedy) -> str:
    return _keywords(remedy) + " (equal weights)" * _has_weights(remedy)


def for_runpp(remedy: Remedy) -> str:
    if _has_weights(remedy):
        return "distributed_slack=True, once every gen and ext_grid has a slack_weight of 1"
    return _keywords({_RUNPP.get(k, k): "auto" if v is None else v for k, v in remedy.items()})


def for_runpf(remedy: Remedy) -> str:
    if remedy.keys() <= _RUNPF.keys() and None not in remedy.values():
        numbers = {k: int(v) if isinstance(v, bool) else v for k, v in remedy.items()}
        return f"ppoption({_keywords({_RUNPF[k]: v for k, v in numbers.items()})})"
    return f"ciflow.solve(case, {_keywords(remedy)})"


def for_command_line(remedy: Remedy) -> str:
    if _has_weights(remedy):
        return "--distributed-slack, once all generators have equal weights"
    flags = {"--" + name.replace("_", "-"): value for name, value in remedy.items()}
    words = (f if v is True else f"{f} {v}" if v else f"no {f}" for f, v in flags.items())
    return " and ".join(words)
