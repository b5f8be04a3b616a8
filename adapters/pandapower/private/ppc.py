"""A solve as the matrices of net._ppc."""

from functools import cached_property
from typing import Any

import numpy as np
from pandapower.pypower import idx_brch, idx_bus, idx_gen, idx_ssc, idx_svc, idx_tcsc

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.pandapower.private.numbering import Numbering
from ciflow.adapters.pandapower.reading.element import Branch
from ciflow.adapters.pandapower.reading.solution import (
    I_FROM,
    I_TO,
    P_FROM,
    P_TO,
    Q_FROM,
    Q_TO,
    UNIT_P,
    UNIT_Q,
    Solution,
    polar_voltages,
)
from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.grid.elements import ISOLATED
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.states import OneState

_BUS_COLUMNS = idx_bus.bus_cols
_FIRING_ANGLE = "thyristor_firing_angle_degree"


def _matrix(rows: int, width: int, columns: dict[int, Any]) -> Floats:
    matrix = np.zeros((rows, width))
    for column, values in columns.items():
        matrix[:, column] = values
    return matrix


def _parts(real: int, imaginary: int, values: Complexes) -> dict[int, Any]:
    return {real: values.real, imaginary: values.imag}


@kernel
def _bus_matrix(
    final: Ints,
    row_kv: Floats,
    number: Ints,
    kind: Array,
    load: Complexes,
    shunt: Complexes,
    kv: Floats,
    polar: Floats,
    base: float,
) -> Floats:
    """Compiled, because a time series logs its voltages from here at every step."""
    matrix = np.zeros((len(final), _BUS_COLUMNS))
    for k in range(len(final)):
        row = matrix[final[k]]
        row[c.BUS_I], row[c.BUS_TYPE], row[c.VM], row[c.VA] = final[k], ISOLATED, np.nan, np.nan
        row[c.BUS_AREA], row[c.ZONE], row[c.VMAX] = 1, 1, 2
        row[c.BASE_KV] = row_kv[k] if k < len(row_kv) else 0.0
    for i in range(len(number)):
        row, taken = matrix[number[i]], load[i] * base if kind[i] != ISOLATED else 0j
        row[c.BUS_TYPE] = kind[i]
        row[c.BASE_KV] = kv[i]
        row[c.VM] = polar[0, i]
        row[c.VA] = polar[1, i]
        row[c.PD], row[c.QD] = taken.real, taken.imag
        row[c.GS], row[c.BS] = shunt[i].real * base, shunt[i].imag * base
    return matrix


class Matrices:
    """All rows, also those that are out of service."""

    vsc, bus_dc, branch_dc, source_dc = (np.empty((0, width)) for width in (18, 11, 15, 14))

    def __init__(self, numbering: Numbering, attempt: StartAttempt) -> None:
        self.numbering = numbering
        self.state = attempt.state
        self.iterates = attempt.record.iterates
        self.network, self.draft = attempt.state.network, numbering.model.draft
        self.elements: dict[str, Any] = numbering.elements

    @cached_property
    def _solution(self) -> Solution:
        with np.errstate(all="ignore"):
            return Solution(self.draft, OneState(self.state))

    @cached_property
    def bus(self) -> Floats:
        network, number, base = self.network, self.numbering.number, self.network.base_mva
        buses = network.buses
        kind = network.equations.kind
        polar = polar_voltages(OneState(self.state))[:, 0].copy()
        matrix = _bus_matrix(
            final=self.numbering.sorted,
            row_kv=self.draft.nodes.kv,
            number=number,
            kind=kind,
            load=buses.load,
            shunt=buses.shunt,
            kv=buses.base_kv,
            polar=polar,
            base=base,
        )
        if svc := self.elements.get("svc"):
            susceptance = base * svc.thyristors.susceptance[svc.on]
            np.subtract.at(matrix[:, c.BS], number[svc.bus[svc.on]], susceptance)
        if (demands := network.demands) and len(demands.zip_share):
            shares = idx_bus.CID_P, idx_bus.CID_Q, idx_bus.CZD_P, idx_bus.CZD_Q
            of_ac = demands.bus < len(number)
            matrix[number[demands.bus[of_ac], None], shares] = demands.zip_share[of_ac].view(float)
        return matrix

    @cached_property
    def branch(self) -> Floats:
        table = self.network.branches
        count = self.numbering.branch_count
        number = self.numbering.number
        z, y = table.impedance.copy(), 2 * table.charging
        if self.state.temperature is not None:
            heated = ~np.isnan(self.state.temperature)
            z[:, heated] = -1 / self.state.two_ports[heated, 1]
        columns = {
            c.F_BUS: number.take(table.from_bus, mode="clip"),
            c.T_BUS: number.take(table.to_bus, mode="clip"),
            c.TAP: table.ratio,
            c.SHIFT: np.degrees(table.shift),
            c.BR_STATUS: table.in_service,
            c.ANGMIN: -360,
            c.ANGMAX: 360,
            **_parts(c.BR_R, c.BR_X, z[0]),
            **_parts(idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM, z[1] - z[0]),
            **_parts(idx_brch.BR_G, c.BR_B, y[0]),
            **_parts(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM, y[1] - y[0]),
        }
        matrix = _matrix(len(table.ratio), idx_brch.branch_cols, columns)
        matrix[:, c.PF : c.QT + 1] = self._solution.branch[: Q_TO + 1, 0].T
        for name, element in self.elements.items():
            if isinstance(element, Branch) and element.mva is not None:
                usual = element.mva if name == "impedance" else 100.0
                rate = usual if element.allowed is None else element.mva * element.allowed / 100
                matrix[element.span, c.RATE_A] = rate
        return matrix[:count]

    @cached_property
    def gen(self) -> Floats:
        gens, base, options = self.network.gens, self.network.base_mva, self.draft.options
        most_p, most_q, delta = options["p_lim_default"], options["q_lim_default"], options["delta"]
        columns = {
            c.GEN_BUS: self.numbering.number.take(gens.bus, mode="clip"),
            c.PG: self._solution.unit[UNIT_P, 0],
            c.QG: self._solution.unit[UNIT_Q, 0],
            c.QMAX: np.minimum(gens.q_max * base, most_q),
            c.QMIN: np.maximum(gens.q_min * base, -most_q),
            c.VG: gens.v_set,
            c.MBASE: 1,
            c.GEN_STATUS: 1,
            c.PMAX: np.minimum(gens.p_max * base + delta, most_p),
            c.PMIN: np.maximum(gens.p_min * base - delta, -most_p),
            idx_gen.SL_FAC: gens.slack_weight,
        }
        matrix = _matrix(len(gens.bus), idx_gen.gen_cols, columns)
        if gen := self.elements.get("gen"):
            matrix[gen.span, c.MBASE] = gen.sn_mva
        for span in getattr(self.elements.get("dcline"), "spans", ()):
            matrix[span, c.MBASE] = np.nan
        if xward := self.elements.get("xward"):
            matrix[xward.source.units, c.PMAX : c.PMIN + 1] = delta, -delta
            matrix[xward.source.units, idx_gen.SL_FAC] = xward.weight
        return matrix[self.numbering.units]

    def _result(self, device: Any, column: str) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(device.result(self._solution, column)[0])

    @cached_property
    def svc(self) -> Floats:
        if not (svc := self.elements.get("svc")):
            return np.empty((0, idx_svc.svc_cols))
        columns = {
            idx_svc.SVC_BUS: self.numbering.number[svc.bus],
            idx_svc.SVC_X_L: svc.thyristors.reactor,
            idx_svc.SVC_X_CVAR: svc.thyristors.capacitor,
            idx_svc.SVC_SET_VM_PU: svc.target,
            idx_svc.SVC_THYRISTOR_FIRING_ANGLE: np.radians(self._result(svc, _FIRING_ANGLE)),
            idx_svc.SVC_STATUS: svc.on,
            idx_svc.SVC_CONTROLLABLE: svc.controlled,
            idx_svc.SVC_Q: self._result(svc, "q_mvar"),
            idx_svc.SVC_X_PU: self._result(svc, "x_ohm") / svc.thyristors.base_ohm,
        }
        return _matrix(svc.table.size, idx_svc.svc_cols, columns)

    @cached_property
    def tcsc(self) -> Floats:
        if not (tcsc := self.elements.get("tcsc")):
            return np.empty((0, idx_tcsc.tcsc_cols))
        flows = self._solution.branch[:, 0, tcsc.span]
        columns = {
            idx_tcsc.TCSC_F_BUS: self.numbering.number[tcsc.ends[0]],
            idx_tcsc.TCSC_T_BUS: self.numbering.number[tcsc.ends[1]],
            idx_tcsc.TCSC_X_L: tcsc.thyristors.reactor,
            idx_tcsc.TCSC_X_CVAR: tcsc.thyristors.capacitor,
            idx_tcsc.TCSC_SET_P: tcsc.target / self.network.base_mva,
            idx_tcsc.TCSC_THYRISTOR_FIRING_ANGLE: np.radians(self._result(tcsc, _FIRING_ANGLE)),
            idx_tcsc.TCSC_STATUS: tcsc.on,
            idx_tcsc.TCSC_CONTROLLABLE: tcsc.controlled,
            idx_tcsc.TCSC_PF: flows[P_FROM],
            idx_tcsc.TCSC_QF: flows[Q_FROM],
            idx_tcsc.TCSC_PT: flows[P_TO],
            idx_tcsc.TCSC_QT: flows[Q_TO],
            idx_tcsc.TCSC_IF: flows[I_FROM],
            idx_tcsc.TCSC_IT: flows[I_TO],
            idx_tcsc.TCSC_X_PU: self._result(tcsc, "x_ohm") / tcsc.thyristors.base_ohm,
        }
        return _matrix(tcsc.table.size, idx_tcsc.tcsc_cols, columns)

    @cached_property
    def ssc(self) -> Floats:
        if not (ssc := self.elements.get("ssc")):
            return np.empty((0, idx_ssc.ssc_cols))
        inner, span = ssc.source.buses, ssc.source.branches
        columns = {
            idx_ssc.SSC_BUS: self.numbering.number[ssc.bus],
            idx_ssc.SSC_INTERNAL_BUS: self.numbering.number[inner],
            **_parts(idx_ssc.SSC_R, idx_ssc.SSC_X, self.network.branches.impedance[0, span]),
            idx_ssc.SSC_SET_VM_PU: ssc.target,
            idx_ssc.SSC_STATUS: ssc.on,
            idx_ssc.SSC_CONTROLLABLE: ssc.controlled,
            idx_ssc.SSC_X_CONTROL_VA: np.radians(self._solution.va[0, inner]),
            idx_ssc.SSC_X_CONTROL_VM: self._solution.vm[0, inner],
            idx_ssc.SSC_Q: self._solution.branch[Q_FROM, 0, span],
        }
        return _matrix(ssc.table.size, idx_ssc.ssc_cols, columns)
