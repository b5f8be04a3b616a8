"""The net's converters as one table, and the checks of its DC grids as wholes."""

from dataclasses import fields

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.compiled.arrays import Ints
from ciflow.errors import CaseError
from ciflow.grid.dc_grid import DC, Converters
from ciflow.grid.elements import ISOLATED, SLACK
from ciflow.grid.labels import Rows, listing
from ciflow.grid.network import Network
from ciflow.grid.topology import roots_of


def joined_converters(draft: Draft) -> Converters | None:
    parts = draft.converters
    if len(parts) < 2:
        return parts[0] if parts else None
    names = [field.name for field in fields(Converters) if field.name != "rows"]
    columns = {n: np.concatenate([getattr(part, n) for part in parts], axis=-1) for n in names}
    return Converters(rows=Rows(sum((part.rows.tables for part in parts), ()), "vsc"), **columns)


def check_dc_grids(draft: Draft, network: Network) -> None:
    assert draft.dc is not None
    for element in draft.elements.values():
        if element.name.startswith("vsc"):  # Their values are not in the network's own screen.
            element.explain(network)
    network.refuse_opposed_converters()
    if (network.island[draft.dc.buses[draft.dc.on]] < 0).any():
        _refuse_without_source(draft, network, draft.dc.buses)


def _refuse_without_source(draft: Draft, network: Network, buses: Ints) -> None:
    """A grid in use that nothing could supply, even with all in service, is a mistake.

    One whose source is out of service or cut off is only unsupplied, as is a stray bus.
    """
    table, branches = network.converters, network.branches
    is_dc = branches.from_bus >= buses[0]
    grid = roots_of(len(network.island), branches.from_bus, branches.to_bus, is_dc)
    sources, users = [network.gens.bus[network.gens.bus >= buses[0]]], [buses[:0]]
    if table:
        sources.append(table.bus[DC, table.role[DC] == SLACK])
        users.append(table.bus[DC, table.in_service])
    if loads := draft.elements.get("load_dc"):
        users.append(loads.bus[loads.on])
    source, user = np.concatenate(sources), np.concatenate(users)
    user = user[network.buses.kind[user] != ISOLATED]
    is_grid = np.bincount(grid[np.concatenate((buses, user))], minlength=len(grid)) > 2
    for root in np.setdiff1d(grid[user], grid[source]).tolist():
        members = np.flatnonzero(table.in_service & (grid[table.bus[DC]] == root) if table else 0)
        if is_grid[root] or (len(members) and not len(source)):
            names = [table.describe(int(k)) for k in members] if table else []
            served = f", with {listing(names, len(names))}," if names else ""
            raise CaseError(
                f"the DC grid of {network.describe_buses(buses[grid[buses] == root])}{served} has "
                'no voltage source: it needs a source_dc, or a vsc with control_mode_dc="vm_pu" '
                "that is no slack on its AC side"
            )
