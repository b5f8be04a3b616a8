"""DC lines: a generator at each end, which together lose what the line does."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, Supplying, columns
from ciflow.adapters.pandapower.reading.solution import UNIT_P, UNIT_Q, UNIT_VA, UNIT_VM, Solution
from ciflow.compiled.arrays import Bools
from ciflow.grid.elements import PV


class Dcline(Element):
    """As in pandapower, a line's power is no part of res_bus."""

    name, recyclable = "dcline", True
    units_each = 2
    result_columns = columns(
        "p_from_mw q_from_mvar p_to_mw q_to_mvar pl_mw "
        "vm_from_pu va_from_degree vm_to_pu va_to_degree"
    )

    def read(self, draft: Draft) -> None:
        table, units, base = self.table, draft.units, draft.base_mva
        p_mw, most = table.numbers("p_mw"), table.optional("max_p_mw", np.inf)
        sent, losses = np.abs(p_mw), table.numbers("loss_mw", 0.0)
        received = sent * (1 - table.numbers("loss_percent", 0.0) / 100) - losses
        self.spans = []
        for end, sends in (("from", p_mw > 0), ("to", ~(p_mw > 0))):
            self.locate(draft, f"{end}_bus")
            self.spans.append(span := units.add(table, f"dcline_{end}"))
            units.place(span, self.rows, self.bus, self.on, PV)
            units.v_set[span] = table.numbers(f"vm_{end}_pu", positive=True)
            limits = np.where(sends, -most, 0.0), np.where(sends, 0.0, most)
            units.p_min[span], units.p_max[span] = limits[0] / base, limits[1] / base
            enforced = limits if draft.options["enforce_p_lims"] else None
            given = units.limited(span, np.where(sends, -sent, received), enforced, [])
            units.power[span] = units.unscaled_p[span] = given / base
            low, high = (table.optional(f"{side}_q_{end}_mvar") for side in ("min", "max"))
            units.set_q_limits(span, low, high, draft)

    def used(self, network: Supplying) -> Bools:
        used: Bools = network.live_gens[..., self.spans[0]] | network.live_gens[..., self.spans[1]]
        return used

    def results(self, solution: Solution) -> Results:
        first, second = (solution.unit[..., span] for span in self.spans)
        p_from, p_to = 0.0 - first[UNIT_P], 0.0 - second[UNIT_P]
        powers = p_from, 0.0 - first[UNIT_Q], p_to, 0.0 - second[UNIT_Q], p_from + p_to
        return *powers, first[UNIT_VM], first[UNIT_VA], second[UNIT_VM], second[UNIT_VA]
