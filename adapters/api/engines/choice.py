"""The one place that asks which kind of grid it has."""

from ciflow.adapters.api.engines.balanced import BalancedEngine
from ciflow.adapters.api.engines.interface import Engine
from ciflow.adapters.api.engines.phases import PhaseEngine
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder


def engine_for(grid: Network | Feeder, algorithm: str = "ci_nr") -> Engine:
    """It warns of what no source supplies."""
    return (
        BalancedEngine(grid, algorithm)
        if isinstance(grid, Network)
        else PhaseEngine(grid, algorithm)
    )
