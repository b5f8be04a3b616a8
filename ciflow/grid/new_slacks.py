"""A slack for each part of a grid that has lost its own."""

import numpy as np

from ciflow.compiled.arrays import Bools, Ints
from ciflow.grid.elements import ISOLATED, PV, SLACK
from ciflow.grid.network import Network
from ciflow.grid.topology import roots_of


def candidates(network: Network) -> Ints:
    """The live units that hold a voltage, the largest first: by their P limit, else by their P."""
    gens = network.gens
    units = np.concatenate([t.position for t in network.labels.gen.tables if t.kind == "gen"])
    units = units[
        network.live_gens[units] & np.isin(network.buses.kind[gens.bus[units]], (PV, SLACK))
    ]
    size = np.where(np.isfinite(gens.p_max), gens.p_max, gens.power.real)[units]
    if (is_unfit := network.origin.unfit_slacks()) is not None:
        size = np.where(is_unfit[units], -np.inf, size)
    return np.asarray(units[np.argsort(-size, kind="stable")], np.int64)


def with_new_slacks(network: Network, units: Ints, new_slack: bool | str = True) -> Network:
    """Each de-energised island takes the first of these units that is in service there.

    If `new_slack` is "auto", only the main part does, which has most of the buses.
    """
    gens, branches, kind = network.gens, network.branches, network.buses.kind.copy()
    is_usable: Bools = kind != ISOLATED
    units = units[gens.in_service[units] & ~network.live_gens[units] & is_usable[gens.bus[units]]]
    if not len(units):
        return network
    closed = branches.in_service & is_usable[branches.from_bus] & is_usable[branches.to_bus]
    root = roots_of(len(kind), branches.from_bus, branches.to_bus, closed)
    if new_slack == "auto":
        units = units[network.origin.main_parts(network, root)[gens.bus[units]]]
        if not len(units):
            return network
    island = root[gens.bus[units]]
    chosen, share = units[np.sort(np.unique(island, return_index=True)[1])], gens.slack_share.copy()
    kind[gens.bus[chosen]], share[chosen] = SLACK, 1.0
    changed = network.changed(buses={"kind": kind}, gens={"slack_share": share})
    return changed.with_new_slacks(tuple(chosen.tolist()))
