"""Static generators: a fixed P and Q, within their limits where those are enforced."""

import numpy as np

from ciflow.adapters.pandapower.reading.characteristics import capability_curves
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Demand


class Sgen(Demand):
    name, sign = "sgen", -1

    def read(self, draft: Draft) -> None:
        table, demands, base = self.table, draft.demands, draft.base_mva
        power = self.power_mva()
        self.add_demand(draft, power, table.numbers("scaling", 1.0))
        limits, span = None, self.span
        if draft.options["enforce_p_lims"]:
            limits = table.optional("min_p_mw", -np.inf), table.optional("max_p_mw", np.inf)
        curves = capability_curves(draft.net, table, self.on, span.start, 0.0)
        if limits or curves:
            demands.power.real[span] = demands.limited(span, power.real, limits, curves) / base
        if draft.whole or draft.options["enforce_q_lims"]:
            demands.q_min[span] = table.optional("min_q_mvar", -np.inf) / base
            demands.q_max[span] = table.optional("max_q_mvar", np.inf) / base
