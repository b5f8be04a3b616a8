"""Two-winding transformers, with up to two tap changers."""

import numpy as np

from ciflow.adapters.pandapower.elements.branches.tap import Tap, apply_tap
from ciflow.adapters.pandapower.elements.branches.vector_group import zero_sequence_ports
from ciflow.adapters.pandapower.elements.branches.winding import (
    Windings,
    add_windings,
    no_taps,
    refuse_excess_resistance,
)
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns
from ciflow.adapters.pandapower.reading.solution import I_MAX, LOADING, Solution
from ciflow.compiled.arrays import Complexes
from ciflow.grid.checks import refuse
from ciflow.grid.network import Network

_VK = "vk_percent", "vkr_percent"
_COLUMNS = np.delete(np.arange(LOADING + 1), I_MAX)


class Trafo(Branch):
    name, sides = "trafo", ("hv", "lv")
    result_columns = columns(
        "p_hv_mw q_hv_mvar p_lv_mw q_lv_mvar pl_mw ql_mvar i_hv_ka i_lv_ka "
        "vm_hv_pu va_hv_degree vm_lv_pu va_lv_degree loading_percent"
    )

    def read(self, draft: Draft) -> None:
        table = self.table
        self.connect(draft, "hv_bus", "lv_bus")
        prefixes = ("tap", "tap2") if "tap2_pos" in table else ("tap",)
        taps, turned = [Tap(table, self.on, draft.net, p, 2) for p in prefixes], no_taps(table.size)
        for tap in taps:
            apply_tap(tap.side, tap.ratio, tap.angle, self.on[:0], turned)
        self.tap = taps[0]
        self._vk, self._vkr = taps[0].short_circuit_voltages(draft.net, _VK)
        has_angles = draft.options["calculate_voltage_angles"]
        windings = Windings(
            sn_mva=table.numbers("sn_mva", positive=True),
            hv_kv=table.numbers("vn_hv_kv", positive=True),
            lv_kv=table.numbers("vn_lv_kv", positive=True),
            shift_degree=table.numbers("shift_degree", 0.0) if has_angles else np.zeros(table.size),
            vk_percent=self._vk,
            vkr_percent=self._vkr,
            pfe_kw=table.numbers("pfe_kw"),
            i0_percent=table.numbers("i0_percent"),
            parallel=table.numbers("parallel", 1.0, positive=True),
            derating=table.optional("df", 1.0),
            r_share=table.optional("leakage_resistance_ratio_hv", 0.5),
            x_share=table.optional("leakage_reactance_ratio_hv", 0.5),
        )
        add_windings(draft, self.span, windings, turned)
        self._windings, self._turned = windings, turned
        self.mva = windings.sn_mva * windings.derating * windings.parallel
        refuse(self.on & (windings.derating <= 0), table.describe, "its df is not above 0")
        self.read_max_loading(draft)
        if draft.whole:
            branch = np.arange(self.span.start, self.span.stop)
            for tap in taps[::-1]:  # A control moves the first, if that one can do it.
                tap.offer(draft, branch, tap.side, self.on)

    def tapped_branches(self, row: int) -> list[int]:
        return [self.span.start + row]

    def explain(self, network: Network) -> None:
        super().explain(network)
        refuse_excess_resistance(self.table, self.used(network), self._vk, self._vkr, "")

    def zero_sequence(self, draft: Draft, network: Network, f_hz: float) -> Complexes:
        span, windings, base_ohm = self.span, self._windings, draft.base_ohm(self.ends)
        lv_ohm = np.square(windings.lv_kv * self._turned[1]) / (windings.sn_mva * windings.parallel)
        turn = network.branches.ratio[span] * np.exp(1j * network.branches.shift[span])
        return zero_sequence_ports(
            self.table, self.used(network), lv_ohm / base_ohm[1], turn, base_ohm
        )

    def results(self, solution: Solution) -> Results:
        return solution.branch[_COLUMNS, :, self.span]
