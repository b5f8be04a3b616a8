"""Two-winding transformers, with up to two tap changers."""

import numpy as np

from ciflow.adapters.pandapower.elements.branches.tap import Tap, apply_tap
from ciflow.adapters.pandapower.elements.branches.winding import (
    Windings,
    add_windings,
    rate,
    refuse_excess_resistance,
)
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns
from ciflow.adapters.pandapower.reading.solution import (
    I_MAX,
    LOADING,
    Solution,
)
from ciflow.grid.checks import refuse
from ciflow.grid.network import Network

_ROWS = np.delete(np.arange(LOADING + 1), I_MAX)


class Trafo(Branch):
    name, sides = "trafo", ("hv", "lv")
    result_columns = columns(
        "p_hv_mw q_hv_mvar p_lv_mw q_lv_mvar pl_mw ql_mvar i_hv_ka i_lv_ka "
        "vm_hv_pu va_hv_degree vm_lv_pu va_lv_degree loading_percent"
    )

    def read(self, draft: Draft) -> None:
        table = self.table
        self.connect(draft, "hv_bus", "lv_bus")
        rated_kv = np.array([table.numbers(c, positive=True) for c in ("vn_hv_kv", "vn_lv_kv")])
        tapped_kv, shift = rated_kv.copy(), np.zeros(table.size)
        if draft.options["calculate_voltage_angles"]:
            shift = np.radians(table.numbers("shift_degree", 0.0))
        prefixes = ("tap", "tap2") if table.raw("tap2_pos") is not None else ("tap",)
        taps = [Tap(table, self.on, draft.net, prefix, 2) for prefix in prefixes]
        for tap in taps:
            apply_tap(tap.side, tap.ratio, tap.angle, tapped_kv, shift)
        self._vk, self._vkr = taps[0].short_circuit_voltages(
            draft.net, ("vk_percent", "vkr_percent")
        )
        sn_mva = table.numbers("sn_mva", positive=True)
        parallel = table.numbers("parallel", 1.0, positive=True)
        core = table.numbers("pfe_kw"), table.numbers("i0_percent")
        shares = (table.optional(f"leakage_{x}_ratio_hv", 0.5) for x in ("resistance", "reactance"))
        values = sn_mva, *tapped_kv, shift, self._vk, self._vkr, *core, parallel, *shares
        add_windings(draft, self.span, Windings(*values))
        derating = table.optional("df", 1.0)
        refuse(self.on & (derating <= 0), table.describe, "its df is not above 0")
        self.mva = sn_mva * derating * parallel
        draft.branches.rating[:, self.span] = rate(draft, self.span, self.mva, rated_kv)
        self.read_max_loading(draft)
        if draft.whole:
            branch = np.arange(self.span.start, self.span.stop)
            for tap in taps[::-1]:  # A control moves the first, if that one can do it.
                tap.offer(draft, branch, tap.side, self.on)

    def explain(self, network: Network) -> None:
        super().explain(network)
        refuse_excess_resistance(self.table, self.used(network), self._vk, self._vkr, "")

    def results(self, solution: Solution) -> Results:
        return solution.branch[_ROWS, self.span]
