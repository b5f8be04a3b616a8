"""Buses."""

import numpy as np
import pandas as pd

from ciflow.adapters.pandapower.internals import IDLE_POWER
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Floats
from ciflow.grid.network import Network


class Bus(Element):
    name, result_columns = "bus", columns("vm_pu va_degree p_mw q_mvar")

    def read(self, draft: Draft) -> None:
        self.bus, size = draft.nodes.node, self.table.size
        self.limits = np.empty((2, 0))
        self.zone = np.empty(0)
        if draft.whole:
            self.limits = np.array([self.table.optional(f"{end}_vm_pu") for end in ("min", "max")])
            zones = self.table.raw("zone")  # Often names, which no control asks for.
            self.zone = np.full(size, np.nan)
            if zones is not None:
                self.zone = pd.to_numeric(pd.Series(zones, dtype=object), "coerce").to_numpy(float)

    def explain(self, network: Network) -> None:
        """A branch needs its bus's vn_kv also where an open switch parts them."""
        used, rows = self.used(network), network.terminals.branch[:, network.live_branches]
        used[rows[(rows >= 0) & (rows < len(used))]] = True
        self.table.refuse_blanks(used)

    def results(self, solution: Solution) -> Results:
        powers = solution.at_buses()[..., : len(self.bus)]
        table = np.concatenate((self._of_buses(solution.polar), powers))
        if np.count_nonzero(self.on) < len(self.on):
            table[2:, :, ~self.on] = IDLE_POWER
        return table

    def result(self, solution: Solution, column: str) -> Floats:
        """The voltages need no other element's results."""
        voltage = {"vm_pu": solution.vm, "va_degree": solution.va}.get(column)
        return super().result(solution, column) if voltage is None else self._of_buses(voltage)

    def _of_buses(self, voltage: Floats) -> Floats:
        own = voltage.take(self.bus, axis=-1)
        if np.count_nonzero(self.on) < len(self.on):
            own[..., ~self.on] = np.nan
        return own
