"""The one place that asks which kind of grid it has."""

from ciflow.adapters.api.engines.balanced import BalancedEngine
from ciflow.adapters.api.engines.interface import Engine
from ciflow.adapters.api.engines.phases import PhaseEngine
from ciflow.compiled.arrays import Ints
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder


def engine_for(
    grid: Network | Feeder, algorithm: str = "ci_nr", new_units: Ints | None = None
) -> Engine:
    """It warns of what no source supplies. `new_units` are rows of buses that get a unit more."""
    if isinstance(grid, Network):
        return BalancedEngine(grid, algorithm, new_units)
    return PhaseEngine(grid, algorithm, new_units)
