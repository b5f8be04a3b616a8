"""What the columns of a profile stand for."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Floats, Ints
from ciflow.grid.elements import PQ, Demands
from ciflow.grid.network import Network

# The quantities of a bus that a profile can change, in the order that the lanes keep them.
P, Q, V_SET, CURRENT_P, CURRENT_Q, IMPEDANCE_P, IMPEDANCE_Q = range(7)


def demands_of(network: Network) -> Demands:
    """The source's own elements; for a case, the load of each bus."""
    if network.demands is not None:
        return network.demands
    load, size = network.buses.load, len(network.island)
    no_shares, unlimited = np.zeros((size, 2), np.complex128), np.full(size, np.inf)
    factor = np.where(network.island >= 0, 1.0, 0.0)
    return Demands(network.labels.bus, load, factor, no_shares, -unlimited, unlimited)


class Entries(NamedTuple):
    """A row of values adds `weight * row[column]` to a `quantity` of a `bus`."""

    column: Ints
    quantity: Ints
    bus: Ints
    weight: Floats


class Inputs(NamedTuple):
    """The elements whose values stand in a row, in this order. Powers are in MW and Mvar.

    A generator's set-point is that of its whole bus. A generator of -1 is out of service.
    """

    demand_p: Ints
    demand_q: Ints
    gen_p: Ints
    gen_v: Ints

    def split(self, row: Floats) -> list[Floats]:
        return np.split(row, np.cumsum([len(part) for part in self[:-1]]))

    def network_at(self, network: Network, row: Floats) -> Network:
        demand_p, demand_q, gen_p, gen_v = self.split(row)
        demands, gens, base = demands_of(network), network.gens, network.base_mva
        power = demands.power.copy()
        power.real[self.demand_p], power.imag[self.demand_q] = demand_p / base, demand_q / base
        load, zip_load = demands.at_buses(power - demands.power, len(network.island))
        buses = {"load": network.buses.load + load}
        buses["zip_load"] = network.buses.zip_load + zip_load[: len(network.buses.zip_load)]
        output, units = gens.power.copy(), self.gen_p[self.gen_p >= 0]
        output.real[units] = gen_p[self.gen_p >= 0] * gens.scaling[units] / base
        columns, v_buses = self._set_points(network)
        bus_v = np.full(len(network.island), np.nan)
        bus_v[v_buses] = gen_v[columns]
        v_set = np.where(np.isnan(bus_v[gens.bus]), gens.v_set, bus_v[gens.bus])
        own = {"power": power} if network.demands else None
        return network.changed(buses, gens={"power": output, "v_set": v_set}, demands=own)

    def entries(self, network: Network) -> Entries:
        demands, gens, base = demands_of(network), network.gens, network.base_mva
        columns = self.split(np.arange(sum(map(len, self))))  # type: ignore[arg-type]
        parts = []
        for k, (rows, part) in enumerate(((self.demand_p, np.real), (self.demand_q, np.imag))):
            buses, weight = demands.rows.position[rows], demands.factor[rows] / base
            parts.append((columns[k], P + k, buses, -weight))
            if len(network.buses.zip_load):
                current, impedance = part(demands.zip_share[rows]).T
                parts.append((columns[k], CURRENT_P + k, buses, weight * current))
                parts.append((columns[k], IMPEDANCE_P + k, buses, weight * impedance))
        units = self.gen_p[self.gen_p >= 0]
        weight = gens.scaling[units] * network.live_gens[units] / base
        parts.append((columns[2][self.gen_p >= 0], P, gens.bus[units], weight))
        chosen, buses = self._set_points(network)
        parts.append((columns[3][chosen], V_SET, buses, np.ones(len(buses))))
        fields = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        entries = Entries(*map(np.concatenate, fields))
        return Entries(*(field[entries.weight != 0] for field in entries))

    def _set_points(self, network: Network) -> tuple[Ints, Ints]:
        """The set-point columns that count, and their buses: for each bus the last one."""
        buses = network.gens.bus[self.gen_v]
        holds = (self.gen_v >= 0) & network.live_gens[self.gen_v]
        columns = np.flatnonzero(holds & (network.equations.kind[buses] != PQ))[::-1]
        columns = columns[np.unique(buses[columns], return_index=True)[1]]
        return columns, buses[columns]
