"""Converters with two DC terminals."""

import numpy as np

from ciflow.adapters.pandapower.elements.dc.vsc import DC_MODES, Vsc
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, Supplying, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Bools, Floats
from ciflow.errors import warn
from ciflow.grid.elements import SLACK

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
        return (
            plus.p_mw + minus.p_mw,
            plus.q_mvar + minus.q_mvar,
            plus.p_dc_mw,
            minus.p_dc_mw,
            _mean(plus.vm_internal_pu, minus.vm_internal_pu),
            _mean(plus.va_internal_degree, minus.va_internal_degree),
            _mean(plus.vm_pu, minus.vm_pu),
            _mean(plus.va_degree, minus.va_degree),
            plus.vm_internal_dc_pu,
            minus.vm_internal_dc_pu,
            plus.vm_dc_pu,
            minus.vm_dc_pu,
        )


class VscBipolar(Element):
    """pandapower has the table, but no model: its power flow passes over these."""

    name, result_columns = "vsc_bipolar", columns(_COLUMNS.format("vm_internal_degree"))

    def read(self, draft: Draft) -> None:
        for row in np.flatnonzero(self.on)[:1].tolist():
            name = self.table.describe(row)
            warn(f"{name}: as in pandapower, a vsc_bipolar has no effect; use a vsc_stacked")

    def used(self, network: Supplying) -> Bools:
        return np.zeros(self.table.size, bool)

    def results(self, solution: Solution) -> Results:
        return np.full((len(self.result_columns), len(solution.states), self.table.size), np.nan)


def _mean(plus: Floats, minus: Floats) -> Floats:
    """Of the poles that work."""
    return np.where(np.isnan(plus), minus, np.where(np.isnan(minus), plus, (plus + minus) / 2))
