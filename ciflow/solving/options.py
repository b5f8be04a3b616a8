"""What one solve is asked to do."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ciflow.border.idle import Idle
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

    `retry` lets a solve that fails from the given start go on as with start="auto". `timed`
    has compiled code note the time of its phases too. `carried` has the settings from the step
    before, by the control's place in the list.
    `after_outage`, a control that cannot work is no error, but joins the `idle`. `neighbour`
    is the solution of a like grid, for a continuation to begin at.
    """

    start: str | Complexes = "auto"
    tolerance: float = 1e-8
    max_iterations: int | None = None
    controls: Sequence[Control] = ()
    acceleration: float = 1.0
    keep_iterates: bool = False
    retry: bool = False
    timed: bool = False
    carried: Mapping[int, float] | None = None
    after_outage: bool = False
    idle: Sequence[Idle] = ()
    neighbour: Complexes | None = None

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


def listed(controls: Iterable[Control]) -> tuple[Control, ...]:
    if isinstance(controls, Control):
        raise TypeError(f"controls must be a list: pass [{type(controls).__name__}(...)]")
    return tuple(controls)


def all_controls(
    network: Network,
    controls: Iterable[Control] = (),
    q_limits: bool | int = False,
    release_q_limits: bool = False,
    distributed_slack: bool | ArrayLike = False,
) -> tuple[Control, ...]:
    """The user's controls, then those that keywords switch on."""
    if q_limits not in (0, 1, 2):
        raise ValueError(f"q_limits must be False, True or 2, not {q_limits!r}")
    controls = listed(controls)
    if network.stored_options:
        warn_of_stored_options(
            network.stored_options,
            q_limits=q_limits or release_q_limits,
            release_q_limits=release_q_limits,
            distributed_slack=np.any(distributed_slack),
            controls=controls,
        )
    if q_limits or release_q_limits:
        controls += (QLimits(worst_first=q_limits == 2, release=release_q_limits),)
    if isinstance(distributed_slack, int | np.bool_):
        return (*controls, DistributedSlack()) if distributed_slack else controls
    given, position = np.asarray(distributed_slack, float), network.labels.gen.position
    if given.shape != position.shape or np.isinf(given).any():
        raise CaseError(
            f"distributed_slack needs a finite weight for each of the {len(position)} generators"
        )
    weights = np.zeros(len(network.gens.bus))
    weights[position] = given
    return (*controls, DistributedSlack(weights))


def warn_of_stored_options(stored: Iterable[str], **asked: object) -> None:
    """`asked` has the caller's value for each of these options that it can take."""
    for name in stored:
        if not asked.get(name):
            value = 'net.user_pf_options["controls"]' if name == "controls" else True
            advice = f"; pass {name}={value}" if name in asked else ""
            warn(f"the net's user_pf_options ask for {name}, which is off here{advice}")
