"""pandapower's ContinuousTapControl as a TapChanger inside Newton's method."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.loops.net_studies import SolvedNet
from ciflow.adapters.loops.positions import Slots
from ciflow.adapters.loops.ways import NoBatch, describe
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.compiled.arrays import Floats
from ciflow.controls.tap_changer import ParallelTaps

_UNBOUNDED = 0.2, 5.0


class _KeptTaps(ParallelTaps):
    is_kept = True


class _Aim(NamedTuple):
    """Taps with the same one move together."""

    node: int
    vm_pu: float
    deadband: float
    lowest: float
    highest: float
    ratio: float


class _Tap(NamedTuple):
    branch: int
    bus: Any
    aim: _Aim


class ContinuousControls:
    def __init__(self, net: Net, solved: SolvedNet, controllers: Sequence[Any]) -> None:
        self.slots, self._solved = Slots(net), solved
        self._taps = [tap for each in controllers for tap in self._taps_of(net, each)]
        if len(self._taps) > len(self.slots):
            raise NoBatch("two ContinuousTapControls move one tap")
        groups: dict[_Aim, list[_Tap]] = {}
        for tap in self._taps:
            groups.setdefault(tap.aim, []).append(tap)
        self._group = [list(groups).index(tap.aim) for tap in self._taps]
        key_at = solved.grid.labels.branch.key_at
        self.controls = [
            _KeptTaps(
                key_at(first.branch),
                others=tuple(key_at(other.branch) for other in others),
                bus=first.bus,
                vm_pu=aim.vm_pu,
                deadband=aim.deadband,
                min_ratio=aim.lowest,
                max_ratio=aim.highest,
            )
            for aim, (first, *others) in groups.items()
        ]

    def _taps_of(self, net: Net, control: Any) -> Iterator[_Tap]:
        if control.nothing_to_do(net):
            return
        grid, ids = self._solved.grid, np.atleast_1d(control.element_index)
        element: Any = self._solved.model.elements[control.element]
        buses, aims, tolerances = (
            np.broadcast_to(each, ids.shape).tolist()
            for each in (control.trafobus, control.vm_set_pu, control.tol)
        )
        for id_, bus, vm_pu, tolerance in zip(ids.tolist(), buses, aims, tolerances, strict=True):
            branch = element.tapped_branches(element.table.index.get_loc(id_))[0]
            if not (np.isfinite(grid.taps.step[branch]) and grid.live_branches[branch]):
                raise NoBatch(f"{describe(control)} has a tap that is no plain ratio in service")
            limits = grid.taps.lowest[branch], grid.taps.highest[branch]
            lowest, highest = limits if control.check_tap_bounds else _UNBOUNDED
            aim = _Aim(
                node=grid.labels.bus.find(bus),
                vm_pu=vm_pu,
                deadband=0.99 * vm_pu * tolerance / (1 + tolerance),
                lowest=lowest,
                highest=highest,
                ratio=grid.taps.ratio[branch],
            )
            self.slots.of(control.element, "tap_pos", id_)
            yield _Tap(branch=branch, bus=bus, aim=aim)

    def put_into_net(self, positions: Floats) -> None:
        self.slots.write(positions)

    def positions(self, result: BatchResult) -> Floats:
        """[step, slot]"""
        taps, branches = self._solved.grid.taps, [tap.branch for tap in self._taps]
        ratio = result.table("controls", "setting").reindex(columns=self._group).to_numpy(float)
        positions: Floats = taps.neutral[branches] + (ratio - 1) / taps.step[branches]
        return positions.round(11)  # pandapower knows a tap at its limit by equality.
