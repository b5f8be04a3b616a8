"""Capacitor banks that a relay switches step by step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ciflow.border.protocol import Setting
from ciflow.multiphase.controls.protocol import (
    LARGEST,
    MEAN,
    Action,
    ControlState,
    StepControl,
    terminal_power,
)


class Override(NamedTuple):
    """Below `low` the bank closes and above `high` it opens, whatever else the relay sees."""

    sensed: tuple[tuple[int, int], ...]
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class CapacitorSwitch(StepControl):
    """The position is the number of steps that are on. `quantity` is what it watches.

    That is "voltage", "current", "kvar" or "powerfactor", which counts from 0 (lagging) over 1 to
    2 (leading). A power factor closes the first step only above `least_kvar`, and the others above
    half their own. `sensed` has the pairs of `nodes` that the relay is between.
    """

    quantity: str
    on: float
    off: float
    sensed: tuple[tuple[int, int], ...]
    pt_phase: int
    pt_ratio: float
    phases: int
    ct_phase: int
    ct_ratio: float
    override: Override | None
    kvar: float
    least_kvar: float
    on_delay: float
    off_delay: float
    dead_time: float

    def weights(self, position: float) -> Sequence[float]:
        return [float(k == position) for k in range(len(self.basis))]

    def action(
        self, volts: Sequence[complex], amps: Sequence[complex], state: ControlState
    ) -> Action:
        position, steps = state.position, len(self.basis) - 1
        value, closes, opens = self._judge(volts, amps, position)
        if self.override:
            seen = self._volts(volts, self.override.sensed)
            if seen > self.override.high if position else seen < self.override.low:
                closes, opens = not position, bool(position)
        if opens and position:
            opened = ControlState(position=position - 1, has_just_opened=position == 1)
            return Action(value=value, state=opened, delay=self.off_delay)
        if closes and position < steps:
            delay = self.on_delay + self.dead_time * state.has_just_opened
            return Action(value=value, state=state._replace(position=position + 1), delay=delay)
        return Action(value=value, state=state, delay=0.0)

    def setting(self, state: ControlState, value: float) -> Setting:
        at_limit = state.position in (0, len(self.basis) - 1)
        details: dict[str, object] = {"band": abs(self.on - self.off)}
        centre = (self.on + self.off) / 2
        return Setting(
            control=self.name,
            setting=state.position,
            unit="steps",
            target=centre,
            value=value,
            at_limit=at_limit,
            details=details,
        )

    def _judge(
        self, volts: Sequence[complex], amps: Sequence[complex], position: float
    ) -> tuple[float, bool, bool]:
        """The value, whether it calls for one more step, and whether for one less."""
        if self.quantity == "voltage":
            value = self._volts(volts, self.sensed)
            return value, value < self.on, value > self.off
        if self.quantity == "current":
            value = _picked([abs(i) for i in amps[: self.phases]], self.ct_phase) / self.ct_ratio
            return value, value > self.on, value < self.off
        kva = terminal_power(volts, amps) / 1000
        if self.quantity == "kvar":
            return kva.imag, kva.imag > self.on, kva.imag < self.off
        value = abs(kva.real) / abs(kva) if kva else 1.0
        value = 2 - value if kva.imag < 0 else value
        least = self.kvar / (len(self.basis) - 1) / 2 if position else self.least_kvar
        return value, value < self.on and kva.imag > least, value > self.off

    def _volts(self, volts: Sequence[complex], sensed: Sequence[tuple[int, int]]) -> float:
        sizes = [abs(volts[plus] - volts[minus]) for plus, minus in sensed]
        return _picked(sizes, self.pt_phase) / self.pt_ratio


def _picked(sizes: Sequence[float], phase: int) -> float:
    if phase >= 0:
        return sizes[phase]
    return (
        sum(sizes) / len(sizes) if phase == MEAN else max(sizes) if phase == LARGEST else min(sizes)
    )
