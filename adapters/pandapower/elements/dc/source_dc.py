"""Ideal voltage sources: the slacks of a DC grid."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, columns
from ciflow.adapters.pandapower.reading.solution import UNIT_P, Solution
from ciflow.grid.checks import refuse
from ciflow.grid.elements import SLACK


class SourceDc(Element):
    name, recyclable = "source_dc", True
    units_each = 1
    result_columns = columns("p_dc_mw")

    def read(self, draft: Draft) -> None:
        table, units = self.table, draft.units
        self.rows, self.bus = self.find_dc(draft)
        self.span = span = units.add(table)
        units.place(span, self.rows, self.bus, self.on, SLACK)
        vm_pu = table.numbers("vm_pu")
        refuse(self.on & (vm_pu == 0), table.describe, "its vm_pu is 0, where no power can flow")
        units.v_set[span], units.angle[span] = np.abs(vm_pu), np.pi * (vm_pu < 0)
        units.q_min[span] = units.q_max[span] = 0.0

    def results(self, solution: Solution) -> Results:
        return solution.unit[: UNIT_P + 1, :, self.span]
