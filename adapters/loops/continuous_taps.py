"""pandapower's ContinuousTapControl as a TapChanger inside Newton's method."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.loops.cells import ControlledCells
from ciflow.adapters.loops.fallback import NoBatch, describe
from ciflow.adapters.loops.net_studies import SolvedNet
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.compiled.arrays import Floats
from ciflow.controls.tap_changer import ParallelTaps

_UNBOUNDED = 0.2, 5.0


class _KeptTaps(ParallelTaps):
    is_kept = True


class _TapSettings(NamedTuple):
    """Taps with equal settings move together, as one control."""

    node: int
    vm_pu: float
    deadband: float
    lowest: float
    highest: float
    ratio: float


class _ContinuousTap(NamedTuple):
    branch: int
    bus: Any
    settings: _TapSettings


class ContinuousTaps:
    def __init__(self, net: Net, solved: SolvedNet, controllers: Sequence[Any]) -> None:
        self.cells, self._solved = ControlledCells(net), solved
        self._taps = [tap for each in controllers for tap in self._taps_of(net, each)]
        if len(self._taps) > len(self.cells):
            raise NoBatch("two ContinuousTapControls move one tap")
        groups: dict[_TapSettings, list[_ContinuousTap]] = {}
        for tap in self._taps:
            groups.setdefault(tap.settings, []).append(tap)
        # Each way may be off by `tol` to either side, and taps in series add up.
        self.voltage_tolerance = 1e-6 + 3 * sum(settings.deadband for settings in groups)
        self._group = [list(groups).index(tap.settings) for tap in self._taps]
        key_at = solved.grid.labels.branch.key_at
        self.controls = [
            _KeptTaps(
                key_at(first.branch),
                others=tuple(key_at(other.branch) for other in others),
                bus=first.bus,
                vm_pu=settings.vm_pu,
                deadband=settings.deadband,
                min_ratio=settings.lowest,
                max_ratio=settings.highest,
            )
            for settings, (first, *others) in groups.items()
        ]

    def _taps_of(self, net: Net, control: Any) -> Iterator[_ContinuousTap]:
        if control.nothing_to_do(net):
            return
        grid, ids = self._solved.grid, np.atleast_1d(control.element_index)
        element: Any = self._solved.model.elements[control.element]
        buses, vm_set, tols = (
            np.broadcast_to(each, ids.shape).tolist()
            for each in (control.trafobus, control.vm_set_pu, control.tol)
        )
        for id_, bus, vm_pu, tol in zip(ids.tolist(), buses, vm_set, tols, strict=True):
            branch = element.tapped_branches(element.table.index.get_loc(id_))[0]
            if not (np.isfinite(grid.taps.step[branch]) and grid.live_branches[branch]):
                raise NoBatch(f"{describe(control)} has a tap that is no plain ratio in service")
            limits = grid.taps.lowest[branch], grid.taps.highest[branch]
            lowest, highest = limits if control.check_tap_bounds else _UNBOUNDED
            settings = _TapSettings(
                node=grid.labels.bus.find(bus),
                vm_pu=vm_pu,
                deadband=0.99 * vm_pu * tol / (1 + tol),  # Just inside |1 - vm_pu / |V|| < tol.
                lowest=lowest,
                highest=highest,
                ratio=grid.taps.ratio[branch],
            )
            self.cells.add(control.element, "tap_pos", id_)
            yield _ContinuousTap(branch=branch, bus=bus, settings=settings)

    def put_into_net(self, positions: Floats) -> None:
        self.cells.write(positions)

    def positions(self, result: BatchResult) -> Floats:
        """The `tap_pos` [step, cell] that the solved ratios stand for."""
        taps, branches = self._solved.grid.taps, [tap.branch for tap in self._taps]
        ratio = result.table("controls", "setting").reindex(columns=self._group).to_numpy(float)
        positions: Floats = taps.neutral[branches] + (ratio - 1) / taps.step[branches]
        return positions.round(11)  # pandapower knows a tap at its limit by equality.
