"""Extended Ward equivalents: a Ward, and a voltage without power behind an impedance."""

import numpy as np

from ciflow.adapters.pandapower.elements.injections.ward import Ward
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import InnerSource, columns
from ciflow.adapters.pandapower.reading.solution import (
    Q_FROM,
    Solution,
)
from ciflow.compiled.arrays import Floats, sum_at
from ciflow.grid.elements import PV


class Xward(Ward):
    name, makes = "xward", (1, 1, 1)
    result_columns = columns("p_mw q_mvar vm_pu va_internal_degree vm_internal_pu")

    def read(self, draft: Draft) -> None:
        super().read(draft)
        table = self.table
        self.source = InnerSource(self, draft, PV, table.numbers("vm_pu", positive=True))
        # It takes its part of a distributed slack at its own bus, not behind its impedance.
        self.weight = np.where(self.on, table.optional("slack_weight", 0.0), 0.0)
        draft.slack_weights.append((self.bus, self.weight))

    def _slack_shares(self, solution: Solution) -> Floats:
        state, network = solution.state, solution.network
        generation = sum_at(network.gens.bus, state.gen_power.real, len(state.voltage))
        shared = (state.scheduled.real - generation + network.buses.load.real)[self.bus]
        total, shares = network.buses.slack_weight[self.bus], np.zeros(self.table.size)
        counts = self.used(network) & (total != 0)
        return np.divide(shared * self.weight * network.base_mva, total, shares, where=counts)

    def results(self, solution: Solution) -> Floats:
        behind = solution.branch[: Q_FROM + 1, self.source.branches].copy()
        if np.count_nonzero(self.weight):
            behind[0] -= self._slack_shares(solution)
        solution.take(self.rows, *behind)
        table = super().results(solution)
        table[:2] += behind
        return np.concatenate((table, solution.polar[::-1, self.source.buses]))
