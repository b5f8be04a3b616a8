"""Shunts: so many equal steps, or a step of a table."""

import numpy as np

from ciflow.adapters.pandapower.reading.characteristics import by_step
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Array
from ciflow.grid.checks import refuse
from ciflow.grid.network import Network


class Shunt(Element):
    name, result_columns = "shunt", columns("p_mw q_mvar vm_pu")

    def read(self, draft: Draft) -> None:
        table = self.table
        self.locate(draft)
        step = table.numbers("step", 1.0)
        p_mw, q_mvar = table.numbers("p_mw", 0.0), table.numbers("q_mvar")
        tabled = self.on & table.flags("step_dependency_table", False)
        if np.count_nonzero(tabled):
            source = "shunt_characteristic_table"
            found = by_step(draft.net, source, table, tabled, step, ("p_mw", "q_mvar"))
            p_mw[tabled], q_mvar[tabled], step[tabled] = *found, 1.0
        rated_kv = table.optional("vn_kv")
        rated_kv = np.where(np.isnan(rated_kv), draft.nodes.kv[self.rows], rated_kv)
        self._taken: Array = (p_mw + 1j * q_mvar) * (
            step * np.square(draft.kv[self.bus] / rated_kv)
        )
        draft.add_shunts(self.bus, self.on, self._taken)

    def explain(self, network: Network) -> None:
        super().explain(network)
        wrong = self.used(network) & ~np.isfinite(self._taken)
        refuse(wrong, self.table.describe, "its power is not finite; check its vn_kv and its table")

    def results(self, solution: Solution) -> Results:
        return solution.shunts(self.rows, self.bus, self.on, self._taken)
