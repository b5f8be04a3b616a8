"""The script's mode and its clock. Step k is k + 1 step sizes after the start."""

from typing import NamedTuple

import numpy as np

from ciflow.adapters.opendss.history import History
from ciflow.adapters.opendss.instance import Instance
from ciflow.compiled.arrays import Floats

TIMED_MODES = "daily", "yearly", "duty"
MOST_STEPS = 100_000_000
_CONTROLS_OFF, _STATIC = -1, 0


class Clock(NamedTuple):
    steps: int
    step_seconds: float
    start_seconds: float = 0.0

    def hours(self) -> Floats:
        """To the last bit as in OpenDSS, since that decides halfway between a shape's points."""
        seconds = self.start_seconds + self.step_seconds * np.arange(1, self.steps + 1)
        hours, rest = np.divmod(seconds, 3600)
        return np.asarray(hours + rest / 3600)


def clock_of(instance: Instance) -> Clock:
    solution = instance.ActiveCircuit.Solution
    return Clock(
        steps=steps_in(instance),
        step_seconds=solution.StepSize,
        start_seconds=3600 * solution.Hour + solution.Seconds,
    )


def steps_in(instance: Instance) -> int:
    return max(0, int(instance.ActiveCircuit.Solution.Number))


def advance(instance: Instance, steps: int) -> None:
    clock, solution = clock_of(instance), instance.ActiveCircuit.Solution
    hours, seconds = divmod(clock.start_seconds + steps * clock.step_seconds, 3600)
    solution.Hour, solution.Seconds = int(hours), seconds


def set_mode(instance: Instance, history: History, word: str) -> None:
    """OpenDSS resets its clock and its controls, and is then put back into snapshot mode."""
    modes, solution = ("snapshot", *TIMED_MODES), instance.ActiveCircuit.Solution
    known = (mode for mode in modes if mode.startswith(word) or word.startswith(mode))
    history.mode = next(known, word)
    history.is_time_driven = history.mode == "duty"
    instance.Text.Command = f"set mode={history.mode if history.mode in modes else 'snapshot'}"
    steps, seconds = solution.Number, solution.StepSize
    instance.Text.Command = "set mode=snapshot"
    solution.Number, solution.StepSize = steps, seconds


def controls_act(instance: Instance) -> bool:
    return bool(instance.ActiveCircuit.Solution.ControlMode != _CONTROLS_OFF)


def controls_wait(instance: Instance, history: History) -> bool:
    """Whether OpenDSS's would wait out their delays, from step to step."""
    return history.is_time_driven or instance.ActiveCircuit.Solution.ControlMode > _STATIC
