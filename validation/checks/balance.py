"""Kirchhoff's laws, branch by branch. No admittance matrix, and no code of the solver."""

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats
from ciflow.validation.checks.answers import Answer, Errors, largest, largest_angle
from ciflow.validation.checks.grid import PQ, PV, SLACK, Grid


def balance_errors(grid: Grid, answer: Answer, linear: bool = False) -> Errors:
    """How far an answer is from the grid's own equations; with `linear`, from the DC model's.

    `vm` and `va` are the errors of the held voltages. `generation` is the worst imbalance of a
    bus, or departure of a unit from its schedule. The flows are recomputed from the voltages.
    """
    kind, set_point = grid.roles()
    supplied = ~np.isnan(answer.vm)
    flows = _branch_flows(grid, answer.vm, answer.va, linear)
    taken = grid.load[0] + grid.load[1] * answer.vm + grid.load[2] * answer.vm**2
    sent = grid.at_buses(grid.ends.ravel(), flows.ravel())
    surplus = (grid.at_buses(grid.gen_bus, answer.generation) - taken - sent)[supplied]

    on = grid.running & supplied[grid.gen_bus]
    departure = answer.generation - np.where(on, grid.gen_power, 0)
    departure.real[on & (kind[grid.gen_bus] == SLACK)] = 0
    departure.imag[on & (kind[grid.gen_bus] != PQ)] = 0
    gaps = np.concatenate((surplus, departure))

    held = (kind == SLACK) | (kind == PV) & supplied
    return Errors(
        vm=largest(answer.vm[supplied] - 1 if linear else (answer.vm - set_point)[held]),
        va=largest_angle((answer.va - grid.va)[kind == SLACK]),
        generation=largest(gaps.real if linear else gaps),
        flows=largest(answer.flows - flows),
        losses=largest(answer.losses - flows.real.sum()),
    )


def _branch_flows(grid: Grid, vm: Floats, va: Floats, linear: bool) -> Complexes:
    """A closed branch with only one end supplied gives NaN, and so fails the check."""
    live = grid.closed & ~np.isnan(vm[grid.ends]).all(axis=0)
    magnitude, angle = vm[grid.ends[:, live]], np.radians(va[grid.ends[:, live]])
    magnitude[0] /= grid.ratio[live]
    angle[0] -= np.radians(grid.shift[live])
    impedance, flows = grid.impedance[:, live], np.zeros(grid.ends.shape, np.complex128)
    if linear:
        flows[:, live] = (angle - angle[::-1]) / (impedance[0].imag * grid.ratio[live])
    else:
        voltage = magnitude * np.exp(1j * angle)
        current = (voltage - voltage[::-1]) / impedance + voltage * grid.charging[:, live]
        flows[:, live] = voltage * current.conj()
    return flows * grid.base_mva
