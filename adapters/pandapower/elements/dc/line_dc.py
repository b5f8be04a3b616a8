"""DC lines: resistances on the rated voltage of their from bus."""

import numpy as np

from ciflow.adapters.pandapower.elements.branches.temperature import Resistances
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results
from ciflow.adapters.pandapower.reading.solution import P_FROM, P_LOSS, P_TO, Solution
from ciflow.errors import warn

_COLUMNS = "p_from_mw p_to_mw pl_mw i_from_ka i_to_ka i_ka vm_from_pu vm_to_pu loading_percent"


class LineDc(Branch):
    name = "line_dc"

    def read(self, draft: Draft) -> None:
        table, branches = self.table, draft.branches
        self.span = span = branches.add(table)
        rows, ends = zip(*(self.find_dc(draft, f"{e}_bus_dc") for e in ("from", "to")), strict=True)
        self.ends, self._kv = np.array(ends), draft.kv[ends[0]]
        branches.rows[:, span], branches.ends[:, span], branches.on[span] = rows, ends, self.on
        self._resistances = Resistances(self, draft, _COLUMNS)
        parallel = table.numbers("parallel", 1.0, positive=True)
        ohm = self._resistances.ohm_per_km * table.numbers("length_km") / parallel
        branches.impedance[:, span] = ohm / draft.base_ohm(ends[0])
        self.mva = self._kv * table.optional("max_i_ka") * table.optional("df", 1.0) * parallel
        branches.rating[:, span] = self.mva
        self.read_max_loading(draft)
        self._resistances.heat(draft, draft.base_mva / self._kv)
        assert draft.dc is not None
        self._is_open = self.on & ~draft.dc.on[self.ends - draft.dc.buses[0]]
        for row in np.flatnonzero(self.on & (table.optional("g_us_per_km", 0.0) != 0))[:1].tolist():
            warn(f"{table.describe(row)}: as in pandapower, its g_us_per_km has no effect")

    def results(self, solution: Solution) -> Results:
        flows = solution.branch[..., self.span]
        at_from, at_to = map(solution.dc_voltage, self.ends)
        # At a bus out of service, that end is open.
        vm_from = np.where(self._is_open[0], at_to, at_from)
        vm_to = np.where(self._is_open[1], at_from, at_to)
        ka = np.where(self.used(solution.states), flows[P_FROM] / (vm_from * self._kv), 0.0)
        loading = np.where(self.mva == 0, np.inf, 100 * np.abs(ka) * self._kv / self.mva)
        powers, currents = flows[[P_FROM, P_TO, P_LOSS]], (ka, 0.0 - ka, np.abs(ka))
        return *powers, *currents, vm_from, vm_to, loading, *self._resistances.results(solution)
