"""What the columns of a profile stand for."""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.grid.elements import PQ, Demands
from ciflow.grid.network import Network

# The quantities of a bus that a profile can change, in the order that the lanes keep them.
P, Q, V_SET, CURRENT_P, CURRENT_Q, IMPEDANCE_P, IMPEDANCE_Q = range(7)


def demands_of(network: Network) -> Demands:
    """The source's own elements; for a case, the load of each bus."""
    if network.demands is not None:
        return network.demands
    load, size = network.buses.load, len(network.island)
    no_shares, unlimited = np.empty((0, 2), np.complex128), np.full(size, np.inf)
    columns = load, np.where(network.island >= 0, 1.0, 0.0), no_shares, -unlimited, unlimited
    return Demands(network.labels.bus, np.arange(size), *columns, np.zeros(size, bool))


class Entries(NamedTuple):
    """A row of values adds `weight * row[column]` to a `quantity` of a `bus`."""

    column: Ints
    quantity: Ints
    bus: Ints
    weight: Floats


class Inputs(NamedTuple):
    """The elements whose values stand in a row, in this order. Powers are in MW and Mvar.

    A generator's set-point is that of its whole bus.
    """

    demand_p: Ints
    demand_q: Ints
    gen_p: Ints
    gen_v: Ints

    def split(self, values: Array) -> list[Array]:
        """Views of the four parts, along the last axis."""
        edges = accumulate(map(len, self), initial=0)
        return [values[..., start:stop] for start, stop in pairwise(edges)]

    def allowed(self, network: Network, values: Floats) -> Floats:
        """The values, with each P within the limits that the source enforces."""
        for part, table in ((0, network.demands), (2, network.gens)):
            if table and table.capability:
                values = values.copy()
                p_mw = self.split(values)[part]
                p_mw[:] = table.capability.allowed_p(self[part], p_mw)
        return values

    def network_at(self, network: Network, row: Floats) -> Network:
        """The network as its source would give it with this row's values."""
        demands, gens, stated = network.demands, network.gens, self.split(row)
        changes = self.changes(network, self.allowed(network, row))
        if demands and demands.capability:
            changes["demands"]["capability"] = demands.capability.restated(self.demand_p, stated[0])
        if gens.capability:
            changes["gens"]["capability"] = gens.capability.restated(self.gen_p, stated[2])
        return network.changed(**changes)

    def changes(self, network: Network, row: Floats) -> dict[str, dict[str, Any]]:
        """The columns that these values replace, whatever the limits."""
        demand_p, demand_q, gen_p, gen_v = self.split(row)
        demands, gens, base = demands_of(network), network.gens, network.base_mva
        power = demands.power.copy()
        power.real[self.demand_p], power.imag[self.demand_q] = demand_p / base, demand_q / base
        load, zip_load = demands.at_buses(power, len(network.island))
        output = gens.power.copy()
        output.real[self.gen_p] = gen_p * gens.scaling[self.gen_p] / base
        columns, v_buses = self._set_points(network)
        bus_v = np.full(len(network.island), np.nan)
        bus_v[v_buses] = gen_v[columns]
        v_set = np.where(np.isnan(bus_v[gens.bus]), gens.v_set, bus_v[gens.bus])
        return {
            "buses": {"load": load, "zip_load": zip_load},
            "gens": {"power": output, "v_set": v_set},
            "demands": {"power": power} if network.demands else {},
        }

    def entries(self, network: Network) -> Entries:
        demands, gens, base = demands_of(network), network.gens, network.base_mva
        columns = self.split(np.arange(sum(map(len, self))))
        parts = []
        for k, (rows, part) in enumerate(((self.demand_p, np.real), (self.demand_q, np.imag))):
            buses, weight = demands.bus[rows], demands.factor[rows] / base
            parts.append((columns[k], P + k, buses, -weight))
            if len(demands.zip_share):
                current, impedance = part(demands.zip_share[rows]).T
                parts.append((columns[k], CURRENT_P + k, buses, weight * current))
                parts.append((columns[k], IMPEDANCE_P + k, buses, weight * impedance))
        weight = np.where(network.live_gens, gens.scaling, 0.0)[self.gen_p] / base
        parts.append((columns[2], P, gens.bus[self.gen_p], weight))
        chosen, buses = self._set_points(network)
        parts.append((columns[3][chosen], V_SET, buses, np.ones(len(buses))))
        fields = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        entries = Entries(*map(np.concatenate, fields))
        counts = (entries.weight != 0) & (network.island[entries.bus] >= 0)
        return Entries(*(field[counts] for field in entries))

    def _set_points(self, network: Network) -> tuple[Ints, Ints]:
        """The set-point columns that count, and their buses: for each bus the last one."""
        buses = network.gens.bus[self.gen_v]
        holds = network.live_gens[self.gen_v]
        columns = np.flatnonzero(holds & (network.equations.kind[buses] != PQ))[::-1]
        columns = columns[np.unique(buses[columns], return_index=True)[1]]
        return columns, buses[columns]
