"""External grids: slacks that hold their own angle."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, needed_in_three_phases
from ciflow.adapters.pandapower.reading.solution import UNIT_Q, Solution
from ciflow.compiled.arrays import Complexes
from ciflow.grid.checks import refuse
from ciflow.grid.elements import SLACK
from ciflow.grid.network import Network

_SHORT_CIRCUIT = "s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"
_VOLTAGE_FACTOR = 1.1  # The c of IEC 60909.


class ExtGrid(Element):
    name, recyclable = "ext_grid", True
    units_each = 1

    def read(self, draft: Draft) -> None:
        table, units = self.table, draft.units
        self.locate(draft)
        self.span = span = units.add(table)
        units.place(span, self.rows, self.bus, self.on, SLACK)
        units.v_set[span] = table.numbers("vm_pu", positive=True)
        units.slack_weight[span] = table.optional("slack_weight", 0.0)
        for limit, column, none in ((units.p_min, "min", -np.inf), (units.p_max, "max", np.inf)):
            if f"{column}_p_mw" in table:  # Only a diagnosis looks at these.
                limit[span] = table.optional(f"{column}_p_mw", none) / draft.base_mva
        # It has no Q limits, and without a range takes no part of the Q that gens beside it share.
        units.q_min[span] = units.q_max[span] = 0.0
        if draft.options["calculate_voltage_angles"]:
            units.angle[span] = angle = np.radians(table.numbers("va_degree", 0.0))
            refuse(self.on & np.isnan(angle), table.describe, "its va_degree is NaN")

    def unbalanced_admittances(self, network: Network) -> Complexes:
        """A row for the zero sequence and one for the negative, from its short-circuit power."""
        used = self.used(network)
        mva, rx, x0x, r0x0 = needed_in_three_phases(self.table, used, _SHORT_CIRCUIT)
        for name, values in ((_SHORT_CIRCUIT[0], mva), (_SHORT_CIRCUIT[2], x0x)):
            refuse(used & (values <= 0), self.table.describe, f"its {name} is not above 0")
        x = _VOLTAGE_FACTOR * network.base_mva / (mva * np.hypot(rx, 1))
        return np.where(used, 1 / np.array((x * x0x * (r0x0 + 1j), x * (rx + 1j))), 0)

    def results(self, solution: Solution) -> Results:
        """As in pandapower, they are NaN where no ext_grid is in service."""
        given = solution.unit[: UNIT_Q + 1, :, self.span]
        solution.give(self.rows, self.span)
        in_service = solution.states.gens_in_service()[:, self.span]
        if np.count_nonzero(in_service) == in_service.size:
            return given
        return np.where(in_service.any(axis=1, keepdims=True), given, np.nan)
