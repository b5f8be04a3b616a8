"""Static var compensators."""

import numpy as np

from ciflow.adapters.pandapower.elements.facts.thyristor import Thyristors
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, columns, read_targets
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.controls import svc


class Svc(Element):
    name = "svc"
    result_columns = columns("thyristor_firing_angle_degree x_ohm q_mvar vm_pu va_degree")

    def read(self, draft: Draft) -> None:
        table = self.table
        self.locate(draft)
        self.thyristors = Thyristors(table, draft.base_ohm(self.bus))
        susceptance = self.thyristors.susceptance
        draft.add_shunts(self.bus, self.on, -1j * susceptance * draft.base_mva)
        self.controlled = self.on & table.flags("controllable", True)
        self.target = read_targets(table, "set_vm_pu", self.controlled)
        for k in np.flatnonzero(self.controlled).tolist():
            draft.devices.append(
                svc.Svc(
                    id=table.ids[k],
                    bus=int(self.bus[k]),
                    vm_pu=float(self.target[k]),
                    susceptance=float(susceptance[k]),
                )
            )

    def results(self, solution: Solution) -> Results:
        used = self.used(solution.states)
        moved = used & self.controlled
        added = solution.states.added_shunt()[:, self.bus].imag
        susceptance = self.thyristors.susceptance + moved * added
        vm, va = solution.polar[..., self.bus]
        degrees = np.degrees(self.thyristors.angles(susceptance, moved))
        q_mvar = np.where(used, -susceptance * vm**2 * solution.base_mva, 0.0)
        solution.take(self.rows, 0.0, q_mvar)
        x_ohm = -self.thyristors.base_ohm / susceptance
        degrees, x_ohm, vm, va = np.where(used, (degrees, x_ohm, vm, va), np.nan)
        return degrees, x_ohm, q_mvar, vm, va
