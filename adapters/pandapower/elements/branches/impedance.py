"""Impedances: in per unit of their own rating, and with other values in each direction."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns
from ciflow.adapters.pandapower.reading.solution import I_TO, Solution
from ciflow.compiled.arrays import Array, Complexes
from ciflow.grid.admittance import two_ports
from ciflow.grid.network import Network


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

    def zero_sequence(self, draft: Draft, network: Network, f_hz: float) -> Complexes:
        table, scale = self.table, draft.base_mva / self.table.optional("sn_mva")
        r_ft, x_ft, r_tf, x_tf = self.needed(network, "rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu")
        impedance: Array = np.array((r_ft + 1j * x_ft, r_tf + 1j * x_tf)) * scale
        shunts = [
            table.optional(f"g{at}0_pu", 0.0) + 1j * table.optional(f"b{at}0_pu", 0.0)
            for at in "ft"
        ]
        ratio, shift = np.ones(table.size), np.zeros(table.size)
        return two_ports(
            impedance, np.asarray(shunts / scale, complex), ratio, shift, self.used(network)
        )

    def results(self, solution: Solution) -> Results:
        return solution.branch[: I_TO + 1, :, self.span]
