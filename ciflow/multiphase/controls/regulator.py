"""Step-voltage regulators, with line-drop compensation, as OpenDSS's static mode moves them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

from ciflow.border.protocol import Setting
from ciflow.multiphase.controls.protocol import (
    LARGEST,
    Action,
    ControlState,
    StepControl,
    terminal_power,
)

# Of the steps that seem needed, this share is taken at once, so that regulators in a row settle.
_STEP_SHARE = 0.7
# A range of taps may reach through 0, where there is no transformer.
LEAST_RATIO = 0.1


class Band(NamedTuple):
    """In the relay's volts. `drop` is R + jX at the rated current; `drop_z` stands in for it."""

    centre: float
    width: float
    drop: complex
    drop_z: float


class Reversal(NamedTuple):
    """When more than `watts` flow back, it regulates its other side, unless it is `cogen`."""

    watts: float
    delay: float
    cogen: bool
    to_neutral: bool
    band: Band


@dataclass(frozen=True, eq=False)
class TapRegulator(StepControl):
    """At a position, the tap's ratio is `middle` + position × `step`.

    `sensed` has, for each phase, the two of its `nodes` that the relay is between, and `local`
    those of the winding's first phase where the relay is at another bus. A step raises the relay's
    voltage by `step_volts`.
    """

    middle: float
    step: float
    most: float
    steps_at_once: int
    step_volts: float
    sensed: tuple[tuple[int, int], ...]
    local: tuple[int, int] | None
    phase: int
    pt_ratio: float
    local_pt_ratio: float
    rated_amps: float
    band: Band
    limit_volts: float
    delay: float
    is_inverse: bool
    reversal: Reversal | None

    @property
    def lowest(self) -> float:
        return max(-self.most, ceil((LEAST_RATIO - self.middle) / self.step))

    def weights(self, position: float) -> Sequence[float]:
        ratio = self.middle + position * self.step
        return 1.0, 1 / ratio, 1 / ratio**2

    def action(
        self, volts: Sequence[complex], amps: Sequence[complex], state: ControlState
    ) -> Action:
        action, reversal = self._tap_action(volts, amps, state), self.reversal
        if reversal:
            forward = -terminal_power(volts, amps).real
            flips = forward > reversal.watts if state.is_reversed else forward < -reversal.watts
            if flips and (action.state == state or reversal.delay <= action.delay):
                flipped = state._replace(is_reversed=not state.is_reversed)
                return Action(value=action.value, state=flipped, delay=reversal.delay)
        return action

    def setting(self, state: ControlState, value: float) -> Setting:
        band, position = self._band(state), state.position
        details: dict[str, object] = {"ratio": self.middle + position * self.step}
        details |= {"band": band.width, "reversed": state.is_reversed}
        at_limit = abs(position) > self.most - 1e-6
        return Setting(
            control=self.name,
            setting=position,
            unit="tap position",
            target=band.centre,
            value=value,
            at_limit=at_limit,
            details=details,
        )

    def _band(self, state: ControlState) -> Band:
        return self.reversal.band if self.reversal and state.is_reversed else self.band

    def _tap_action(
        self, volts: Sequence[complex], amps: Sequence[complex], state: ControlState
    ) -> Action:
        band, position = self._band(state), state.position
        value, local = self._relay_volts(volts, amps, band)
        is_backwards = state.is_reversed and self.reversal is not None and not self.reversal.cogen
        value /= self.middle + position * self.step if is_backwards else 1.0
        if is_backwards and self.reversal and self.reversal.to_neutral:
            steps = round((1 - self.middle) / self.step - position)
        elif local > self.limit_volts or abs(band.centre - value) > band.width / 2:
            boost = self.limit_volts - local if local > self.limit_volts else band.centre - value
            steps = round(boost / self.step_volts) * (-1 if is_backwards else 1)
        else:
            steps = 0
        if not steps or not self.steps_at_once:
            return Action(value=value, state=state, delay=0.0)
        taken = min(max(int(_STEP_SHARE * abs(steps)), 1), self.steps_at_once)
        position = min(max(position + (taken if steps > 0 else -taken), self.lowest), self.most)
        band_error = min(10.0, 2 * abs(self.band.centre - value) / max(self.band.width, 1e-9))
        delay = self.delay / max(band_error, 1e-9) if self.is_inverse else self.delay
        return Action(value=value, state=state._replace(position=position), delay=delay)

    def _relay_volts(
        self, volts: Sequence[complex], amps: Sequence[complex], band: Band
    ) -> tuple[float, float]:
        """With the line's drop taken off, and at the regulator itself."""
        across = [volts[plus] - volts[minus] for plus, minus in self.sensed]
        phase, sizes = self.phase, [abs(v) for v in across]
        if phase < 0:
            phase = sizes.index(max(sizes) if phase == LARGEST else min(sizes))
        relay = across[phase] / self.pt_ratio
        if self.local:
            own = volts[self.local[0]] - volts[self.local[1]]
            return abs(relay), abs(own) / self.local_pt_ratio
        current = amps[phase] / self.rated_amps
        if self.band.drop_z:
            return abs(abs(relay) - abs(current) * band.drop_z), abs(relay)
        is_compensated = bool(self.band.drop)
        return abs(relay + band.drop * current * is_compensated), abs(relay)
