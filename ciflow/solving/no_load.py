"""Continuation from a grid with no load and no shunts, whose solution any start finds."""

import numpy as np

from ciflow.compiled.arrays import Complexes
from ciflow.grid.network import Network
from ciflow.methods.ramp import ramp_up
from ciflow.methods.table import Algorithm
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.starts import named_start
from ciflow.sparse.workspace import Workspace

_SHORTEST_STRIDE = 1 / 100
# A step that moves a magnitude further than this may have jumped to another solution.
_LARGEST_MOVE = 0.25
_CORRECTOR = Options(tolerance=1e-4, max_iterations=6)


def raise_from_no_load(
    network: Network, algorithm: Algorithm, workspace: Workspace
) -> tuple[float, Complexes]:
    """The share of all powers and shunts up to which the grid solves, and its voltages there."""

    def solution(grid: Network, start: Complexes, options: Options) -> Complexes | None:
        attempt = StartAttempt(grid, algorithm, workspace, options, ("given", start))
        return attempt.state.voltage if attempt.run().converged else None

    start = named_start(empty := _at_share(network, 0.0), workspace, "estimate")
    unloaded = solution(empty, start, Options(tolerance=_CORRECTOR.tolerance))
    if unloaded is None:
        return 0.0, start
    reached, last, slope = 0.0, unloaded, np.zeros_like(unloaded)

    def solve_at(share: float) -> bool:
        nonlocal reached, last
        guess = last * np.exp((share - reached) * slope)
        found = solution(_at_share(network, share), guess, _CORRECTOR)
        if found is None or np.abs(np.abs(found) - np.abs(last)).max() > _LARGEST_MOVE:
            return False
        slope[:] = np.log(found / last) / (share - reached)
        reached, last = share, found
        return True

    return ramp_up(solve_at, lambda _: _SHORTEST_STRIDE), last


def _at_share(network: Network, share: float) -> Network:
    buses = {name: getattr(network.buses, name) * share for name in ("load", "zip_load", "shunt")}
    charging, power = network.branches.charging * share, network.gens.power * share
    return network.changed(buses, {"charging": charging}, {"power": power}).with_devices(())
