"""Thyristor-controlled series capacitors."""

import numpy as np

from ciflow.adapters.pandapower.elements.facts.thyristor import Thyristors
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns, read_targets
from ciflow.adapters.pandapower.reading.solution import I_MAX, Q_LOSS, VA_TO, VM_FROM, Solution
from ciflow.controls import tcsc


class Tcsc(Branch):
    name = "tcsc"
    result_columns = columns(
        "thyristor_firing_angle_degree x_ohm p_from_mw q_from_mvar p_to_mw q_to_mvar pl_mw ql_mvar "
        "i_ka vm_from_pu va_from_degree vm_to_pu va_to_degree"
    )

    def read(self, draft: Draft) -> None:
        table = self.table
        self.connect(draft, "from_bus", "to_bus")
        self.thyristors = Thyristors(table, draft.base_ohm(self.ends[0]))
        draft.branches.impedance[:, self.span] = -1j / self.thyristors.susceptance
        self.controlled = self.on & table.flags("controllable", True)
        self.target = read_targets(table, "set_p_to_mw", self.controlled)
        for k in np.flatnonzero(self.controlled).tolist():
            draft.devices.append(
                tcsc.Tcsc(id=table.ids[k], branch=self.span.start + k, p_mw=float(self.target[k]))
            )

    def results(self, solution: Solution) -> Results:
        used, table = self.used(solution.states), solution.branch[..., self.span]
        susceptance = solution.states.two_ports(self.span)[..., 0].imag
        degrees = np.degrees(self.thyristors.angles(susceptance, used & self.controlled))
        x_ohm = np.where(used, -self.thyristors.base_ohm / susceptance, 0.0)
        current = np.where(used, table[I_MAX], 0.0)
        return degrees, x_ohm, *table[: Q_LOSS + 1], current, *table[VM_FROM : VA_TO + 1]
