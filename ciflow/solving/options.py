"""What one solve is asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Complexes
from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.controls.q_limits import QLimits
from ciflow.errors import CaseError, warn
from ciflow.grid.network import Network
from ciflow.solving.starts import NAMES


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


def standard_controls(
    network: Network,
    q_limits: bool | int,
    release_q_limits: bool,
    distributed_slack: bool | ArrayLike,
) -> list[Control]:
    """The controls that keywords switch on."""
    controls: list[Control] = []
    if q_limits not in (0, 1, 2):
        raise ValueError(f"q_limits must be False, True or 2, not {q_limits!r}")
    asked = {
        "q_limits": q_limits or release_q_limits,
        "distributed_slack": np.any(distributed_slack),
    }
    for name in network.stored_options:
        if not asked[name]:
            warn(f"the net's user_pf_options ask for {name}, which is off here; pass {name}=True")
    if q_limits or release_q_limits:
        controls.append(QLimits(worst_first=q_limits == 2, release=release_q_limits))
    if isinstance(distributed_slack, int | np.bool_):
        return [*controls, DistributedSlack()] if distributed_slack else controls
    given, position = np.asarray(distributed_slack, float), network.labels.gen.position
    if given.shape != position.shape or np.isinf(given).any():
        raise CaseError(
            f"distributed_slack needs a finite weight for each of the {len(position)} generators"
        )
    weights = np.zeros(len(network.gens.bus))
    weights[position[position >= 0]] = given[position >= 0]
    return [*controls, DistributedSlack(weights)]
