"""A solve as the matrices of net._ppc, and as the variables of its "internal"."""

from functools import cached_property
from typing import Any

import numpy as np
from pandapower.pypower import idx_brch, idx_bus, idx_gen, idx_ssc, idx_svc, idx_tcsc
from scipy.sparse import csr_matrix

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.pandapower.private.numbering import Numbering
from ciflow.adapters.pandapower.reading.element import Branch
from ciflow.adapters.pandapower.reading.solution import (
    I_FROM,
    I_TO,
    Q_FROM,
    Q_TO,
    Solution,
    polar_voltages,
)
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.formulations.polar import POLAR
from ciflow.formulations.state import Point
from ciflow.grid.elements import ISOLATED, PQ, PV, SLACK
from ciflow.grid.equations import Equations
from ciflow.solving.attempt import StartAttempt
from ciflow.studies.matrices import jacobian_matrix

_BUS_COLUMNS = idx_bus.bus_cols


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
        row[c.BUS_TYPE], row[c.BASE_KV], row[c.VM], row[c.VA] = (
            kind[i],
            kv[i],
            polar[0, i],
            polar[1, i],
        )
        row[c.PD], row[c.QD] = taken.real, taken.imag
        row[c.GS], row[c.BS] = shunt[i].real * base, shunt[i].imag * base
    return matrix


class Matrices:
    """All rows, also those that are out of service."""

    vsc, bus_dc, branch_dc, source_dc = (np.empty((0, width)) for width in (18, 11, 15, 14))

    def __init__(self, numbering: Numbering, attempt: StartAttempt) -> None:
        self.numbering, self.state, self.iterates = (
            numbering,
            attempt.state,
            attempt.record.iterates,
        )
        self.network, self.draft = attempt.state.network, numbering.model.draft
        self.elements: dict[str, Any] = numbering.elements

    @cached_property
    def _solution(self) -> Solution:
        with np.errstate(all="ignore"):
            return Solution(self.draft, self.state)

    @cached_property
    def bus(self) -> Floats:
        network, number, base = self.network, self.numbering.number, self.network.base_mva
        buses, kind, polar = network.buses, network.equations.kind, polar_voltages(self.state)
        columns = number, kind, buses.load, buses.shunt, buses.base_kv, polar, base
        matrix = _bus_matrix(self.numbering.sorted, self.draft.nodes.kv, *columns)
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
        table, count, number = (
            self.network.branches,
            self.numbering.branch_count,
            self.numbering.number,
        )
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
        matrix[:, c.PF : c.QT + 1] = self._solution.branch[: Q_TO + 1].T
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
            c.PG: self._solution.unit[0],
            c.QG: self._solution.unit[1],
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

    def _results(self, device: Any) -> Any:
        with np.errstate(all="ignore"):
            return device.results(self._solution)

    @cached_property
    def svc(self) -> Floats:
        if not (svc := self.elements.get("svc")):
            return np.empty((0, idx_svc.svc_cols))
        degrees, x_ohm, q_mvar, *_ = self._results(svc)
        parts, bus = svc.thyristors, self.numbering.number[svc.bus]
        first = (
            bus,
            parts.reactor,
            parts.capacitor,
            svc.target,
            np.radians(degrees),
            svc.on,
            svc.controlled,
        )
        last = {idx_svc.SVC_Q: q_mvar, idx_svc.SVC_X_PU: x_ohm / parts.base_ohm}
        return _matrix(len(bus), idx_svc.svc_cols, dict(enumerate(first)) | last)

    @cached_property
    def tcsc(self) -> Floats:
        if not (tcsc := self.elements.get("tcsc")):
            return np.empty((0, idx_tcsc.tcsc_cols))
        degrees, x_ohm, *_ = self._results(tcsc)
        parts, flows = tcsc.thyristors, self._solution.branch[:, tcsc.span]
        target = tcsc.target / self.network.base_mva
        first = *self.numbering.number[tcsc.ends], parts.reactor, parts.capacitor, target
        columns = dict(enumerate((*first, np.radians(degrees), tcsc.on, tcsc.controlled)))
        last = *flows[: Q_TO + 1], *flows[I_FROM : I_TO + 1], x_ohm / parts.base_ohm
        return _matrix(
            len(target), idx_tcsc.tcsc_cols, columns | dict(enumerate(last, idx_tcsc.TCSC_PF))
        )

    @cached_property
    def ssc(self) -> Floats:
        if not (ssc := self.elements.get("ssc")):
            return np.empty((0, idx_ssc.ssc_cols))
        number, inner, span = self.numbering.number, ssc.source.buses, ssc.source.branches
        z, (vm, va) = self.network.branches.impedance[0, span], self._solution.polar[:, inner]
        first = number[ssc.bus], number[inner], z.real, z.imag, ssc.target, ssc.on, ssc.controlled
        return np.column_stack((*first, np.radians(va), vm, self._solution.branch[Q_FROM, span]))


class Internal:
    """What is supplied, in its order."""

    def __init__(self, matrices: Matrices) -> None:
        self._all, self._numbering, self._state = matrices, matrices.numbering, matrices.state

    def _in_use(self, name: str) -> Bools:
        element = self._all.elements.get(name)
        return element.used(self._state.network).copy() if element else np.empty(0, bool)

    def _of_kind(self, kinds: Ints, kind: int) -> Ints:
        return np.flatnonzero(kinds[self._numbering.supplied] == kind)

    def _iterates(self, part: Any) -> Any:
        iterates = self._all.iterates
        return None if iterates is None else part(iterates).T[self._numbering.supplied]

    bus = property(lambda self: self._all.bus[: len(self._all.bus) - len(self._numbering.left_out)])
    branch = property(lambda self: self._all.branch[self.branch_is])
    gen = property(lambda self: self._all.gen)
    svc = property(lambda self: self._all.svc[self.svc_is])
    tcsc = property(lambda self: self._all.tcsc[self.tcsc_is])
    ssc = property(lambda self: self._all.ssc[self.ssc_is])
    vsc = Matrices.vsc
    gen_is = property(lambda self: np.ones(len(self._numbering.units), bool))
    svc_is = property(lambda self: self._in_use("svc"))
    tcsc_is = property(lambda self: self._in_use("tcsc"))
    ssc_is = property(lambda self: self._in_use("ssc"))
    V = property(lambda self: self._state.voltage[self._numbering.supplied])
    Sbus = property(lambda self: self._state.scheduled[self._numbering.supplied])
    ref = property(lambda self: self._of_kind(self._state.network.equations.kind, SLACK))
    pv = property(lambda self: np.setdiff1d(self._of_kind(self._state.kind, PV), self.ref))
    pq = property(lambda self: self._of_kind(self._state.kind, PQ))
    Yf = property(lambda self: self._branch_admittance(0))
    Yt = property(lambda self: self._branch_admittance(1))
    Vm_it = property(lambda self: self._iterates(np.abs))
    Va_it = property(lambda self: self._iterates(np.angle))

    @property
    def branch_is(self) -> Bools:
        return self._state.network.live_branches[: self._numbering.branch_count].copy()

    @property
    def ref_gens(self) -> Ints:
        return np.flatnonzero(self._state.network.gens.slack_share[self._numbering.units] > 0)

    @property
    def Ybus(self) -> Any:
        indptr, indices = (part.astype(np.int32) for part in self._state.pattern[:2])
        chosen = self._numbering.supplied
        matrix = csr_matrix((self._state.admittance, indices, indptr))[chosen][:, chosen]
        matrix.eliminate_zeros()
        return matrix.sorted_indices()

    def _branch_admittance(self, end: int) -> Any:
        rows, branches = np.flatnonzero(self.branch_is), self._state.network.branches
        buses = np.column_stack((branches.from_bus[rows], branches.to_bus[rows])).ravel()
        values = self._state.two_ports[rows, 2 * end : 2 * end + 2].ravel()
        places = np.arange(len(rows)).repeat(2), self._numbering.number[buses]
        return csr_matrix((values, places), (len(rows), len(self._numbering.supplied)))

    @property
    def J(self) -> Any:
        """d(P[pv, pq], Q[pq]) / d(θ[pv, pq], |V|[pq]) at the solution, for constant-power loads."""
        state, (pv, pq) = self._state, (self._numbering.supplied[k] for k in (self.pv, self.pq))
        matrix = state.pattern, state.admittance, state.row_norm
        equations = Equations(*matrix, state.kind, state.v_set, state.scheduled, state.zip_load[:0])
        full = jacobian_matrix(Point(equations, state.voltage), POLAR)
        chosen = np.concatenate((2 * pv, 2 * pq, 2 * pq + 1))
        per_magnitude = np.concatenate((np.ones(len(pv) + len(pq)), 1 / state.magnitude(pq)))
        return full[chosen][:, chosen].multiply(per_magnitude).tocsr()
