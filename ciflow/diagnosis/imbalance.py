"""A dispatch that does not match the load, and so leaves too much to the slack."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import sum_at
from ciflow.controls.hvdc import with_links_as_loads
from ciflow.grid.elements import SLACK
from ciflow.grid.network import Network

# No losses explain a gap of this share of the load, or of the generation.
_LARGEST_GAP = 0.2
# Programs write such a figure for "no limit".
_UNLIMITED_MW = 9e5


class Imbalance(NamedTuple):
    text: str
    is_past_limits: bool


def find_imbalance(network: Network) -> Imbalance | None:
    """That of the island which is furthest off, if it has units besides its slack.

    What converters exchange is known only from a solution, so with them there is no finding.
    """
    gens, island, base = network.gens, network.island, network.base_mva
    live, supplied, count = network.live_gens, island >= 0, island.max() + 1
    is_slack = live & (network.equations.kind[gens.bus] == SLACK)
    taken = network.consumption() + network.buses.shunt.real
    load = sum_at(island[supplied], taken[supplied], count) * base
    short = network.buses.shunt.real - with_links_as_loads(network).equations.scheduled.real
    gap = sum_at(island[supplied], short[supplied], count) * base
    can_share = np.bincount(island[gens.bus[live & ~is_slack]], minlength=count) > 0
    is_off = can_share & (np.abs(gap) > _LARGEST_GAP * np.maximum(load, load - gap))
    if not is_off.any() or network.live_converters.any():
        return None
    worst = int(np.argmax(np.abs(gap) * is_off))
    units = is_slack & (island[gens.bus] == worst)
    duty = gap[worst] + gens.power.real[units].sum() * base
    low, high = gens.p_min[units].sum() * base, gens.p_max[units].sum() * base
    limits = (
        "" if min(-low, high) > _UNLIMITED_MW else f", against limits of {low:.5g} to {high:.5g} MW"
    )
    text = (
        f"the dispatch does not match the load: {load[worst] - gap[worst]:.5g} MW of generation "
        f"for {load[worst]:.5g} MW of load. The slack at "
        f"{network.describe_buses(np.unique(gens.bus[units]))} must "
        f"{'give' if duty > 0 else 'take'} {abs(duty):.5g} MW before losses{limits}."
    )
    return Imbalance(text, not low <= duty <= high)
