"""A tap changer that goes by a table, as a function of its ratio: linear between the steps."""

from collections.abc import Mapping

import numpy as np

from ciflow.compiled.arrays import Complexes
from ciflow.grid.network import Network
from ciflow.grid.origin import TapSteps


class TapTable:
    def __init__(self, steps: TapSteps, network: Network) -> None:
        live = network.live_branches[steps.branches]
        self.branches: list[int] = steps.branches[live].tolist()
        self._ratio = steps.ratio
        self._position = steps.position
        self._ports = steps.two_ports[:, live]
        self.present_ratio = float(steps.ratio[steps.present])

    def range(self, lowest: float | None, highest: float | None) -> tuple[float, float]:
        """The outermost steps within these ratios."""
        ratio = self._ratio[(self._ratio >= (lowest or 0)) & (self._ratio <= (highest or np.inf))]
        return ratio.min(initial=np.inf), ratio.max(initial=0.0)

    def nearest(self, ratio: float) -> float:
        return float(self._ratio[np.abs(self._ratio - ratio).argmin()])

    def position(self, ratio: float) -> float:
        return float(np.interp(ratio, self._ratio, self._position))

    def two_ports(self, ratio: float) -> Complexes:
        below, slope = self._segment(ratio)
        ports: Complexes = self._ports[below] + slope * (ratio - self._ratio[below])
        return ports

    def rates(self, ratio: float) -> Complexes:
        """The derivative of the two-ports' logarithms."""
        return self._segment(ratio)[1] / self.two_ports(ratio)

    def _segment(self, ratio: float) -> tuple[int, Complexes]:
        k = int(np.clip(np.searchsorted(self._ratio, ratio) - 1, 0, len(self._ratio) - 2))
        return k, (self._ports[k + 1] - self._ports[k]) / (self._ratio[k + 1] - self._ratio[k])


def tap_tables(network: Network, branches: Mapping[int, int]) -> dict[int, TapTable]:
    """Of those branches whose table has a ratio that rises, or falls, with each step."""
    found = {key: network.origin.tap_steps(branch) for key, branch in branches.items()}
    return {
        key: TapTable(steps, network) for key, steps in found.items() if steps and _is_steady(steps)
    }


def _is_steady(steps: TapSteps) -> bool:
    moves = np.sign(np.diff(steps.position))
    return bool(len(moves) and (moves == moves[0]).all() and (np.diff(steps.ratio) > 0).all())
