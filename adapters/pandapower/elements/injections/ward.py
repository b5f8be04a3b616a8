"""Ward equivalents: a constant power beside a constant impedance."""

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Demand, Results, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Complexes


class Ward(Demand):
    name, result_columns = "ward", columns("p_mw q_mvar vm_pu")

    def read(self, draft: Draft) -> None:
        self.add_demand(draft, self.table.pairs("ps_mw", "qs_mvar"), 1.0)
        self._at_rated = self.table.pairs("pz_mw", "qz_mvar")
        draft.add_shunts(self.bus, self.on, self._at_rated)

    def further_power(self, solution: Solution) -> Complexes:
        """What it takes beyond its constant power."""
        return solution.shunt_power(self.bus, self.used(solution.network), self._at_rated)

    def results(self, solution: Solution) -> Results:
        further, (p_mw, q_mvar) = self.further_power(solution), solution.taken[:, self.span]
        solution.take(self.rows, further.real, further.imag)
        return p_mw + further.real, q_mvar + further.imag, solution.magnitudes(self.bus)
