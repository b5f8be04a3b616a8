"""Limits that a source states for each end of a branch, each in its own unit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Floats, Ints
from ciflow.grid.elements import FurtherLimits
from ciflow.grid.network import Network
from ciflow.grid.origin import OperatingLimits

CURRENT, APPARENT_POWER, ACTIVE_POWER = range(3)
_ROW_OF_RATINGS = {"A": 0, "B": 1, "C": 2, "auto": 1}
# Percentages that are this share apart differ only by rounding.
_ROUNDING = 1e-13


class EndLimits(NamedTuple):
    """An entry for each limit; at most one for a branch, end and quantity.

    `rating` is [A B C, entry] in per unit, finite and above 0. B and C are at least A.
    """

    branch: Ints
    end: Ints
    quantity: Ints
    rating: Floats

    def columns(self, count: int) -> dict[str, Any]:
        """The ratings of `Branches` that has so many rows."""
        return self._columns(count, self.rating[0]) | {"max_loading": np.full(count, 100.0)}

    def operating(self, grid: Network, ratings: str) -> OperatingLimits:
        """A branch may carry the percentage of that limit which binds first at 1 pu.

        Its other limits may allow other percentages. Their ratings are then scaled so that each
        gives the branch's percentage exactly at its own emergency value.
        """
        count = len(grid.branches.ratio)
        normal, allowed = self.rating[0], self.rating[_ROW_OF_RATINGS[ratings]]
        percent, max_loading = 100 * (allowed / normal), np.full(count, 100.0)
        order = np.lexsort((normal, allowed))
        branches, first = np.unique(self.branch[order], return_index=True)
        max_loading[branches] = percent[order[first]]
        scale = percent / max_loading[self.branch]
        is_scaled, scaled = np.abs(scale - 1) > _ROUNDING, None
        if is_scaled.any():
            columns = self._columns(count, np.where(is_scaled, normal * scale, normal))
            scaled = replace(grid.branches, **columns)
        return OperatingLimits(max_loading=max_loading, voltage=grid.voltage_limits, scaled=scaled)

    def _columns(self, count: int, rating: Floats) -> dict[str, Any]:
        """A branch is rated by current or by apparent power, whichever it has more limits of."""
        currents, powers = (
            np.bincount(self.branch[self.quantity == quantity], minlength=count)
            for quantity in (CURRENT, APPARENT_POWER)
        )
        by_current = (currents > 0) & (currents >= powers)
        is_main = self.quantity == np.where(by_current[self.branch], CURRENT, APPARENT_POWER)
        main = np.full((2, count), np.inf)
        main[self.end[is_main], self.branch[is_main]] = rating[is_main]
        rest = np.flatnonzero(~is_main)
        rest = rest[np.argsort(self.branch[rest], kind="stable")]
        further = FurtherLimits(
            branch=self.branch[rest],
            end=self.end[rest],
            of_current=self.quantity[rest] == CURRENT,
            of_active_power=self.quantity[rest] == ACTIVE_POWER,
            rating=rating[rest],
        )
        return {
            "rating": main,
            "rated_by_current": by_current,
            "further_limits": further if len(rest) else None,
        }
