"""Single solves, by Newton's method and by the classical ones."""

from collections.abc import Iterator
from functools import partial
from itertools import cycle
from statistics import geometric_mean
from typing import Any

import ciflow
from ciflow.adapters.api.sources import load_balanced
from ciflow.compiled.arrays import Floats
from ciflow.validation.bench import matrix_peers, peers
from ciflow.validation.bench.batches import profiles
from ciflow.validation.bench.race import Line, Peer, Run, Settings, case_named, race
from ciflow.validation.bench.radial import power_grid_model, radial_case

GRIDS = (
    "case1354pegase",
    "case2869pegase",
    "case6515rte",
    "case9241pegase",
    "case_ACTIVSg25k",
    "case_ACTIVSg70k",
)
SMALL_GRIDS = "case14", "case118", "case300"
_LIGHTSIM = "lightsim2grid KLU"


def _first_solve(network: ciflow.Network, algorithm: str = "ci_nr") -> object:
    return ciflow.Solver(network, algorithm=algorithm).solve(start="stored").voltage


def _repeated_solve(case: dict[str, Any]) -> Run:
    solver = ciflow.Solver(case)
    return lambda: solver.solve(start="stored").voltage


def _rivals(rustpower: Any, p3s: Any, lightsim: Any, case: dict[str, Any]) -> dict[str, Peer]:
    return {
        "rustpower": Peer("rustpower", partial(rustpower, case)),
        "p3s": Peer("p3s", partial(p3s, case)),
        _LIGHTSIM: Peer("lightsim2grid", partial(lightsim, case)),
    }


def _with_mean(lines: list[Line]) -> Iterator[Line]:
    yield from lines
    ratios = ([line.ratio for line in lines if line.work == name and line.ratio] for name in GRIDS)
    if len(lowest := [min(each) for each in ratios if each]) == len(GRIDS):
        yield Line("six largest, geometric mean", "the fastest", ratio=geometric_mean(lowest))


def first(settings: Settings) -> Iterator[Line]:
    """A first solve from the stored voltages, ordering included"""
    lines: list[Line] = []
    for name in settings.cases or (*SMALL_GRIDS, *GRIDS):
        case = case_named(name)
        others = matrix_peers.rustpower_first, matrix_peers.p3s_first, peers.lightsim_first
        lines += race(
            name, partial(_first_solve, load_balanced(case)), _rivals(*others, case), settings
        )
    yield from _with_mean(lines)


def repeated(settings: Settings) -> Iterator[Line]:
    """A repeated solve from the stored voltages; lightsim2grid's includes the branch flows"""
    lines: list[Line] = []
    for name in settings.cases or (*SMALL_GRIDS, *GRIDS):
        case = case_named(name)
        others = matrix_peers.rustpower_repeated, matrix_peers.p3s_repeated, peers.lightsim_repeated
        lines += race(name, _repeated_solve(case), _rivals(*others, case), settings)
    yield from _with_mean(lines)
    radial = radial_case()
    rivals = {
        f"power-grid-model {method}": Peer(
            "power_grid_model", partial(power_grid_model, radial, method)
        )
        for method in ("newton_raphson", "iterative_current")
    }
    yield from race("radial, 2000 buses", _repeated_solve(radial), rivals, settings)


def _own_loop(case: dict[str, Any], loads: Iterator[Floats]) -> Run:
    solver = ciflow.Solver(case)
    return lambda: solver.solve(load_p=next(loads), start="last").voltage


def changing(settings: Settings) -> Iterator[Line]:
    """A solve from the last solution, with each load's P new and random within ±10%"""
    for name in settings.cases or (*SMALL_GRIDS, "case1354pegase"):
        case = case_named(name)
        loads = list(profiles(case, 64, smooth=False)["load_p"])
        rivals = {
            peer: Peer(peer, partial(prepare, case, cycle(loads)))
            for peer, prepare in (
                ("rustpower", matrix_peers.rustpower_loop),
                ("p3s", matrix_peers.p3s_loop),
            )
        }
        yield from race(name, _own_loop(case, cycle(loads)), rivals, settings, cycle=len(loads))


def methods(settings: Settings) -> Iterator[Line]:
    """A first solve by each method, beside the same method in Python; Y is made beforehand"""
    for name in settings.cases or ("case1354pegase",):
        for algorithm in (
            "ci_nr",
            "rect_nr",
            "ci_nr_scheduled",
            "polar_nr",
            "fd_xb",
            "fd_bx",
            "gauss_seidel",
            "dc",
        ):
            chosen = "case30" if algorithm == "gauss_seidel" and not settings.cases else name
            case = case_named(chosen)
            rivals = {"PYPOWER": Peer("pypower", partial(peers.pypower_method, case, algorithm))}
            if algorithm == "ci_nr":
                rivals["pandapower"] = Peer("pandapower", partial(peers.pandapower_newton, case))
            ours = partial(_first_solve, load_balanced(case), algorithm)
            yield from race(f"{chosen}, {algorithm}", ours, rivals, settings)
