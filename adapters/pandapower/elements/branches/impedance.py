"""Impedances: in per unit of their own rating, and with other values in each direction."""

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns
from ciflow.adapters.pandapower.reading.solution import (
    I_TO,
    Solution,
)


class Impedance(Branch):
    name = "impedance"
    result_columns = columns(
        "p_from_mw q_from_mvar p_to_mw q_to_mvar pl_mw ql_mvar i_from_ka i_to_ka"
    )

    def read(self, draft: Draft) -> None:
        table, branches = self.table, draft.branches
        self.connect(draft, "from_bus", "to_bus")
        self.mva = table.numbers("sn_mva", positive=True)
        scale = draft.base_mva / self.mva
        for end, (way, at) in enumerate((("ft", "f"), ("tf", "t"))):
            branches.impedance[end, self.span] = table.impedance(f"r{way}_pu", f"x{way}_pu") * scale
            branches.charging[end, self.span] = table.pairs(f"g{at}_pu", f"b{at}_pu", 0.0) / scale

    def results(self, solution: Solution) -> Results:
        return solution.branch[: I_TO + 1, self.span].copy()
