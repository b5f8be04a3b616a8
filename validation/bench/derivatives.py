"""Sensitivities beside PowSyBl's, and gradients beside lightsim2grid's."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import ciflow
from ciflow.adapters.api.sources import load_balanced
from ciflow.adapters.matpower import columns as c
from ciflow.compiled.arrays import Floats, Ints
from ciflow.grid.elements import SLACK
from ciflow.grid.network import Network
from ciflow.validation.bench.batches import profiles
from ciflow.validation.bench.peers import ITERATIONS, TOLERANCE, lightsim_grid, powsybl_grid
from ciflow.validation.bench.race import Line, Peer, Run, Settings, case_named, race

_FLOWS, _INJECTIONS, _ROWS = 1000, 100, 256


def derivatives(settings: Settings) -> Iterator[Line]:
    """1,000 flows by 100 injections, with the solve; and a row of a series with its gradient"""
    for name in settings.cases or ("case1354pegase", "case9241pegase"):
        network, rng = load_balanced(case := case_named(name)), np.random.default_rng(0)
        lines = np.flatnonzero((case["branch"][:, c.TAP] == 0) & (case["branch"][:, c.SHIFT] == 0))
        others = np.flatnonzero(network.equations.kind[network.gens.bus] != SLACK)
        lines, units = rng.permutation(lines)[:_FLOWS], rng.permutation(others)[:_INJECTIONS]
        ours = partial(ciflow.sensitivities, network, rows=lines.tolist(), columns=units.tolist())
        peer = Peer("pypowsybl", partial(_powsybl, case, lines, units), same_answer=False)
        (line,) = race(f"{name}, sensitivities", ours, {"pypowsybl": peer}, settings)
        if line.ratio:
            error = np.abs(ours().to_numpy() - peer.prepare()()).max()
            line = line._replace(remark=f"{error:.0e} MW/MW apart", agrees=error < 1e-4)
        yield line
        given = profiles(case, _ROWS, smooth=False)
        weights = rng.normal(size=(_ROWS, len(network.island)))
        start = ciflow.solve(network).voltage
        peers = {
            "lightsim2grid": Peer(
                "lightsim2grid" if find_spec("torch") else "torch",
                partial(_lightsim, case, given, weights, start),
            )
        }
        yield from race(
            f"{name}, a row and its gradient",
            partial(_gradient, network, given, weights),
            peers,
            settings,
            _ROWS,
        )


def _powsybl(case: dict[str, Any], lines: Ints, units: Ints) -> Run:
    import pypowsybl

    grid, names, seen = powsybl_grid(case), [], dict[str, int]()
    for start, end, tap, shift in case["branch"][:, [c.F_BUS, c.T_BUS, c.TAP, c.SHIFT]].tolist():
        name = f"{'TWT' if tap or shift else 'LINE'}-{start:.0f}-{end:.0f}"
        names.append(name + f"#{seen[name]}" if name in seen else name)
        seen[name] = seen.get(name, -1) + 1
    analysis = pypowsybl.sensitivity.create_ac_analysis()
    gens = [f"GEN-{bus:.0f}" for bus in case["gen"][units, c.GEN_BUS]]
    analysis.add_branch_flow_factor_matrix([names[k] for k in lines], gens)
    alike = pypowsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False)
    return lambda: analysis.run(grid, alike).get_sensitivity_matrix().to_numpy().T


def _gradient(network: Network, given: dict[str, Floats], weights: Floats) -> Run:
    series = ciflow.solve_series(network, progress=False, **given)  # type: ignore[arg-type]
    found = series.gradient({("bus", "vm_pu"): weights})
    has_load = network.buses.load != 0
    return lambda: (
        network.base_mva
        * np.hstack((found["load_p"][:, has_load], found["load_q"][:, has_load], found["gen_p"]))
    )


def _lightsim(case: dict[str, Any], given: dict[str, Floats], weights: Floats, start: Any) -> Run:
    import torch
    from lightsim2grid.differentiable import BatchCPUPowerFlow

    torch.set_num_threads(1)
    grid = lightsim_grid(case)
    buses = [load.bus_id for load in grid.get_loads()]
    flow = BatchCPUPowerFlow.init_from_grid(grid, max_iter=ITERATIONS, tol=TOLERANCE, v_init=start)
    own = {name: values if name == "gen_p" else values[:, buses] for name, values in given.items()}
    tensors = {
        name: torch.tensor(np.ascontiguousarray(x), requires_grad=True) for name, x in own.items()
    }
    factors = torch.tensor(weights)

    def run() -> Any:
        found = torch.autograd.grad((flow(**tensors).abs() * factors).sum(), list(tensors.values()))
        return lambda: case["baseMVA"] * np.hstack([each.numpy() for each in found])

    return run
