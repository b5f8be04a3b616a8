"""Three-winding transformers: three pairs of windings that meet at a star point."""

import numpy as np

from ciflow.adapters.pandapower.elements.branches.tap import Tap, apply_tap
from ciflow.adapters.pandapower.elements.branches.winding import (
    Windings,
    add_windings,
    no_load_mva,
    rate,
    refuse_excess_resistance,
)
from ciflow.adapters.pandapower.reading.draft import INTERNAL, Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns
from ciflow.adapters.pandapower.reading.solution import (
    I_FROM,
    I_TO,
    LOADING,
    P_FROM,
    P_TO,
    Q_FROM,
    Q_TO,
    VA_FROM,
    VA_TO,
    VM_FROM,
    VM_TO,
    Solution,
)
from ciflow.compiled.arrays import Bools, Floats
from ciflow.errors import warn
from ciflow.grid.network import Network

_SIDES = ("hv", "mv", "lv")
_CORE_AT = {"hv": 0, "mv": 1, "lv": 2}
_WINDING = np.arange(3)[:, None]
# vk_hv is measured between hv and mv, vk_mv between mv and lv, and vk_lv between hv and lv.
_FIRST, _SECOND = [0, 1, 0], [1, 2, 2]
_DELTA_TO_STAR = np.array([[1, -1, 1], [1, 1, -1], [-1, 1, 1]]) / 2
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
        table, size = self.table, self.table.size
        self._connect(draft)
        sn_mva = np.array([table.numbers(f"sn_{side}_mva", positive=True) for side in _SIDES])
        vn_kv = np.array([table.numbers(f"vn_{side}_kv", positive=True) for side in _SIDES])
        rated_kv = np.array((np.concatenate([vn_kv[0]] * 3), vn_kv.ravel()))
        tapped_kv, shift = rated_kv.copy(), np.zeros(3 * size)
        if draft.options["calculate_voltage_angles"]:
            degrees = [table.numbers(f"shift_{side}_degree", 0.0) for side in _SIDES[1:]]
            shift[size:] = np.radians(np.concatenate(degrees))
        tap = self._read_tap(draft, tapped_kv, shift)
        self._vk = np.array(tap.short_circuit_voltages(draft.net, _VK)).reshape(2, 3, size)
        self.mva, ones = sn_mva.ravel(), np.ones(3 * size)
        core = self._core(draft, sn_mva[0], vn_kv[0])
        values = *tapped_kv, shift, *_star(*self._vk, sn_mva), *core, ones, ones / 2, ones / 2
        add_windings(draft, self.span, Windings(self.mva, *values))
        rating = rate(draft, self.span, self.mva, rated_kv)
        rating[1, :size] = rating[0, size:] = np.inf  # Nothing is measured at the star point.
        draft.branches.rating[:, self.span] = rating
        self.read_max_loading(draft, copies=3)

    def _connect(self, draft: Draft) -> None:
        table, branches, nodes = self.table, draft.branches, draft.nodes
        rows = [nodes.rows(table, f"{side}_bus", self.on) for side in _SIDES]
        self.bus = nodes.node[rows[0]]
        self.star = draft.add_buses(self.name, self.bus, np.arange(table.size), INTERNAL)
        spans = [branches.add(table, f"trafo3w_{side}") for side in _SIDES]
        self.span = slice(spans[0].start, spans[2].stop)
        for outer, span, row in zip((0, 1, 1), spans, rows, strict=True):
            branches.rows[outer, span], branches.ends[outer, span] = row, nodes.node[row]
            branches.rows[1 - outer, span], branches.ends[1 - outer, span] = -1, self.star
            branches.on[span] = self.on

    def _read_tap(self, draft: Draft, kv: Floats, shift: Floats) -> Tap:
        table = self.table
        tap = Tap(table, self.on, draft.net, "tap", 3)
        at_star, ratio, angle = table.flags("tap_at_star_point", False), tap.ratio, tap.angle
        if np.count_nonzero(at_star):
            lost = at_star & np.isnan(tap.degree) & ~tap.tabled & (tap.side >= 0)
            for row in np.flatnonzero(lost & self.on & (ratio != 1))[:1].tolist():
                warn(
                    f"{table.describe(row)}: as in pandapower, a tap at the star point has no "
                    "effect while its tap_step_degree is NaN; set that to 0"
                )
            tap.side[lost] = -1
            ratio, angle = np.where(at_star, 1 / ratio, ratio), np.where(at_star, -angle, angle)
        end = (tap.side > 0) ^ at_star
        ends = np.where(tap.side == _WINDING, end, -1).ravel()
        apply_tap(ends, np.concatenate([ratio] * 3), np.concatenate([angle] * 3), kv, shift)
        if draft.whole:
            branch = self.span.start + tap.side * table.size + np.arange(table.size)
            tap.offer(draft, branch, end, self.on & ~at_star)
        return tap

    def _core(self, draft: Draft, sn_mva: Floats, vn_kv: Floats) -> tuple[Floats, Floats]:
        """Each winding's pfe_kw and i0_percent. At the star point, the core is a shunt."""
        table, place = self.table, str(draft.options["trafo3w_losses"]).lower()
        pfe_kw, i0_percent = table.numbers("pfe_kw"), table.numbers("i0_percent")
        if place == "star":
            taken = no_load_mva(sn_mva, pfe_kw, i0_percent) * (draft.kv[self.bus] / vn_kv) ** 2
            draft.add_shunts(self.star, self.on, taken)
        has_column = table.raw("loss_side") is not None
        here = (
            table.codes("loss_side", _CORE_AT) if has_column else _CORE_AT.get(place)
        ) == _WINDING
        return np.where(here, pfe_kw, 0.0).ravel(), np.where(here, i0_percent, 0.0).ravel()

    def used(self, network: Network) -> Bools:
        used: Bools = network.island[self.star] >= 0
        return used

    def explain(self, network: Network) -> None:
        super().explain(network)
        for side, vk, vkr in zip(_SIDES, *self._vk, strict=True):
            refuse_excess_resistance(self.table, self.used(network), vk, vkr, f"_{side}")

    def results(self, solution: Solution) -> Results:
        hv, mv, lv = solution.branch[:, self.span].reshape(-1, 3, self.table.size).swapaxes(0, 1)
        powers = hv[P_FROM : Q_FROM + 1], mv[P_TO : Q_TO + 1], lv[P_TO : Q_TO + 1]
        voltages = hv[VM_FROM : VA_FROM + 1], mv[VM_TO : VA_TO + 1], lv[VM_TO : VA_TO + 1]
        currents = hv[I_FROM], mv[I_TO], lv[I_TO]
        last = hv[VA_TO], hv[VM_TO], np.maximum(np.maximum(hv[LOADING], mv[LOADING]), lv[LOADING])
        losses = powers[0] + powers[1] + powers[2]
        return np.concatenate((*powers, losses, currents, *voltages, last))


def _star(vk: Floats, vkr: Floats, sn_mva: Floats) -> tuple[Floats, Floats]:
    """Each winding's vk and vkr on its own rating, from those of the pairs on the smaller one."""
    smaller = np.minimum(sn_mva[_FIRST], sn_mva[_SECOND])
    resistive = _DELTA_TO_STAR @ (vkr / smaller) * sn_mva
    reactive = _DELTA_TO_STAR @ (np.sqrt(vk**2 - vkr**2) / smaller) * sn_mva
    return (np.sign(reactive) * np.hypot(reactive, resistive)).ravel(), resistive.ravel()
