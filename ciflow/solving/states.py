"""Solutions of one network side by side: all that a result is made from, for one solve or many."""

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats
from ciflow.formulations.state import State
from ciflow.grid.elements import Branches
from ciflow.grid.network import Network
from ciflow.grid.ratings import fill_dc_loadings, fill_loadings
from ciflow.solving.dispatch import Dispatch, generator_outputs


class States:
    """Arrays are in per unit, and [row, element] unless they say otherwise.

    `network` is the rows' common one: without their values and outages, but under its Q limits if
    `q_limited`.
    """

    network: Network
    q_limited: bool
    voltage: Complexes  # It means nothing where a bus is not `supplied`.
    supplied: Bools
    live_branches: Bools
    live_gens: Bools
    live_converters: Bools
    dispatch: Dispatch
    converted: Floats  # [P, Q or DC power, row, converter], as given to the grid.
    temperature: Floats | None  # Of the branches.

    def __len__(self) -> int:
        return len(self.voltage)

    def flows(self) -> Complexes:
        """Into the branches: [end, row, branch]."""
        raise NotImplementedError

    def fill_loadings(self, table: Branches, out: Floats) -> None:
        """In percent of each branch's worst limit in `table`; NaN without a rating."""
        raise NotImplementedError

    def branches_in_service(self) -> Bools:
        raise NotImplementedError

    def gens_in_service(self) -> Bools:
        """Whether or not they are supplied."""
        raise NotImplementedError

    def two_ports(self, branches: slice) -> Complexes:
        """[row, branch, corner], as the controls have left them."""
        raise NotImplementedError

    def added_shunt(self) -> Complexes:
        """What the controls have added to the buses' admittances to ground."""
        raise NotImplementedError

    def power(self) -> Complexes:
        """What each bus sends into its branches and shunts."""
        raise NotImplementedError

    def demand_power(self) -> Complexes:
        """What each of the demands takes at 1 pu, after its scaling, limits and curves."""
        raise NotImplementedError

    def flows_mva(self) -> Complexes:
        """In the source's order."""
        return self.network.labels.branch.gather(self.flows() * self.network.base_mva)

    def loadings(self, scaled: Branches | None = None) -> Floats:
        """In the source's order. `scaled` has other ratings than the network's."""
        percent = np.empty((len(self), len(self.network.two_ports)))
        self.fill_loadings(scaled or self.network.branches, percent)
        return self.network.labels.branch.gather(percent)

    def angle(self) -> Floats:
        return np.angle(self.voltage)

    def outputs(self) -> Complexes:
        """What the generators give."""
        return generator_outputs(
            self.network, self.dispatch, self.live_gens, self.q_limited, self.voltage
        )


class OneState(States):
    def __init__(self, state: State) -> None:
        network = self.network = state.network
        self._state, self.q_limited, self.voltage = state, state.q_limited, state.voltage[None]
        self.supplied, self.live_branches = network.supplied[None], network.live_branches[None]
        self.live_gens = network.live_gens[None]
        self.live_converters = network.live_converters[None]
        self.converted = _NO_CONVERTERS if state.converted is None else state.converted[:, None]
        self.temperature = None if state.temperature is None else state.temperature[None]
        self.dispatch = Dispatch.blank(network, 1)
        self.dispatch.take(0, state)

    def flows(self) -> Complexes:
        return self._state.flows()[:, None]

    def fill_loadings(self, table: Branches, out: Floats) -> None:
        if (linear := self._state.linear_flows) is None:
            fill_loadings(table, self._state.two_ports, self.voltage, out)
        else:
            fill_dc_loadings(table, linear, out)

    def branches_in_service(self) -> Bools:
        return self.network.branches.in_service[None]

    def gens_in_service(self) -> Bools:
        return self.network.gens.in_service[None]

    def two_ports(self, branches: slice) -> Complexes:
        return self._state.two_ports[None, branches]

    def added_shunt(self) -> Complexes:
        return self._state.added_shunt[None]

    def power(self) -> Complexes:
        return self._state.power[None]

    def demand_power(self) -> Complexes:
        assert self.network.demands is not None
        power, units = self.network.demands.taken()[None], self._state.inverters
        return units.in_demands(power, self.voltage) if units else power

    def angle(self) -> Floats:
        return self._state.angle()[None]

    def outputs(self) -> Complexes:
        output = super().outputs()
        return output if self._state.linear_flows is None else output.real.astype(np.complex128)


_NO_CONVERTERS = np.empty((3, 1, 0))
