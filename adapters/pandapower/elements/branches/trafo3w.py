"""Three-winding transformers: three pairs of windings that meet at a star point."""

import numpy as np

from ciflow.adapters.pandapower.elements.branches.tap import Tap, apply_tap
from ciflow.adapters.pandapower.elements.branches.winding import (
    Windings,
    add_windings,
    no_load_mva,
    no_taps,
    refuse_excess_resistance,
)
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns
from ciflow.adapters.pandapower.reading.solution import (
    I_FROM,
    LOADING,
    P_FROM,
    VA_TO,
    VM_FROM,
    VM_TO,
    Solution,
)
from ciflow.compiled.arrays import Array, Bools, Floats, Ints, filled
from ciflow.compiled.jit import kernel
from ciflow.errors import warn
from ciflow.grid.network import Network

Three = tuple[Array, ...]
_SIDES = ("hv", "mv", "lv")
_CORE_AT = {"hv": 0, "mv": 1, "lv": 2}
_VK = [f"{part}_{side}_percent" for part in ("vk", "vkr") for side in _SIDES]


class Trafo3w(Branch):
    """The branches are all hv windings, which end at the star point, then all mv, then all lv."""

    name, sides, makes = "trafo3w", _SIDES, (3, 0, 0)
    result_columns = columns(
        "p_hv_mw q_hv_mvar p_mv_mw q_mv_mvar p_lv_mw q_lv_mvar pl_mw ql_mvar i_hv_ka i_mv_ka "
        "i_lv_ka vm_hv_pu va_hv_degree vm_mv_pu va_mv_degree vm_lv_pu va_lv_degree "
        "va_internal_degree vm_internal_pu loading_percent"
    )

    def read(self, draft: Draft) -> None:
        table, branches, nodes = self.table, draft.branches, draft.nodes
        rows = tuple(nodes.rows(table, f"{side}_bus", self.on) for side in _SIDES)
        self.bus = nodes.node[rows[0]]
        self.star = draft.add_inner_buses(self.name, self.bus)
        spans = [branches.add(table, f"trafo3w_{side}") for side in _SIDES]
        self.span = slice(spans[0].start, spans[2].stop)
        section = branches.rows, branches.ends, branches.on
        _connect(rows, self.star, self.on, nodes.node, self.span.start, *section)
        tap, turned = self._read_tap(draft)
        self._vk = tuple(tap.short_circuit_voltages(draft.net, _VK))
        windings = self._windings(draft)
        add_windings(draft, self.span, windings, turned)
        # Nothing is measured at the star point.
        branches.rating[1, spans[0]] = branches.rating[0, spans[0].stop : spans[2].stop] = np.inf
        self.mva = windings.sn_mva
        self.read_max_loading(draft, copies=3)

    def _read_tap(self, draft: Draft) -> tuple[Tap, Floats]:
        table, turned = self.table, no_taps(3 * self.table.size)
        tap, at_star = (
            Tap(table, self.on, draft.net, "tap", 3),
            table.flags("tap_at_star_point", False),
        )
        if np.count_nonzero(at_star):
            lost = at_star & np.isnan(tap.degree) & ~tap.tabled & (tap.side >= 0)
            for row in np.flatnonzero(lost & self.on & (tap.ratio != 1))[:1].tolist():
                warn(
                    f"{table.describe(row)}: as in pandapower, a tap at the star point has no "
                    "effect while its tap_step_degree is NaN; set that to 0"
                )
            tap.side[lost] = -1
        apply_tap(tap.side, tap.ratio, tap.angle, at_star, turned)
        if draft.whole:
            branch = self.span.start + tap.side * table.size + np.arange(table.size)
            tap.offer(draft, branch, np.minimum(tap.side, 1), self.on & ~at_star)
        return tap, turned

    def _windings(self, draft: Draft) -> Windings:
        table, place = self.table, str(draft.options["trafo3w_losses"]).lower()
        sn_mva = tuple(table.numbers(f"sn_{side}_mva", positive=True) for side in _SIDES)
        vn_kv = tuple(table.numbers(f"vn_{side}_kv", positive=True) for side in _SIDES)
        shift = (np.zeros(table.size),) * 3
        if draft.options["calculate_voltage_angles"]:
            shift = (
                shift[0],
                table.numbers("shift_mv_degree", 0.0),
                table.numbers("shift_lv_degree", 0.0),
            )
        core = table.numbers("pfe_kw"), table.numbers("i0_percent")
        if place == "star":
            taken = no_load_mva(sn_mva[0], *core) * (draft.kv[self.bus] / vn_kv[0]) ** 2
            draft.add_shunts(self.star, self.on, taken)
        core_at = filled(table.size, _CORE_AT.get(place, -1), np.int64)
        if "loss_side" in table:
            core_at = table.codes("loss_side", _CORE_AT)
        return Windings._make(_as_pairs(sn_mva, vn_kv, shift, self._vk, *core, core_at))

    def used(self, network: Network) -> Bools:
        used: Bools = network.island[self.star] >= 0
        return used

    def explain(self, network: Network) -> None:
        super().explain(network)
        for side, vk, vkr in zip(_SIDES, self._vk[:3], self._vk[3:], strict=True):
            refuse_excess_resistance(self.table, self.used(network), vk, vkr, f"_{side}")

    def results(self, solution: Solution) -> Results:
        return _results(solution.branch, self.span.start, self.table.size)


@kernel
def _connect(
    outer: Three, star: Ints, on: Bools, node: Ints, at: int, rows: Ints, ends: Ints, all_on: Bools
) -> None:
    for side in range(3):
        for n in range(len(on)):
            k, end, row = at + side * len(on) + n, min(side, 1), outer[side][n]
            rows[end, k], rows[1 - end, k], all_on[k] = row, -1, on[n]
            ends[end, k], ends[1 - end, k] = node[row], star[n]


@kernel
def _as_pairs(
    mva: Three, kv: Three, shift: Three, vk: Three, pfe_kw: Floats, i0: Floats, core_at: Ints
) -> Floats:
    """The rows of `Windings`. `vk` has the three vk_percent, then the three vkr_percent.

    They are measured from hv to mv, from mv to lv and from lv to hv, on the smaller rating.
    """
    table, size = np.empty((12, 3 * len(i0))), len(i0)
    delta = np.empty(3, np.complex128)
    for n in range(size):
        for side in range(3):
            smaller, r = min(mva[side][n], mva[(side + 1) % 3][n]), vk[3 + side][n]
            delta[side] = complex(r / smaller, np.sqrt(vk[side][n] ** 2 - r * r) / smaller)
        for side in range(3):
            z = (delta[side] + delta[(side + 2) % 3] - delta[(side + 1) % 3]) * (mva[side][n] / 2)
            core = (pfe_kw[n], i0[n]) if core_at[n] == side else (0.0, 0.0)
            rated = mva[side][n], kv[0][n], kv[side][n], shift[side][n]
            values = (*rated, np.sign(z.imag) * abs(z), z.real, *core, 1.0, 1.0, 0.5, 0.5)
            for row in range(12):
                table[row, side * size + n] = values[row]
    return table


@kernel
def _results(branch: Floats, first: int, size: int) -> Floats:
    table = np.zeros((20, size))
    for n in range(size):
        for side in range(3):
            k, end = first + side * size + n, min(side, 1)
            for part in range(2):
                table[2 * side + part, n] = branch[P_FROM + 2 * end + part, k]
                table[6 + part, n] += table[2 * side + part, n]
                table[11 + 2 * side + part, n] = branch[VM_FROM + 2 * end + part, k]
            table[8 + side, n] = branch[I_FROM + end, k]
            table[19, n] = np.maximum(table[19, n], branch[LOADING, k])
        table[17, n], table[18, n] = branch[VA_TO, first + n], branch[VM_TO, first + n]
    return table
