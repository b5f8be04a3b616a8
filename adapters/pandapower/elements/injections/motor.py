"""Motors: loads that are given by their mechanical power."""

import numpy as np

from ciflow.adapters.pandapower.reading.element import Demand
from ciflow.compiled.arrays import Array
from ciflow.grid.checks import refuse
from ciflow.grid.network import Network


class Motor(Demand):
    name = "motor"

    def power_mva(self) -> Array:
        table = self.table
        mechanical = table.numbers("pn_mech_mw") * table.numbers("loading_percent", 100.0)
        p_mw = mechanical / table.numbers("efficiency_percent", 100.0, positive=True)
        self._cos_phi = table.numbers("cos_phi")
        power: Array = p_mw + 1j * np.abs(p_mw) * np.sqrt(1 / self._cos_phi**2 - 1)
        return power

    def explain(self, network: Network) -> None:
        super().explain(network)
        wrong = (self._cos_phi == 0) | (np.abs(self._cos_phi) > 1)
        refuse(self.used(network) & wrong, self.table.describe, "its cos_phi is not within (0, 1]")
