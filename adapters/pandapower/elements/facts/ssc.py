"""Static synchronous compensators."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import (
    Element,
    InnerSource,
    Results,
    columns,
    read_targets,
)
from ciflow.adapters.pandapower.reading.solution import Q_FROM, Solution
from ciflow.controls import ssc
from ciflow.grid.elements import PQ, PV


class Ssc(Element):
    name = "ssc"
    branches_each = units_each = 1
    result_columns = columns("q_mvar vm_internal_pu va_internal_degree vm_pu va_degree")

    def read(self, draft: Draft) -> None:
        table = self.table
        self.locate(draft)
        self.controlled = self.on & table.flags("controllable", True)
        self.target = read_targets(table, "set_vm_pu", self.controlled)
        vm_pu = table.numbers("vm_internal_pu", 1.0, positive=True)
        vm_pu[self.controlled] = 1.0  # An unknown, then.
        self.source = InnerSource(self, draft, np.where(self.controlled, PQ, PV), vm_pu)
        for k in np.flatnonzero(self.controlled).tolist():
            draft.devices.append(
                ssc.Ssc(
                    id=table.ids[k],
                    gen=self.source.units.start + k,
                    bus=int(self.bus[k]),
                    vm_pu=float(self.target[k]),
                )
            )

    def results(self, solution: Solution) -> Results:
        q_mvar = solution.branch[Q_FROM, :, self.source.branches]
        solution.take(self.rows, 0.0, q_mvar)
        voltages = *solution.polar[..., self.source.buses], *solution.polar[..., self.bus]
        return q_mvar, *np.where(self.used(solution.states), voltages, np.nan)
