"""Asymmetric loads and static generators: in a balanced flow, the sum of their phases."""

import numpy as np

from ciflow.adapters.pandapower.reading.element import Demand
from ciflow.compiled.arrays import Array


class AsymmetricLoad(Demand):
    name = "asymmetric_load"

    def power_mva(self) -> Array:
        phases = [self.table.pairs(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"]
        return np.asarray(sum(phases))


class AsymmetricSgen(AsymmetricLoad):
    name, sign = "asymmetric_sgen", -1
