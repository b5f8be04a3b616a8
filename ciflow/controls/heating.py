"""Lines whose resistance follows their temperature, which follows their current."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ciflow.border.protocol import Control, Derivatives, Loop, Probe, Terms, terminals
from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.formulations.state import State
from ciflow.grid.elements import Device

# Temperatures are unknowns in this many kelvin, so that they are of like size with the others.
_UNIT = 100.0
# As in pandapower, the resistance stops rising this far above the reference temperature.
_MOST_RISE = 250.0
_SERIES = np.array([1, -1, -1, 1])


@dataclass(frozen=True, eq=False)
class Heating(Control, Device):
    """The engine's `branches` have their resistance at `reference` °C, and `alpha` more for each K.

    With the series current I and the loss P in per unit, their temperature is the sum of the rows
    of `heat` times 1, I², I⁴ and P.
    """

    rank = -1

    branches: Ints
    reference: Floats
    alpha: Floats
    heat: Floats

    def __str__(self) -> str:
        return "the lines' temperatures"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        branches = np.concatenate([control.branches for control in controls])
        live = state.network.live_branches[branches]
        joined = Heating(
            branches=branches[live],
            reference=np.concatenate([control.reference for control in controls])[live],
            alpha=np.concatenate([control.alpha for control in controls])[live],
            heat=np.hstack([control.heat for control in controls])[:, live],
        )
        return _Temperatures(state, joined)

    def resistance_factor(self, temperature: Floats) -> Floats:
        factor: Floats = 1 + self.alpha * np.minimum(temperature - self.reference, _MOST_RISE)
        return factor


class _Temperatures(Loop):
    """The first round is at the temperatures without current. A start's currents can be wild."""

    is_local = is_passive = warms_up = True

    def __init__(self, state: State, lines: Heating) -> None:
        super().__init__(state, len(lines.branches))
        self._lines, table = lines, state.network.branches
        self._z = table.impedance[0, lines.branches]
        self._ends = np.array((table.from_bus[lines.branches], table.to_bus[lines.branches]))
        self._shunts = state.two_ports[lines.branches] - _SERIES / self._z[:, None]
        self._every = np.arange(len(self._z))
        self._twice = np.tile(self._every, 2)
        self._places = np.concatenate([terminals(state, lines.branches, end) for end in (0, 1)])
        state.temperature = np.full(len(table.ratio), np.nan)
        self.held[:] = True
        self.move(lines.heat[0] / _UNIT)

    def name(self, control: int) -> str:
        return "tdpf"

    def move(self, unknowns: Floats) -> None:
        self.unknowns, branches = unknowns, self._lines.branches
        self._r = self._z.real * self._lines.resistance_factor(_UNIT * unknowns)
        self._y: Complexes = 1 / (self._r + 1j * self._z.imag)
        self.state.set_two_ports(branches, self._shunts + _SERIES * self._y[:, None])
        assert self.state.temperature is not None
        self.state.temperature[branches] = _UNIT * unknowns

    def check(self, probe: Probe) -> bool:
        was_held = bool(self.held.any())
        self.held[:] = False
        return was_held

    def _currents(self) -> tuple[Array, Complexes, Floats]:
        """The ends' voltages, the voltage across, and I²."""
        ends = self.state.voltage[self._ends]
        across = ends[0] - ends[1]
        return ends, across, np.abs(across * self._y) ** 2

    def residual(self) -> Floats:
        square, (rest, first, second, by_loss) = self._currents()[2], self._lines.heat
        wanted: Floats = rest + square * (first + second * square + by_loss * self._r)
        return self.unknowns - wanted / _UNIT

    def allowed(self, tolerance: float) -> float:
        return max(tolerance, 1e-9)

    def derivatives(self) -> Derivatives:
        (ends, across, square), lines, y = self._currents(), self._lines, self._y
        _, first, second, by_loss = lines.heat / _UNIT
        is_rising = _UNIT * self.unknowns - lines.reference < _MOST_RISE
        d_r = self._z.real * lines.alpha * _UNIT * is_rising
        by_square, y_square = first + 2 * second * square + by_loss * self._r, np.abs(y) ** 2
        own = 1 - square * d_r * (by_loss - 2 * by_square * self._r * y_square)
        signed = ends * ((1,), (-1,))
        effect = signed * np.conj(-y * y * d_r * across)
        by_voltage = -2 * by_square * y_square * across * signed.conj()
        return Derivatives(
            Terms(own=self._twice, at=self._places, value=effect.ravel()),
            by_voltage=Terms(own=self._twice, at=self._ends.ravel(), value=by_voltage.ravel()),
            by_unknown=Terms(own=self._every, at=self._every, value=own),
        )
