"""Asymmetric loads and static generators: in a balanced flow, the sum of their phases."""

import numpy as np

from ciflow.adapters.pandapower.reading.element import Demand
from ciflow.compiled.arrays import Array


class AsymmetricLoad(Demand):
    name = "asymmetric_load"

    def power_mva(self) -> Array:
        return np.asarray(self.phase_mva().sum(axis=1))

    def phase_mva(self) -> Array:
        return np.column_stack([self.table.pairs(f"p_{x}_mw", f"q_{x}_mvar") for x in "abc"])


class AsymmetricSgen(AsymmetricLoad):
    name, sign = "asymmetric_sgen", -1
