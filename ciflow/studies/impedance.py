"""The bus impedance matrix, a column at a time from the sparse factors of Y."""

import copy
from typing import NamedTuple, Self

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Ints
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.sparse.workspace import Workspace

# Impedances this far beyond the branches' own are rounding: the matrix is singular.
_SINGULAR = 1e12


class _Update(NamedTuple):
    """Z becomes Z - gain Z[buses, :]: the building algorithm's step, for a two-port."""

    buses: Ints
    gain: Complexes


class Impedances:
    """The inverse of Y with its shunts and charging. Buses that are `grounded` stay at 0."""

    def __init__(self, network: Network, grounded: Bools) -> None:
        pattern, self._lu = network.wiring.pattern, Workspace(network.wiring.pattern).lu
        self._free = ~grounded & (network.island >= 0)
        y = np.where(self._free[pattern.rows], network.equations.admittance, 0)
        y[network.wiring.diagonal[~self._free]] = 1
        self._lu.blocks[:, 0], self._lu.blocks[:, 1] = y, 1j * y
        self._updates: tuple[_Update, ...] = ()
        probe = self._lu.factorise(self._free.astype(np.complex128))
        if not (np.abs(probe) * network.equations.row_norm < _SINGULAR * len(probe)).all():
            raise CaseError(
                "the grid has no path to ground, so it has no impedance matrix; "
                "pass ground_slack=True to measure from the slack"
            )

    def columns(self, buses: Ints) -> Complexes:
        result = np.empty((len(self._free), len(buses)), np.complex128)
        for column, bus in enumerate(buses):
            current = np.zeros(len(self._free), np.complex128)
            current[bus] = self._free[bus]
            result[:, column] = self._lu.solve(current)
        for update in self._updates:
            result -= update.gain @ result[update.buses]
        return result

    def with_admittance(self, buses: Ints, admittance: Complexes) -> Self:
        """With ΔY added between the buses b: Z - Z[:, b] (1 + ΔY Z[b, b])⁻¹ ΔY Z[b, :]."""
        columns = self.columns(buses)
        coupling = np.eye(len(buses)) + admittance @ columns[buses]
        if np.linalg.svd(coupling, compute_uv=False)[-1] < 1e-9:
            raise CaseError("after this change a part of the grid would have no path to ground")
        other = copy.copy(self)
        other._updates += (_Update(buses, columns @ np.linalg.solve(coupling, admittance)),)
        return other
