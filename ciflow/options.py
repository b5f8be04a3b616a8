"""What one solve is asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from numbers import Integral

from ciflow.arrays import Complexes
from ciflow.controls.protocol import Control
from ciflow.starts import NAMES


@dataclass(frozen=True, eq=False)
class Options:
    """The options of `ciflow.solve`, with `start` in the engine's bus order.

    `retry` lets a solve that fails from the given start go on as with start="auto".
    """

    start: str | Complexes = "auto"
    tolerance: float = 1e-8
    max_iterations: int | None = None
    controls: Sequence[Control] = ()
    acceleration: float = 1.0
    keep_iterates: bool = False
    retry: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.start, str) and self.start not in ("auto", *NAMES):
            choices = ", ".join(("auto", *NAMES))
            raise ValueError(f"unknown start {self.start!r}; give voltages, or one of {choices}")
        if not 0 < self.tolerance < inf:
            raise ValueError(f"tolerance must be above 0, not {self.tolerance}")
        limit = self.max_iterations
        if limit is not None and not (isinstance(limit, Integral) and limit >= 0):
            raise ValueError(f"max_iterations must be a whole number from 0, not {limit!r}")
        if not 0 < self.acceleration < 2:
            raise ValueError(f"acceleration must lie between 0 and 2, not {self.acceleration}")
        for control in self.controls:
            if not isinstance(control, Control):
                raise TypeError(f"{control!r} is not one of ciflow's controls")
