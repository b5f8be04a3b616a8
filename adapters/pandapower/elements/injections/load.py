"""Loads, and how they depend on the voltage."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Demand
from ciflow.compiled.arrays import Complexes
from ciflow.grid.checks import refuse

_SHARES = [f"const_{part}_{power}_percent" for part in "iz" for power in "pq"]


class Load(Demand):
    name = "load"

    def read(self, draft: Draft) -> None:
        super().read(draft)
        if not draft.options["voltage_depend_loads"]:
            return
        shares = [self.table.numbers(column, 0.0) for column in _SHARES]
        if any(map(np.count_nonzero, shares)):
            own = (np.column_stack(shares) / 100).view(complex)
            total = own.sum(axis=1)
            cause = "its const_z and const_i percentages must add up to 100 or less"
            too_much = np.maximum(total.real, total.imag) > 1 + 1e-12
            refuse(self.on & too_much, self.table.describe, cause)
            draft.demands.zip_share = np.zeros((draft.demands.size, 2), complex)
            draft.demands.zip_share[self.span] = own

    def averaged_shares(self, draft: Draft) -> Complexes:
        """pandapower's shares for each bus: the mean over its loads, however large they are.

        Of buses that are fused, the last that Python's set yields counts, as in pandapower.
        """
        nodes, rows = draft.nodes, self.rows[self.on]
        sums = np.zeros((len(nodes.node), 2), complex)
        np.add.at(sums, rows, draft.demands.zip_share[self.span][self.on])
        counts = np.bincount(rows, minlength=len(sums))
        if len(nodes.kept) < len(sums):
            rows = nodes.table.rows_of(np.array(list(set(self.table.references("bus").tolist()))))
            rows = rows[(rows >= 0) & (counts[rows] > 0)]
        shares = np.zeros((len(draft.kv), 2), complex)
        shares[nodes.node[rows]] = sums[rows] / counts[rows, None]
        return shares
