"""A net's controllers, sorted by what a batch does with each."""

from collections.abc import Sequence
from typing import Any

from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController
from pandapower.control.controller.shunt_control import DiscreteShuntController

from ciflow.adapters.loops.ders import refuse_foreign_parts
from ciflow.adapters.loops.feeds import Feed, FeedReader
from ciflow.adapters.loops.merging import Level
from ciflow.adapters.loops.ways import NoBatch, describe, is_stock
from ciflow.adapters.pandapower.internals import Net

_SLACK_COLUMNS = ("ext_grid", "bus"), ("ext_grid", "in_service")


class Cast:
    """`followed` has a list for each level. `solves_first` is pandapower's "initial run"."""

    def __init__(self, net: Net, order: Sequence[Level], solves_first: bool) -> None:
        self.feeds: list[Feed] = []
        self.followed: list[list[Any]] = []
        self.continuous: list[Any] = []
        reader = FeedReader(net)
        for level in order:
            self.followed.append([])
            for controller, its_net in level:
                if its_net is not net:
                    raise NoBatch(f"{describe(controller)} is of another net")
                self._add(controller, reader)
        self.movers = [each for level in self.followed for each in level] + self.continuous
        if self.movers:
            self._refuse_what_interferes(order, solves_first)

    def _add(self, controller: Any, reader: FeedReader) -> None:
        if is_stock(controller, ConstControl):
            if controller.data_source is not None:  # Else it writes back what is there.
                self.feeds.append(reader.read(controller))
        elif any(is_stock(controller, k) for k in (DiscreteTapControl, DiscreteShuntController)):
            self.followed[-1].append(controller)
        elif is_stock(controller, DERController):
            refuse_foreign_parts(controller)
            self.followed[-1].append(controller)
        elif not is_stock(controller, ContinuousTapControl):
            raise NoBatch(f"{describe(controller)} runs code that ciflow does not know")
        elif not any(controller is each for each in self.continuous):
            self.continuous.append(controller)

    def _refuse_what_interferes(self, order: Sequence[Level], solves_first: bool) -> None:
        first = describe(self.movers[0])
        if self.continuous and any(self.followed):
            raise NoBatch(f"{describe(self.continuous[0])} acts beside {first}")
        if not solves_first and {type(each) for each, _ in order[0]} != {ConstControl}:
            raise NoBatch(f"{first} has no initial_run, and reads the last step's results")
        moved = {
            getattr(each, "element", "shunt")
            for each in self.movers
            if type(each) is not DERController
        }
        for feed in self.feeds:
            if feed.key[0] in moved or feed.key in _SLACK_COLUMNS:
                raise NoBatch(f"{describe(feed.controller)} changes what {first} reads")
