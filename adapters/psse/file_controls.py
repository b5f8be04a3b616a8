"""The file's own tap changers, phase shifters, switched shunts and area interchange."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from ciflow.adapters.file_controls import FileControls
from ciflow.adapters.psse.buses import BusTable
from ciflow.adapters.psse.generators import Machines
from ciflow.adapters.psse.lines import BranchTable
from ciflow.adapters.psse.records import GridFile
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Ints
from ciflow.controls.interchange import AreaInterchange
from ciflow.controls.phase_shifter import PhaseShifter
from ciflow.controls.switched_shunt import SwitchedShunt
from ciflow.controls.tap_changer import ParallelTaps, TapChanger
from ciflow.errors import CaseError
from ciflow.grid.elements import SLACK

_VOLTAGE, _REACTIVE, _ACTIVE = 1, 2, 3
_MOST_LEVELS = 4096


class RecordControls(FileControls):
    def __init__(self, file: GridFile, buses: BusTable, node: Ints, held: Ints) -> None:
        super().__init__(node, held)
        self._file, self._buses = file, buses

    def find(self, windings: list[BranchTable], machines: Machines, kind: Ints) -> list[Control]:
        self._add_windings(windings)
        self._add_shunts()
        self._add_areas(machines, kind)
        return self.found()

    def _add_windings(self, tables: list[BranchTable]) -> None:
        """Like transformers that hold one voltage from one side move together."""
        leaders: dict[tuple[object, ...], int] = {}
        for key, at, tap in _enabled(tables):
            name = " ".join(key)
            bus = int(tap["cont"])
            likeness = (
                self._node[at],
                self._node[bus],
                *(tap[k] for k in ("ratio", "rmi", "rma", "ntp")),
            )
            if tap["cod"] == _VOLTAGE and bus >= 0 and likeness in leaders:
                leader: Any = self._controls[leaders[likeness]]
                self._controls[leaders[likeness]] = replace(leader, others=(*leader.others, key))
            elif tap["cod"] > _ACTIVE:
                self._leave(name, "this mode of control is not modelled")
            elif tap["cod"] != _VOLTAGE or self._claim(name, bus):
                try:
                    self._controls.append(self._winding_control(key, tap))
                except CaseError as error:
                    self._leave(name, str(error).partition(": ")[2])
                    continue
                if tap["cod"] == _VOLTAGE:
                    leaders[likeness] = len(self._controls) - 1
                    if tap["compensates"]:
                        self._note(name, "its load drop compensation is not modelled")

    def _winding_control(self, key: tuple[str, str], tap: dict[str, Any]) -> Control:
        middle, deadband = (tap["vma"] + tap["vmi"]) / 2, abs(tap["vma"] - tap["vmi"]) / 2
        if tap["cod"] == _ACTIVE:
            limits = {"min_degree": tap["rmi"], "max_degree": tap["rma"]}
            return PhaseShifter(key, p_mw=middle, deadband=deadband, **limits)
        if tap["cod"] == _REACTIVE:
            return TapChanger(key, q_mvar=middle, deadband=deadband, discrete=True)
        bus = int(self._buses.ids[tap["cont"]])
        return ParallelTaps(key, vm_pu=middle, bus=bus, deadband=deadband, discrete=True)

    def _add_shunts(self) -> None:
        records, buses = self._file["swshunt"], self._buses
        at, remote = buses.find(records, "ibus"), buses.find(records, "swreg", optional=True)
        mode, in_any_order = records.codes("modsw", 1), records.codes("adjm", 0) == 1
        high, low, initial = (
            records.numbers(*f) for f in (("vswhi", 1.0), ("vswlo", 1.0), ("binit", 0.0))
        )
        counts = np.array(
            [
                records.codes(f"n{k}", 0, range(10)) * (records.codes(f"s{k}", 1) > 0)
                for k in range(1, 9)
            ]
        )
        sizes = np.array([records.numbers(f"b{k}", 0.0) for k in range(1, 9)])
        for row in np.flatnonzero(records.in_service() & (mode != 0)).tolist():
            name = f"the switched shunt at bus {buses.ids[at[row]]}"
            held = int(at[row] if remote[row] < 0 else remote[row])
            levels = _levels(np.repeat(sizes[:, row], counts[:, row]).tolist(), in_any_order[row])
            if mode[row] > 2 or high[row] + low[row] <= 0:
                self._leave(name, "this mode of control is not modelled")
            elif len(levels) > 1 and self._claim(name, held):
                shunt = SwitchedShunt(
                    int(buses.ids[at[row]]),
                    vm_pu=(high[row] + low[row]) / 2,
                    levels_mvar=levels,
                    initial_mvar=initial[row],
                    controlled_bus=int(buses.ids[held]),
                    discrete=mode[row] == 1,
                    deadband=abs(high[row] - low[row]) / 2,
                )
                self._controls.append(shunt)

    def _add_areas(self, machines: Machines, kind: Ints) -> None:
        """The area of a slack makes up the difference."""
        records, area_of = self._file["area"], self._buses.records.numbers("area", 1.0)
        swing = self._buses.find(records, "isw", optional=True)
        export = records.numbers("pdes", 0.0)
        bands = np.abs(records.numbers("ptol", 10.0)).tolist()
        for area, bus, p_mw, band in zip(
            records.codes("iarea").tolist(), swing, export.tolist(), bands, strict=True
        ):
            if bus >= 0 and area not in area_of[kind == SLACK]:
                if gens := machines.listed_at(bus):
                    self._controls.append(
                        AreaInterchange(gens, area=area, p_mw=p_mw, deadband=band)
                    )
                else:
                    self._note(
                        f"area {area}",
                        "its slack bus has no machine in service, so its interchange is free",
                    )


def _enabled(tables: list[BranchTable]) -> Iterator[tuple[tuple[str, str], int, dict[str, Any]]]:
    for table in tables:
        for row in np.flatnonzero(table.in_service & (table.taps["cod"] > 0)).tolist():
            tap = {name: values[row].item() for name, values in table.taps.items()}
            yield (table.kind, table.ids[row]), int(table.ends[0, row]), tap


def _levels(steps: list[float], in_any_order: bool) -> list[float]:
    """Reactors and capacitors each go in as they are listed, unless any may go with any."""
    reactors, capacitors = ([b for b in steps if b * sign > 0] for sign in (-1, 1))
    levels = {0.0, *accumulate(reactors), *accumulate(capacitors)}
    if in_any_order:
        sums = {0.0}
        for step in steps:
            sums |= {round(each + step, 9) for each in sums} if len(sums) < _MOST_LEVELS else set()
        levels |= sums
    return sorted(levels)
