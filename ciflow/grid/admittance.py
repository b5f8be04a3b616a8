"""Branches as two-ports, and the bus admittance matrix that they add up to."""

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Indices, Ints, frozen
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import kernel
from ciflow.grid.elements import Branches
from ciflow.sparse.pattern import graph_pattern


class Wiring:
    """The pattern of the bus matrices, and the four entries (ff, ft, tf, tt) of each branch.

    Branches that are out of service keep their entries, so switching needs no new ordering.
    """

    def __init__(self, size: int, from_bus: Ints, to_bus: Ints, links: Ints | None = None) -> None:
        """`links` [2, link] are further pairs of buses that get an entry, in `link_entries`."""
        self._ends = size, from_bus.tobytes(), to_bus.tobytes()
        tails, heads = (from_bus, to_bus) if links is None else np.c_[[from_bus, to_bus], links]
        self.pattern, mutual = graph_pattern(size, tails, heads)
        mutual, self.link_entries = mutual[:, : len(from_bus)], mutual[0, len(from_bus) :]
        self.diagonal = self.pattern.indptr[:-1]
        self.entries: Indices = np.empty((len(from_bus), 4), np.uint32)
        self.entries[:, 0], self.entries[:, 3] = self.diagonal[from_bus], self.diagonal[to_bus]
        self.entries[:, 1], self.entries[:, 2] = mutual

    def fits(self, size: int, from_bus: Ints, to_bus: Ints) -> bool:
        return self._ends == (size, from_bus.tobytes(), to_bus.tobytes())

    def stamp(self, two_ports: Complexes, shunt: Complexes) -> Complexes:
        """The values of the bus matrix of these two-ports and shunts."""
        values = np.zeros(len(self.pattern.indices), np.complex128)
        _stamp(self.diagonal, self.entries, two_ports, shunt, values)
        return values


@kernel
def _stamp(
    diagonal: Indices, entries: Indices, two_ports: Complexes, shunt: Complexes, values: Complexes
) -> None:
    for bus in range(len(diagonal)):
        values[diagonal[bus]] = shunt[bus]
    for k in range(len(entries)):
        for corner in range(4):
            values[entries[k, corner]] += two_ports[k, corner]


def two_ports(
    impedance: Complexes, charging: Complexes, ratio: Floats, shift: Floats, live: Bools
) -> Complexes:
    """A row (y_ff, y_ft, y_tf, y_tt) for each branch; zeros where it is not `live`."""
    result = np.zeros((len(ratio), 4), np.complex128)
    # Copies give the kernel one signature, whether or not the caller's arrays are read-only.
    _fill_two_ports(
        impedance.copy(), charging.copy(), ratio.copy(), shift.copy(), live.copy(), result
    )
    return result


@kernel
def _fill_two_ports(
    impedance: Complexes,
    charging: Complexes,
    ratio: Floats,
    shift: Floats,
    live: Bools,
    result: Complexes,
) -> None:
    for k in range(len(ratio)):
        if live[k]:
            z_from, z_to = impedance[0, k], impedance[1, k]
            y_from = z_from.conjugate() * (1.0 / (z_from.real**2 + z_from.imag**2))
            y_to = z_to.conjugate() * (1.0 / (z_to.real**2 + z_to.imag**2))
            turn = complex(np.cos(shift[k]), np.sin(shift[k])) if shift[k] else 1.0 + 0.0j
            scale = 1.0 / ratio[k]
            result[k, 0] = (y_from + charging[0, k]) * (scale * scale)
            result[k, 1] = -y_from * turn * scale
            result[k, 2] = -y_to * turn.conjugate() * scale
            result[k, 3] = y_to + charging[1, k]


def terminal_powers(
    table: Branches, chosen: Ints | slice, ports: Complexes, voltage: Complexes
) -> Complexes:
    """The power into the `chosen` branches, whose two-ports are `ports`.

    It is [end, row of `voltage`, branch], and 0 where the voltage is NaN.
    """
    from_bus, to_bus = frozen(table.from_bus[chosen]), frozen(table.to_bus[chosen])
    require_shape("the two-ports", ports, (len(from_bus), 4))
    flows = np.empty((2, len(voltage), len(ports)), np.complex128)
    _fill_flows(from_bus, to_bus, ports, voltage, flows)
    return flows


@kernel
def _fill_flows(
    from_bus: Ints, to_bus: Ints, ports: Complexes, voltage: Complexes, flows: Complexes
) -> None:
    for row in range(len(voltage)):
        for k in range(len(ports)):
            v_from, v_to = voltage[row, np.uint64(from_bus[k])], voltage[row, np.uint64(to_bus[k])]
            if np.isnan(v_from.real + v_to.real):
                v_from = v_to = 0j
            flows[0, row, k] = v_from * (ports[k, 0] * v_from + ports[k, 1] * v_to).conjugate()
            flows[1, row, k] = v_to * (ports[k, 2] * v_from + ports[k, 3] * v_to).conjugate()


@kernel
def row_norms(rows: Indices, values: Complexes, size: int) -> Floats:
    """The sum of |g| + |b| over each row: the scale of that bus's equations."""
    norms = np.zeros(size)
    for p in range(len(rows)):
        norms[rows[p]] += abs(values[p].real) + abs(values[p].imag)
    return norms
