"""How the units of a distributed slack divide an imbalance, each within its range of P."""

import numpy as np

from ciflow.border.spreading import spread_all
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.errors import Infeasible
from ciflow.grid.network import Network

_STOPPED_MW = 1e-4


class OutOfRange(Infeasible):
    """A converged state asks more of an island's units than their ranges give."""


def takes_part(network: Network, p: Floats) -> Bools:
    """By the units' scheduled `p`, as [unit] or [row, unit]."""
    assert network.gens.slack_range is not None
    low, high = network.gens.slack_range
    takes: Bools = (np.abs(p) >= _STOPPED_MW / network.base_mva) & (low <= p) & (p <= high)
    return takes


def reach(network: Network, p: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest P from a scheduled `p`, which keeps its sign."""
    assert network.gens.slack_range is not None
    low, high = network.gens.slack_range
    return np.where(p > 0, np.maximum(low, 0), low), np.where(p < 0, np.minimum(high, 0), high)


class RangedShares:
    """Each member has an `island`, a `share` of it, and `room` [member, 2] down and up.

    What is beyond the room of a whole island goes by the shares again. Newton's method so always
    has a slope, and its solution tells how much is lacking.
    """

    def __init__(self, island: Ints, share: Floats, room: Floats) -> None:
        self._island, self._share = island, share
        self._order = np.argsort(island, kind="stable")
        self._ptr = np.append(0, np.cumsum(np.bincount(island)))
        self._room = room[self._order]
        self._lowest, self._highest = (np.bincount(island, end) for end in room.T)

    def excess(self, imbalance: Floats) -> Floats:
        excess: Floats = imbalance - np.clip(imbalance, self._lowest, self._highest)
        return excess

    def divide(self, imbalance: Floats) -> tuple[Floats, Floats]:
        """The members' parts, and their derivatives by the imbalance."""
        excess, (part, slope) = self.excess(imbalance), np.empty((2, len(self._order)))
        spread_all(self._ptr, self._share[self._order], self._room, imbalance - excess, part, slope)
        part[self._order], slope[self._order] = part.copy(), slope.copy()
        is_full = (excess != 0) | (np.bincount(self._island, slope) == 0)
        part += self._share * excess[self._island]
        return part, np.where(is_full[self._island], self._share, slope)
