"""External grids: slacks that hold their own angle."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results
from ciflow.adapters.pandapower.reading.solution import (
    Solution,
)
from ciflow.grid.checks import refuse
from ciflow.grid.elements import SLACK


class ExtGrid(Element):
    name, makes, recyclable = "ext_grid", (0, 1, 0), True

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

    def results(self, solution: Solution) -> Results:
        given = solution.unit[:2, self.span]
        solution.give(self.rows, self.span)
        return given.copy() if np.count_nonzero(self.on) else given * np.nan
