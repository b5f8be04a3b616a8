"""A grid without some of its elements."""

from dataclasses import replace
from typing import Any

import numpy as np

from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.grid.elements import PV, SLACK
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.studies.rows.description import Outage


def without(network: Network, outage: Outage) -> Network:
    """The network with these elements out of service."""
    if not any(outage):
        return network
    gens, buses = _switched_off(network.gens, outage.gens), None
    if gens and not network.matpower_rules:
        table = network.gens
        kind = kinds_left(network.buses.kind, table.bus, gens["in_service"], table.slack_share)
        buses = {"kind": kind}
    return network.changed(
        buses=buses,
        branches=_switched_off(network.branches, outage.branches),
        gens=gens,
        converters=_switched_off(network.converters, outage.converters),
    )


def all_at_bus(network: Network, bus: int) -> Outage:
    branches = network.branches
    joined = np.flatnonzero((branches.from_bus == bus) | (branches.to_bus == bus))
    units = np.flatnonzero(network.gens.bus == bus)
    return Outage(branches=tuple(joined.tolist()), gens=tuple(units.tolist()))


def _switched_off(table: Any, rows: tuple[int, ...]) -> dict[str, Bools] | None:
    if not rows:
        return None
    in_service = table.in_service.copy()
    in_service[list(rows)] = False
    return {"in_service": in_service}


@kernel
def kinds_left(kind: Ints, gen_bus: Ints, gen_on: Bools, slack_share: Floats) -> Ints:
    """Where the slack is a unit, a bus that has lost it is a PV bus."""
    left = np.empty(len(kind), np.int64)
    for bus in range(len(kind)):
        left[bus] = PV if kind[bus] == SLACK else kind[bus]
    for k in range(len(gen_bus)):
        if gen_on[k] and slack_share[k] > 0:
            left[gen_bus[k]] = kind[gen_bus[k]]
    return left


def solve_with_what_is_left(search: StartSearch, options: Options) -> StartAttempt:
    """A control goes on with the units that it has left. One that cannot work is idle."""
    network = search.network
    controls = [control.without_dead_units(network) for control in options.controls]
    devices = tuple(
        each.without_dead_units(network) if isinstance(each, Control) else each
        for each in network.devices
    )
    search = StartSearch(network.with_devices(devices), search.algorithm.name, search.workspace)
    return search.solve(replace(options, controls=controls, after_outage=True))
