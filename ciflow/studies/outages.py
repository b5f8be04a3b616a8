"""A grid without some of its elements."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.grid.elements import PV, SLACK
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch


class Outage(NamedTuple):
    branches: tuple[int, ...] = ()
    gens: tuple[int, ...] = ()
    converters: tuple[int, ...] = ()


def without(network: Network, outage: Outage) -> Network:
    """The network with these elements out of service."""
    changes = {}
    for table, rows in outage._asdict().items():
        if rows:
            in_service = getattr(network, table).in_service.copy()
            in_service[list(rows)] = False
            changes[table] = {"in_service": in_service}
    if outage.gens and not network.matpower_rules:
        units = network.gens.bus, changes["gens"]["in_service"], network.gens.slack_share
        changes["buses"] = {"kind": kinds_left(network.buses.kind, *units)}
    return network.changed(**changes)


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
    controls, devices = (
        tuple(
            each.without_dead_units(network) if isinstance(each, Control) else each for each in part
        )
        for part in (options.controls, network.devices)
    )
    search = StartSearch(network.with_devices(devices), search.algorithm.name, search.workspace)
    return search.solve(replace(options, controls=controls, after_outage=True))  # type: ignore[arg-type]
