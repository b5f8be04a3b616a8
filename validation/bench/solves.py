"""Single solves, by Newton's method and by the classical ones."""

from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean

import ciflow
from ciflow.validation.bench import peers
from ciflow.validation.bench.race import Line, Peer, Settings, case_named, race
from ciflow.validation.bench.radial import power_grid_model, radial_case

GRIDS = (
    "case1354pegase",
    "case2869pegase",
    "case6515rte",
    "case9241pegase",
    "case_ACTIVSg25k",
    "case_ACTIVSg70k",
)
_LIGHTSIM = "lightsim2grid KLU"


def _first_solve(network: ciflow.Network, algorithm: str = "ci_nr") -> object:
    return ciflow.Solver(network, algorithm=algorithm).solve(start="stored").voltage


def _repeated_solve(solver: ciflow.Solver, with_flows: bool) -> object:
    result = solver.solve(start="stored")
    return (result.voltage, result.losses_mw)[0] if with_flows else result.voltage


def _with_mean(lines: list[Line]) -> Iterator[Line]:
    yield from lines
    ratios = [line.ratio for line in lines if line.ratio]
    if len(ratios) > 1:
        yield Line("geometric mean", lines[0].peer, ratio=geometric_mean(ratios))


def first(settings: Settings) -> Iterator[Line]:
    """A first solve from the stored voltages, ordering included"""
    lines: list[Line] = []
    for name in settings.cases or GRIDS:
        case = case_named(name)
        rivals = {_LIGHTSIM: Peer("lightsim2grid", partial(peers.lightsim_first, case))}
        lines += race(name, partial(_first_solve, ciflow.load(case)), rivals, settings)
    yield from _with_mean(lines)


def repeated(settings: Settings) -> Iterator[Line]:
    """A repeated solve from the stored voltages; beside lightsim2grid, with the branch flows"""
    lines: list[Line] = []
    for name in settings.cases or GRIDS:
        case = case_named(name)
        rivals = {_LIGHTSIM: Peer("lightsim2grid", partial(peers.lightsim_repeated, case))}
        lines += race(name, partial(_repeated_solve, ciflow.Solver(case), True), rivals, settings)
    yield from _with_mean(lines)
    radial = radial_case()
    rivals = {
        f"power-grid-model {method}": Peer(
            "power_grid_model", partial(power_grid_model, radial, method)
        )
        for method in ("newton_raphson", "iterative_current")
    }
    ours = partial(_repeated_solve, ciflow.Solver(radial), False)
    yield from race("radial, 2000 buses", ours, rivals, settings)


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
            chosen = "case118" if algorithm == "gauss_seidel" and not settings.cases else name
            case = case_named(chosen)
            rivals = {"PYPOWER": Peer("pypower", partial(peers.pypower_method, case, algorithm))}
            if algorithm == "ci_nr":
                rivals["pandapower"] = Peer("pandapower", partial(peers.pandapower_newton, case))
            ours = partial(_first_solve, ciflow.load(case), algorithm)
            yield from race(f"{chosen}, {algorithm}", ours, rivals, settings)
