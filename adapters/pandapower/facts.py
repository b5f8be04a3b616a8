"""pandapower's svc, tcsc and ssc tables: into the network, and their results back out."""

import numpy as np
from pandapower.pypower import idx_ssc, idx_svc, idx_tcsc
from scipy.optimize import brentq

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.pandapower.internals import Net, Ppc
from ciflow.adapters.pandapower.parts import Parts, append, elements, numbers
from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.controls.ssc import Ssc
from ciflow.controls.svc import Svc
from ciflow.controls.tcsc import Tcsc
from ciflow.formulations.state import State
from ciflow.grid.elements import ISOLATED, PQ, PV

_SVC = [idx_svc.SVC_THYRISTOR_FIRING_ANGLE, idx_svc.SVC_X_L, idx_svc.SVC_X_CVAR]
_TCSC = [idx_tcsc.TCSC_THYRISTOR_FIRING_ANGLE, idx_tcsc.TCSC_X_L, idx_tcsc.TCSC_X_CVAR]


def _susceptance(angle: Array, x_reactor: Array, x_capacitor: Array) -> Floats:
    """Of a thyristor-controlled reactor beside a capacitor, whose reactance is negative."""
    conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
    susceptance: Floats = -conducting / x_reactor - 1 / x_capacitor
    return susceptance


def _firing_angle(susceptance: float, x_reactor: Array, x_capacitor: Array) -> float:
    """The one angle that gives this; like pandapower, it minds no min_angle or max_angle."""
    near = np.pi * (1 + (susceptance + 1 / x_capacitor) * x_reactor / 2)
    angle = brentq(
        lambda a: _susceptance(a, x_reactor, x_capacitor) - susceptance,
        near - 1,
        near + 1,
        xtol=1e-14,
    )
    return float(angle)


def add_facts(net: Net, ppc: Ppc, parts: Parts) -> None:
    for table, add in (("svc", _add_svcs), ("tcsc", _add_tcscs), ("ssc", _add_sscs)):
        if len(net[table]):
            add(net, ppc, parts)


def _add_svcs(net: Net, ppc: Ppc, parts: Parts) -> None:
    svc = ppc["svc"]
    for k in np.flatnonzero(ppc["internal"]["svc_is"]):
        bus, susceptance = int(svc[k, idx_svc.SVC_BUS]), float(_susceptance(*svc[k, _SVC]))
        parts.buses["shunt"][bus] += 1j * susceptance
        if svc[k, idx_svc.SVC_CONTROLLABLE]:
            vm_pu = svc[k, idx_svc.SVC_SET_VM_PU]
            parts.devices.append(Svc(net.svc.index[k], bus, vm_pu, susceptance))


def _add_branches(net: Net, parts: Parts, table: str, ends: Floats, z: Array, on: Array) -> Ints:
    rows = append(
        parts.branches,
        len(z),
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        impedance=z,
        ratio=1,
        in_service=on,
        rating=np.inf,
    )
    parts.branch_rows.append(elements(net, table, rows))
    return rows


def _add_tcscs(net: Net, ppc: Ppc, parts: Parts) -> None:
    tcsc, on = ppc["tcsc"], ppc["internal"]["tcsc_is"]
    ends = tcsc[:, (idx_tcsc.TCSC_F_BUS, idx_tcsc.TCSC_T_BUS)]
    rows = _add_branches(net, parts, "tcsc", ends, -1j / _susceptance(*tcsc[:, _TCSC].T), on)
    for k in np.flatnonzero(on & (tcsc[:, idx_tcsc.TCSC_CONTROLLABLE] != 0)):
        p_mw = tcsc[k, idx_tcsc.TCSC_SET_P] * ppc["baseMVA"]
        parts.devices.append(Tcsc(net.tcsc.index[k], int(rows[k]), p_mw))


def _add_sscs(net: Net, ppc: Ppc, parts: Parts) -> None:
    ssc, on = ppc["ssc"], ppc["internal"]["ssc_is"]
    ends = ssc[:, (idx_ssc.SSC_BUS, idx_ssc.SSC_INTERNAL_BUS)].astype(np.int64)
    _add_branches(net, parts, "ssc", ends, ssc[:, idx_ssc.SSC_R] + 1j * ssc[:, idx_ssc.SSC_X], on)
    controlled = ssc[:, idx_ssc.SSC_CONTROLLABLE] != 0
    parts.buses["kind"][ends[:, 1]] = np.where(on, np.where(controlled, PQ, PV), ISOLATED)
    gens = append(
        parts.gens,
        len(ssc),
        bus=ends[:, 1],
        v_set=numbers(net.ssc, "vm_internal_pu"),
        q_min=-np.inf,
        q_max=np.inf,
        in_service=on,
        scaling=1,
    )
    parts.gen_rows.append(elements(net, "ssc", gens))
    for k in np.flatnonzero(on & controlled):
        vm_pu = ssc[k, idx_ssc.SSC_SET_VM_PU]
        parts.devices.append(Ssc(net.ssc.index[k], int(gens[k]), int(ends[k, 0]), vm_pu))


def write_facts(ppc: Ppc, state: State) -> None:
    """Put the devices' results where pandapower's extraction reads them."""
    first, base = len(ppc["branch"]), ppc["baseMVA"]
    rows = np.arange(first, len(state.two_ports))
    flows, count = state.flows(rows) * base, len(ppc["tcsc"])
    ppc["ssc"][:, idx_ssc.SSC_Q] = flows[0, count:].imag
    _write_tcscs(ppc, state, rows[:count], flows[:, :count])
    svc = ppc["svc"]
    for k in np.flatnonzero(ppc["internal"]["svc_is"]):
        bus, b = int(svc[k, idx_svc.SVC_BUS]), float(_susceptance(*svc[k, _SVC]))
        if svc[k, idx_svc.SVC_CONTROLLABLE]:
            b += state.added_shunt[bus].imag
            svc[k, _SVC[0]] = _firing_angle(b, *svc[k, _SVC[1:]])
        magnitude = abs(state.voltage[bus])
        svc[k, (idx_svc.SVC_Q, idx_svc.SVC_X_PU)] = -b * magnitude**2 * base, -1 / b


def _write_tcscs(ppc: Ppc, state: State, rows: Ints, flows: Complexes) -> None:
    tcsc, branches = ppc["tcsc"], state.network.branches
    for k in np.flatnonzero(ppc["internal"]["tcsc_is"]):
        b, (s_from, s_to) = state.two_ports[rows[k], 0].imag, flows[:, k]
        if tcsc[k, idx_tcsc.TCSC_CONTROLLABLE]:
            tcsc[k, _TCSC[0]] = _firing_angle(b, *tcsc[k, _TCSC[1:]])
        to_bus = branches.to_bus[rows[k]]
        i_ka = abs(s_to / state.voltage[to_bus]) / (np.sqrt(3) * ppc["bus"][to_bus, c.BASE_KV])
        tcsc[k, (idx_tcsc.TCSC_PF, idx_tcsc.TCSC_QF)] = s_from.real, s_from.imag
        tcsc[k, (idx_tcsc.TCSC_PT, idx_tcsc.TCSC_QT)] = s_to.real, s_to.imag
        tcsc[k, (idx_tcsc.TCSC_IF, idx_tcsc.TCSC_IT, idx_tcsc.TCSC_X_PU)] = i_ka, i_ka, -1 / b
