"""Loads of constant power in a DC grid."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Demand, Results, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Array


class LoadDc(Demand):
    name, result_columns = "load_dc", columns("p_dc_mw")

    def locate(self, draft: Draft, column: str = "bus_dc") -> None:
        self.rows, self.bus = self.find_dc(draft)

    def power_mva(self) -> Array:
        return self.table.numbers("p_dc_mw").astype(np.complex128)

    def results(self, solution: Solution) -> Results:
        return solution.taken[:1, :, self.span]
