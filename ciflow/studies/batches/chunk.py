"""The solutions of some rows of a study."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ciflow.border.binding import settings_of
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Ints
from ciflow.formulations.state import State
from ciflow.inverters.at_buses import BusInverters
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.dispatch import Dispatch
from ciflow.statuses import SOLVED
from ciflow.studies.batches.base_case import LaneSettings

_NONE = np.empty(0, np.int64)


class Controlled(NamedTuple):
    """Where a row's controls and devices ended, and what they changed of the grid."""

    settings: list[Setting] | LaneSettings
    branches: Ints = _NONE
    two_ports: Complexes = np.empty((0, 4), np.complex128)  # Of those branches.
    buses: Ints = _NONE
    added_shunt: Complexes = np.empty(0, np.complex128)  # At those buses.
    live_converters: Bools | None = None
    converted: Floats | None = None
    temperature: Floats | None = None
    new_slacks: tuple[int, ...] = ()
    inverters: BusInverters | None = None
    carried: Mapping[int, float] | None = None  # Tap settings for the next step, by control.
    latched: Ints = _NONE  # A feeder's loads that are kept on one side of a jump in their model.

    def each_setting(self) -> Iterable[Setting]:
        return self.settings.each() if isinstance(self.settings, LaneSettings) else self.settings


class Chunk(NamedTuple):
    """`voltage` is NaN at a de-energised bus, and throughout a row that failed."""

    voltage: Complexes
    status: Bytes
    solved_share: Floats  # Of the way to each row. It is NaN in a row that failed but met no nose.
    controlled: dict[int, Controlled]
    dispatch: Dispatch | None  # None for a feeder.

    @classmethod
    def of(cls, shape: tuple[int, int], dispatch: Dispatch | None = None) -> "Chunk":
        voltage, status = np.empty(shape, np.complex128), np.full(shape[0], SOLVED, np.uint8)
        return cls(
            voltage=voltage,
            status=status,
            solved_share=np.ones(shape[0]),
            controlled={},
            dispatch=dispatch,
        )

    def put(self, span: slice, part: "Chunk") -> None:
        """Take in some rows, unless they were solved in these very arrays."""
        self.controlled.update({span.start + row: own for row, own in part.controlled.items()})
        if part.voltage.base is not self.voltage:
            self.voltage[span], self.status[span] = part.voltage, part.status
            self.solved_share[span] = part.solved_share
            pairs: Any = zip(self.dispatch or (), part.dispatch or (), strict=True)
            for whole, own in pairs:
                whole[span] = own

    def rows(self, span: slice) -> "Chunk":
        own = range(len(self.status))[span] if self.controlled else ()
        return Chunk(
            voltage=self.voltage[span],
            status=self.status[span],
            solved_share=self.solved_share[span],
            controlled={
                k: self.controlled[row] for k, row in enumerate(own) if row in self.controlled
            },
            dispatch=self.dispatch and self.dispatch.rows(span),
        )

    def fail(self, row: int, status: int, solved_share: float = np.nan) -> None:
        self.voltage[row], self.status[row], self.solved_share[row] = np.nan, status, solved_share

    def take_state(self, row: int, state: State) -> None:
        assert self.dispatch is not None
        self.voltage[row] = np.where(state.network.supplied, state.voltage, np.nan)
        self.dispatch.take(row, state)

    def take(self, row: int, attempt: StartAttempt) -> bool:
        """Returns whether the attempt solves the row."""
        if attempt.status != SOLVED:
            self.fail(row, attempt.status, attempt.solved_share)
            return False
        state, network = attempt.state, attempt.state.network
        self.take_state(row, state)
        settings = settings_of(attempt.loops, attempt.setting_order)
        if settings or network.devices or network.new_slacks:
            branches = np.flatnonzero((state.two_ports != network.two_ports).any(axis=1))
            buses = np.flatnonzero(state.added_shunt)
            self.controlled[row] = Controlled(
                settings=settings,
                branches=branches,
                two_ports=state.two_ports[branches],
                buses=buses,
                added_shunt=state.added_shunt[buses],
                live_converters=network.live_converters,
                converted=state.converted,
                temperature=state.temperature,
                new_slacks=network.new_slacks,
                inverters=state.inverters,
                carried=attempt.carried(),
            )
        return True
