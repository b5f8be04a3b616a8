"""Extended Ward equivalents: a Ward, and a voltage without power behind an impedance."""

import numpy as np

from ciflow.adapters.pandapower.elements.injections.ward import Ward
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import InnerSource, columns
from ciflow.adapters.pandapower.reading.solution import P_FROM, Q_FROM, Solution
from ciflow.compiled.arrays import Floats
from ciflow.grid.elements import PV
from ciflow.solving.dispatch import sharing_buses


class Xward(Ward):
    name = "xward"
    branches_each = units_each = demands_each = 1
    result_columns = columns("p_mw q_mvar vm_pu va_internal_degree vm_internal_pu")

    def read(self, draft: Draft) -> None:
        super().read(draft)
        table = self.table
        self.source = InnerSource(self, draft, PV, table.numbers("vm_pu", positive=True))
        # It takes its part of a distributed slack at its own bus, not behind its impedance.
        self.weight = np.where(self.on, table.optional("slack_weight", 0.0), 0.0)
        draft.slack_weights.append((self.bus, self.weight))

    def _slack_shares(self, solution: Solution) -> Floats:
        network, at_bus = solution.network, np.zeros(solution.vm.shape)
        at_bus[:, sharing_buses(network)] = solution.states.dispatch.shared
        total = network.buses.slack_weight[self.bus]
        shares = np.zeros((len(at_bus), self.table.size))
        counts = self.used(solution.states) & (total != 0)
        mw = at_bus[:, self.bus] * self.weight * network.base_mva
        return np.divide(mw, total, shares, where=counts)

    def results(self, solution: Solution) -> Floats:
        behind = solution.branch[: Q_FROM + 1, :, self.source.branches].copy()
        if np.count_nonzero(self.weight):
            behind[P_FROM] -= self._slack_shares(solution)
        solution.take(self.rows, behind[P_FROM], behind[Q_FROM])
        table = super().results(solution)
        table[:2] += behind
        return np.concatenate((table, solution.polar[::-1, :, self.source.buses]))
