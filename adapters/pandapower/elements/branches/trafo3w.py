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
from ciflow.adapters.pandapower.reading.element import Branch, Results, Supplying, columns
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
_WINDINGS = np.arange(3)[:, None]
_VK, _VKR = ([f"{part}_{side}_percent" for side in _SIDES] for part in ("vk", "vkr"))
# Where each group of the result columns begins.
_POWERS, _LOSSES, _CURRENTS, _VOLTAGES, _INNER_VA, _INNER_VM, _LOADING = 0, 6, 8, 11, 17, 18, 19


class Trafo3w(Branch):
    """The branches are all hv windings, which end at the star point, then all mv, then all lv."""

    name, sides = "trafo3w", _SIDES
    branches_each = 3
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
        _connect(
            outer=rows,
            star=self.star,
            on=self.on,
            node=nodes.node,
            at=self.span.start,
            rows=branches.rows,
            ends=branches.ends,
            all_on=branches.on,
        )
        self.tap, turned = self._read_tap(draft)
        self._vk = np.array(self.tap.short_circuit_voltages(draft.net, _VK))
        self._vkr = np.array(self.tap.short_circuit_voltages(draft.net, _VKR))
        windings = self._windings(draft)
        add_windings(draft, self.span, windings, turned)
        # Nothing is measured at the star point.
        branches.rating[1, spans[0]] = branches.rating[0, spans[0].stop : spans[2].stop] = np.inf
        self.mva = windings.sn_mva
        self.read_max_loading(draft, copies=3)

    def _read_tap(self, draft: Draft) -> tuple[Tap, Floats]:
        table, turned = self.table, no_taps(3 * self.table.size)
        tap = Tap(table, self.on, draft.net, "tap", 3)
        at_star = table.flags("tap_at_star_point", False)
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
        """Arrays are [winding, row] until they become those of the branches."""
        table, place = self.table, str(draft.options["trafo3w_losses"]).lower()
        sn_mva = np.array([table.numbers(f"sn_{side}_mva", positive=True) for side in _SIDES])
        vn_kv = np.array([table.numbers(f"vn_{side}_kv", positive=True) for side in _SIDES])
        shift = np.zeros_like(sn_mva)
        if draft.options["calculate_voltage_angles"]:
            shift[1] = table.numbers("shift_mv_degree", 0.0)
            shift[2] = table.numbers("shift_lv_degree", 0.0)
        pfe_kw, i0_percent = table.numbers("pfe_kw"), table.numbers("i0_percent")
        if place == "star":
            taken = (
                no_load_mva(sn_mva[0], pfe_kw, i0_percent) * (draft.kv[self.bus] / vn_kv[0]) ** 2
            )
            draft.add_shunts(self.star, self.on, taken)
        core_at = filled(table.size, _CORE_AT.get(place, -1), np.int64)
        if "loss_side" in table:
            core_at = table.codes("loss_side", _CORE_AT)
        has_core = core_at == _WINDINGS
        ones = filled(sn_mva.size, 1.0)
        halves = filled(sn_mva.size, 0.5)
        vk, vkr = _as_star(sn_mva, self._vk, self._vkr)
        return Windings(
            sn_mva=sn_mva.ravel(),
            hv_kv=np.concatenate([vn_kv[0]] * 3),
            lv_kv=vn_kv.ravel(),
            shift_degree=shift.ravel(),
            vk_percent=vk.ravel(),
            vkr_percent=vkr.ravel(),
            pfe_kw=np.where(has_core, pfe_kw, 0.0).ravel(),
            i0_percent=np.where(has_core, i0_percent, 0.0).ravel(),
            parallel=ones,
            derating=ones,
            r_share=halves,
            x_share=halves,
        )

    def tapped_branches(self, row: int) -> list[int]:
        """That of the tap first."""
        windings = np.roll(np.arange(3), -self.tap.side[row])
        return list(self.span.start + windings * self.table.size + row)

    def used(self, network: Supplying) -> Bools:
        used: Bools = network.supplied[..., self.star]
        return used

    def explain(self, network: Network) -> None:
        super().explain(network)
        for side, vk, vkr in zip(_SIDES, self._vk, self._vkr, strict=True):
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
def _as_star(mva: Floats, vk: Floats, vkr: Floats) -> Floats:
    """The vk_percent and the vkr_percent of each winding alone, on its own rating.

    Those given are measured from hv to mv, from mv to lv and from lv to hv, on the smaller rating.
    """
    star, delta = np.empty((2, *mva.shape)), np.empty(3, np.complex128)
    for n in range(mva.shape[1]):
        for side in range(3):
            smaller, r = min(mva[side, n], mva[(side + 1) % 3, n]), vkr[side, n]
            delta[side] = complex(r / smaller, np.sqrt(vk[side, n] ** 2 - r * r) / smaller)
        for side in range(3):
            z = (delta[side] + delta[(side + 2) % 3] - delta[(side + 1) % 3]) * (mva[side, n] / 2)
            star[0, side, n], star[1, side, n] = np.sign(z.imag) * abs(z), z.real
    return star


@kernel
def _results(branch: Floats, first: int, size: int) -> Floats:
    table = np.zeros((_LOADING + 1, branch.shape[1], size))
    for row in range(branch.shape[1]):
        for n in range(size):
            for side in range(3):
                k, end = first + side * size + n, min(side, 1)
                for part in range(2):
                    power = branch[P_FROM + 2 * end + part, row, k]
                    table[_POWERS + 2 * side + part, row, n] = power
                    table[_LOSSES + part, row, n] += power
                    voltage = branch[VM_FROM + 2 * end + part, row, k]
                    table[_VOLTAGES + 2 * side + part, row, n] = voltage
                table[_CURRENTS + side, row, n] = branch[I_FROM + end, row, k]
                table[_LOADING, row, n] = np.maximum(
                    table[_LOADING, row, n], branch[LOADING, row, k]
                )
            table[_INNER_VA, row, n] = branch[VA_TO, row, first + n]
            table[_INNER_VM, row, n] = branch[VM_TO, row, first + n]
    return table
