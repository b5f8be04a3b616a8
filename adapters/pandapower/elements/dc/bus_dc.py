"""DC buses."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.grid.dc_grid import DcBuses


class BusDc(Element):
    """As in pandapower, its power is that of its converters and loads, and not of its sources."""

    name, result_columns = "bus_dc", columns("vm_pu p_mw")

    def read(self, draft: Draft) -> None:
        assert draft.dc is not None
        self.bus, self._first_row = draft.dc.buses, draft.dc.first_row
        limits = [self.table.optional(f"{end}_vm_pu") for end in ("min", "max")]
        self.buses = DcBuses(self.table.elements(self.bus), np.array(limits))

    def results(self, solution: Solution) -> Results:
        return solution.dc_voltage(self.bus), solution.at_buses()[0, :, self._first_row :]
