"""The solutions of some rows of a study."""

from typing import NamedTuple

import numpy as np

from ciflow.border.binding import settings_of
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.solving.attempt import StartAttempt

STATUSES = "solved", "split", "no solution", "low voltage", "no slack"
SOLVED, SPLIT, NO_SOLUTION, LOW_VOLTAGE, NO_SLACK = range(5)


class Controlled(NamedTuple):
    """Where a row's controls ended, and the branches that they changed, with their two-ports.

    `converted` and `temperature` are the state's.
    """

    settings: list[Setting]
    branches: Ints = np.empty(0, np.int64)
    two_ports: Complexes = np.empty((0, 4), np.complex128)
    converted: Floats | None = None
    temperature: Floats | None = None


class Chunk(NamedTuple):
    voltage: Complexes
    status: Array
    controlled: dict[int, Controlled]

    @classmethod
    def of(cls, count: int, buses: int, voltage: Complexes | None = None) -> "Chunk":
        voltage = np.empty((count, buses), np.complex128) if voltage is None else voltage
        return cls(voltage, np.full(count, SOLVED, np.uint8), {})

    def fail(self, row: int, status: int) -> None:
        self.voltage[row], self.status[row] = np.nan, status

    def take(self, row: int, attempt: StartAttempt) -> bool:
        """Returns whether the attempt solves the row."""
        if not attempt.converged or attempt.low_voltage:
            self.fail(row, LOW_VOLTAGE if attempt.converged else NO_SOLUTION)
            return False
        state, network = attempt.state, attempt.state.network
        self.voltage[row] = np.where(network.island >= 0, state.voltage, np.nan)
        settings = settings_of(attempt.loops, attempt.setting_order)
        if settings or network.devices:
            changed = np.flatnonzero((state.two_ports != network.two_ports).any(axis=1))
            found = state.two_ports[changed], state.converted, state.temperature
            self.controlled[row] = Controlled(settings, changed, *found)
        return True
