"""A solve as the variables of net._ppc["internal"]."""

from functools import cached_property
from typing import Any

import numpy as np
from pandapower.pypower import idx_tcsc
from pandapower.pypower.makeBdc import makeBdc
from scipy.sparse import csr_matrix

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.pandapower.private.ppc import Matrices
from ciflow.compiled.arrays import Bools, Complexes, Ints
from ciflow.formulations.polar import POLAR
from ciflow.formulations.state import Point
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.equations import Equations
from ciflow.studies.matrices import jacobian_matrix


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
    Ybus_vsc = property(lambda self: self._of_part(slice(0)))
    Ybus_hvdc = property(lambda self: csr_matrix((0, 0)))
    tcsc_fb = property(lambda self: self.tcsc[:, idx_tcsc.TCSC_F_BUS].astype(np.int64))
    tcsc_tb = property(lambda self: self.tcsc[:, idx_tcsc.TCSC_T_BUS].astype(np.int64))
    ac_slack_buses = property(lambda self: list(self.ref))
    Bbus = property(lambda self: self._linear["Bbus"])
    Bf = property(lambda self: self._linear["Bf"])
    Pbusinj = property(lambda self: self._linear["Pbusinj"])
    Pfinj = property(lambda self: self._linear["Pfinj"])
    Cft = property(lambda self: self._linear["Cft"])
    shift = property(lambda self: self.branch[:, c.SHIFT])
    vsc_is = branch_dc_is = source_dc_is = property(lambda self: np.empty(0, bool))
    DLF = property(lambda self: np.empty(0, complex))
    buses_ord_bfs_nets = property(lambda self: np.empty(0))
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
        return self._of_supplied(self._state.admittance).sorted_indices()

    @property
    def Ybus_svc(self) -> Any:
        shunt = np.zeros_like(self._state.voltage)
        if svc := self._all.elements.get("svc"):
            np.add.at(shunt, svc.bus[svc.on], 1j * svc.thyristors.susceptance[svc.on])
            shunt[svc.bus[svc.controlled]] += self._state.added_shunt[svc.bus[svc.controlled]]
        return self._of_part(slice(0), shunt)

    @property
    def Ybus_tcsc(self) -> Any:
        tcsc = self._all.elements.get("tcsc")
        return self._of_part(tcsc.span if tcsc else slice(0))

    @property
    def Ybus_ssc(self) -> Any:
        ssc = self._all.elements.get("ssc")
        return self._of_part(ssc.source.branches if ssc else slice(0))

    def _of_part(self, branches: slice, shunt: Complexes | None = None) -> Any:
        ports = np.zeros_like(self._state.two_ports)
        ports[branches] = self._state.two_ports[branches]
        shunt = np.zeros_like(self._state.voltage) if shunt is None else shunt
        return self._of_supplied(self._state.network.wiring.stamp(ports, shunt))

    def _of_supplied(self, values: Complexes) -> Any:
        pattern, chosen = self._state.pattern, self._numbering.supplied
        places = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
        matrix = csr_matrix((values, *places))[chosen][:, chosen]
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _linear(self) -> dict[str, Any]:
        """The matrices of the DC flow that "nr" starts from."""
        with np.errstate(all="ignore"):
            made = makeBdc(self.bus, self.branch, Matrices.bus_dc, Matrices.branch_dc, self.vsc)
        return dict(zip(("Bbus", "Bf", "Pbusinj", "Pfinj", "Cft"), made, strict=True))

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
        equations = Equations(
            pattern=state.pattern,
            admittance=state.admittance,
            row_norm=state.row_norm,
            kind=state.kind,
            v_set=state.v_set,
            scheduled=state.scheduled,
            zip_load=state.zip_load[:0],
        )
        full = jacobian_matrix(Point(equations, state.voltage), POLAR)
        chosen = np.concatenate((2 * pv, 2 * pq, 2 * pq + 1))
        per_magnitude = np.concatenate((np.ones(len(pv) + len(pq)), 1 / state.magnitude(pq)))
        return full[chosen][:, chosen].multiply(per_magnitude).tocsr()
