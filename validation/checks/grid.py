"""A grid's raw data, read without the solver's code, so that the checks cannot share its faults."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints

PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4


class Grid(NamedTuple):
    """Powers in MVA, angles in degrees, impedances in pu; buses are counted from 0.

    At voltage v a bus takes load[0] + load[1] v + load[2] v², its shunt included. `impedance`
    and `charging` have a row for each end; the ideal transformer is at the from end.
    """

    base_mva: float
    kind: Ints
    load: Complexes
    vm: Floats
    va: Floats
    ends: Ints
    impedance: Complexes
    charging: Complexes
    ratio: Floats
    shift: Floats
    closed: Bools
    gen_bus: Ints
    gen_power: Complexes
    gen_vm: Floats
    running: Bools

    def at_buses(self, buses: Ints, values: Array) -> Complexes:
        total = np.zeros(len(self.kind), np.complex128)
        np.add.at(total, buses, values)
        return total

    def roles(self) -> tuple[Ints, Floats]:
        """Each bus's kind, PQ if no unit runs there, and the set-point of its last unit."""
        set_point = np.full(len(self.kind), np.nan)
        set_point[self.gen_bus[self.running]] = self.gen_vm[self.running]
        return np.where(np.isnan(set_point) & (self.kind != ISOLATED), PQ, self.kind), set_point


def case_grid(case: Mapping[str, Any]) -> Grid:
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    order = np.argsort(bus[:, c.BUS_I])
    gen_bus, ends = (
        order[np.searchsorted(bus[order, c.BUS_I], numbers)]
        for numbers in (gen[:, c.GEN_BUS], branch[:, (c.F_BUS, c.T_BUS)].T)
    )
    kind = bus[:, c.BUS_TYPE].astype(np.int64)
    load, shunt = bus[:, c.PD] + 1j * bus[:, c.QD], bus[:, c.GS] - 1j * bus[:, c.BS]
    return Grid(
        base_mva=float(case["baseMVA"]),
        kind=kind,
        load=np.array((load, np.zeros_like(load), shunt)),
        vm=bus[:, c.VM],
        va=bus[:, c.VA],
        ends=ends,
        impedance=np.array([branch[:, c.BR_R] + 1j * branch[:, c.BR_X]] * 2),
        charging=np.array([0.5j * branch[:, c.BR_B]] * 2),
        ratio=np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP]),
        shift=branch[:, c.SHIFT],
        closed=(branch[:, c.BR_STATUS] != 0) & (kind[ends] != ISOLATED).all(axis=0),
        gen_bus=gen_bus,
        gen_power=gen[:, c.PG] + 1j * gen[:, c.QG],
        gen_vm=gen[:, c.VG],
        running=(gen[:, c.GEN_STATUS] > 0) & (kind[gen_bus] != ISOLATED),
    )
