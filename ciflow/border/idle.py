"""What stands in for a control that the grid leaves with nothing to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from ciflow.border.protocol import Control, Loop, Setting
from ciflow.formulations.state import State


@dataclass(frozen=True)
class Idle(Control):
    control: object
    reason: str = ""

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _IdleLoop(state, controls)


class _IdleLoop(Loop):
    is_idle = True

    def __init__(self, state: State, controls: Sequence[Idle]) -> None:
        super().__init__(state)
        self._controls = controls

    def settings(self) -> list[Setting]:
        return [Setting.idle(str(idle.control)) for idle in self._controls]
