"""A net's controllers, sorted by what a batch does with each."""

from collections.abc import Sequence
from typing import Any

from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController
from pandapower.control.controller.shunt_control import DiscreteShuntController

from ciflow.adapters.loops.cells import Key
from ciflow.adapters.loops.const_profiles import (
    ConstProfile,
    ConstReader,
    first_with_changing_factor,
)
from ciflow.adapters.loops.der_controls import refuse_user_models
from ciflow.adapters.loops.fallback import NoBatch, describe, is_unmodified
from ciflow.adapters.loops.merging import Level
from ciflow.adapters.pandapower.internals import Net

_SLACK_COLUMNS = ("ext_grid", "bus"), ("ext_grid", "in_service")


class ControllerGroups:
    """ConstControls become `profiles`. The `closed_loop` ones read results: `continuous` taps
    act inside Newton's method, and the others `in_rounds` between solves, with a list by level.
    """

    def __init__(self, net: Net, order: Sequence[Level], initial_run: bool) -> None:
        self.profiles: list[ConstProfile] = []
        self.in_rounds: list[list[Any]] = []
        self.continuous: list[Any] = []
        reader = ConstReader(net)
        for level in order:
            self.in_rounds.append([])
            for controller, its_net in level:
                if its_net is not net:
                    raise NoBatch(f"{describe(controller)} is of another net")
                self._add(controller, reader)
        self.closed_loop = [each for level in self.in_rounds for each in level] + self.continuous
        if self.closed_loop:
            self._refuse_what_interferes(order, initial_run)
        written = [profile.key for profile in self.profiles]
        written += [key for each in self.closed_loop for key in _written_by(each)]
        if found := first_with_changing_factor(net, self.profiles, written):
            cause = "has a scale_factor that is a view of a column being written"
            raise NoBatch(f"{describe(found.controller)} {cause}")

    def _add(self, controller: Any, reader: ConstReader) -> None:
        if is_unmodified(controller, ConstControl):
            if controller.data_source is not None:  # Else it writes back what is there.
                self.profiles.append(reader.read(controller))
        elif is_unmodified(controller, DiscreteTapControl, DiscreteShuntController):
            self.in_rounds[-1].append(controller)
        elif is_unmodified(controller, DERController):
            refuse_user_models(controller)
            self.in_rounds[-1].append(controller)
        elif not is_unmodified(controller, ContinuousTapControl):
            raise NoBatch(f"{describe(controller)} runs code that ciflow does not know")
        elif not any(controller is each for each in self.continuous):
            self.continuous.append(controller)

    def _refuse_what_interferes(self, order: Sequence[Level], initial_run: bool) -> None:
        first = describe(self.closed_loop[0])
        if self.continuous and any(self.in_rounds):
            raise NoBatch(f"{describe(self.continuous[0])} acts beside {first}")
        by_level = ({id(c) for c, _ in level if type(c) is ContinuousTapControl} for level in order)
        if any(0 < len(found) < len(self.continuous) for found in by_level):
            # pandapower does not return to a level, so a later one moves it off its set-points.
            raise NoBatch("ContinuousTapControls act on several levels")
        if not initial_run and {type(each) for each, _ in order[0]} != {ConstControl}:
            raise NoBatch(f"{first} has no initial_run, and reads the last step's results")
        moving = (each for each in self.closed_loop if type(each) is not DERController)
        moved = {getattr(each, "element", "shunt") for each in moving}
        for profile in self.profiles:
            if profile.key[0] in moved or profile.key in _SLACK_COLUMNS:
                raise NoBatch(f"{describe(profile.controller)} changes what {first} reads")


def _written_by(controller: Any) -> list[Key]:
    if type(controller) is DERController:
        return [(controller.element, "p_mw"), (controller.element, "q_mvar")]
    if type(controller) is DiscreteShuntController:
        return [("shunt", "step")]
    return [(controller.element, "tap_pos")]
