"""Ward equivalents: a constant power beside a constant impedance."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Demand, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Floats


class Ward(Demand):
    name, result_columns = "ward", columns("p_mw q_mvar vm_pu")
    recyclable = False

    def read(self, draft: Draft) -> None:
        self.add_demand(draft, self.table.pairs("ps_mw", "qs_mvar"), np.ones(self.table.size))
        self._at_rated = self.table.pairs("pz_mw", "qz_mvar")
        draft.add_shunts(self.bus, self.on, self._at_rated)

    def results(self, solution: Solution) -> Floats:
        table = solution.shunts(self.rows, self.bus, self.on, self._at_rated)
        table[:2] += solution.taken[..., self.span]
        return table
