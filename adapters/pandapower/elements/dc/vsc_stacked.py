"""Converters with two DC terminals."""

import numpy as np

from ciflow.adapters.pandapower.elements.dc.vsc import DC_MODES, Vsc
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Bools
from ciflow.errors import warn
from ciflow.grid.elements import SLACK
from ciflow.grid.network import Network

_COLUMNS = (
    "p_mw q_mvar p_dc_mw_p p_dc_mw_m vm_internal_pu {} vm_pu va_degree "
    "vm_internal_dc_pu_p vm_internal_dc_pu_m vm_dc_pu_p vm_dc_pu_m"
)
_OPPOSITE = "vm_pu_diff", "vm_pu_diff_p"


class VscStacked(Vsc):
    """A vsc at each terminal, with half the impedances, and each with the whole set-points."""

    name, result_columns = "vsc_stacked", columns(_COLUMNS.format("va_internal_degree"))

    def add_poles(self, draft: Draft) -> None:
        modes = DC_MODES | dict.fromkeys(_OPPOSITE, SLACK)
        is_opposite = self.table.codes("control_mode_dc", dict.fromkeys(_OPPOSITE, 1)) > 0
        for pole, sign in (("plus", 1.0), ("minus", 1.0 - 2 * is_opposite)):
            self.add_pole(draft, f"{self.name}_{pole}", f"bus_dc_{pole}", modes, 0.5, sign)

    def results(self, solution: Solution) -> Results:
        plus, minus = self.pole_results(solution)
        mean = np.where(np.isnan(plus), minus, np.where(np.isnan(minus), plus, (plus + minus) / 2))
        dc_voltages = plus[7], minus[7], plus[8], minus[8]
        return *(plus + minus)[:2], plus[2], minus[2], *mean[3:7], *dc_voltages


class VscBipolar(Element):
    """pandapower has the table, but no model: its power flow passes over these."""

    name, result_columns = "vsc_bipolar", columns(_COLUMNS.format("vm_internal_degree"))

    def read(self, draft: Draft) -> None:
        for row in np.flatnonzero(self.on)[:1].tolist():
            name = self.table.describe(row)
            warn(f"{name}: as in pandapower, a vsc_bipolar has no effect; use a vsc_stacked")

    def used(self, network: Network) -> Bools:
        return np.zeros(self.table.size, bool)

    def results(self, solution: Solution) -> Results:
        return np.full((len(self.result_columns), self.table.size), np.nan)
