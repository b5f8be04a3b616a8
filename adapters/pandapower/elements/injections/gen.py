"""Generators that hold their bus's voltage, or are a slack."""

import numpy as np

from ciflow.adapters.pandapower.reading.characteristics import capability_curves
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.grid.elements import PV


class Gen(Element):
    name, recyclable = "gen", True
    units_each = 1
    result_columns = columns("p_mw q_mvar va_degree vm_pu")

    def read(self, draft: Draft) -> None:
        table, units, base = self.table, draft.units, draft.base_mva
        self.locate(draft)
        self.span = span = units.add(table)
        is_slack = table.flags("slack", False)
        units.place(span, self.rows, self.bus, self.on, PV + is_slack)
        units.v_set[span] = table.numbers("vm_pu", positive=True)
        units.slack_weight[span] = table.optional("slack_weight", 0.0)
        units.scaling[span] = scaling = table.numbers("scaling", 1.0)
        p_mw = table.numbers("p_mw")
        p_mw[is_slack & np.isnan(p_mw)] = 0.0
        limits = table.optional("min_p_mw", -np.inf), table.optional("max_p_mw", np.inf)
        units.p_min[span], units.p_max[span] = limits[0] / base, limits[1] / base
        curves = capability_curves(draft.net, table, self.on, span.start, draft.options["delta"])
        p_mw = units.limited(
            span, p_mw, limits if draft.options["enforce_p_lims"] else None, curves
        )
        units.unscaled_p[span] = p_mw / base
        units.power[span] = p_mw * scaling / base
        units.set_q_limits(span, table.optional("min_q_mvar"), table.optional("max_q_mvar"), draft)
        self.sn_mva = table.optional("sn_mva")

    def results(self, solution: Solution) -> Results:
        solution.give(self.rows, self.span)
        return solution.unit[..., self.span]
