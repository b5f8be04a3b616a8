"""What the columns of a profile stand for."""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.controls.q_limits import demand_q_limits, under_q_limits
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
    """A row adds `weight` times its `column`, kept within `low` and `high`, to a bus's quantity."""

    column: Ints
    quantity: Ints
    bus: Ints
    weight: Floats
    low: Floats
    high: Floats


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

    def bounds(self, network: Network, limited: bool) -> Floats:
        """The lowest and the highest value of each column that the source enforces."""
        bounds = np.full((2, sum(map(len, self))), np.inf)
        bounds[0] = -np.inf
        parts, demands = self.split(bounds), network.demands
        for part, table in ((0, demands), (2, network.gens)):
            if table and (capability := table.capability):
                parts[part][:] = capability.p_min[self[part]], capability.p_max[self[part]]
        if limited and demands:
            limits = np.array(demand_q_limits(demands, network.base_mva))
            parts[1][:] = limits[:, self.demand_q] * network.base_mva
        return bounds

    def moves_on_curves(self, network: Network) -> bool:
        """Whether a row changes an element's Q limits, by way of its P."""
        return any(
            np.isin([curve.element for curve in table.capability.curves], self[part]).any()
            for part, table in ((0, network.demands), (2, network.gens))
            if table and table.capability
        )

    def linearised(self, network: Network, limited: bool) -> tuple[Network, Entries]:
        """The network with these powers at 0, and what a row adds. A set-point replaces its bus's.

        Under Q limits (`limited`), this holds unless a row `moves_on_curves`.
        """
        entries, bounds = self._entries(network), self.bounds(network, limited)
        network, empty = under_q_limits(network) if limited else network, np.zeros(len(bounds[0]))
        self.split(empty)[3][:] = 1.0
        changes = self.changes(network, empty) if len(empty) else {"demands": {}}
        if limited and network.demands:  # The entries keep to the limits, and a 0 need not.
            free = np.full(len(network.demands.bus), np.inf)
            changes["demands"] |= {"q_min": -free, "q_max": free, "capability": None}
        network = network.changed(**changes)
        return network, Entries(*entries, *bounds.take(entries[0], axis=1))

    def network_at(self, network: Network, row: Floats) -> Network:
        """The network as its source would give it with this row's values."""
        demands, gens, stated = network.demands, network.gens, self.split(row)
        changes = self.changes(network, np.clip(row, *self.bounds(network, limited=False)))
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

    def _entries(self, network: Network) -> tuple[Ints, Ints, Ints, Floats]:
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
        column, quantity, bus, weight = map(np.concatenate, fields)
        counts = (weight != 0) & (network.island[bus] >= 0)
        return column[counts], quantity[counts], bus[counts], weight[counts]

    def _set_points(self, network: Network) -> tuple[Ints, Ints]:
        """The set-point columns that count, and their buses: for each bus the last one."""
        buses = network.gens.bus[self.gen_v]
        holds = network.live_gens[self.gen_v]
        columns = np.flatnonzero(holds & (network.equations.kind[buses] != PQ))[::-1]
        columns = columns[np.unique(buses[columns], return_index=True)[1]]
        return columns, buses[columns]


NO_INPUTS = Inputs(*np.empty((4, 0), np.int64))
