"""pandapower's DiscreteTapControl and DiscreteShuntController as `VoltageBands`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pandapower.control import DiscreteTapControl

from ciflow.adapters.loops.cells import ControlledCells
from ciflow.adapters.loops.fallback import NoBatch, describe
from ciflow.adapters.pandapower.internals import Net
from ciflow.compiled.ref import ref
from ciflow.studies.voltage_bands import VoltageBands

_Band = dict[str, Any]  # One entry of each field of VoltageBands, and the id of the regulated bus.


class DiscreteControls:
    """The taps and shunts of one level. pandapower must have initialised their controllers."""

    def __init__(
        self, net: Net, controllers: Sequence[Any], cells: ControlledCells, shunts: dict[int, Any]
    ) -> None:
        """`shunts` gathers, from all levels, the controller of each cell that is a shunt's."""
        self.cells, self._shunts = cells, shunts
        found: list[_Band] = []
        for each in controllers:
            read = self._tap_bands if type(each) is DiscreteTapControl else self._shunt_bands
            bands = list(read(net, each))
            if not all(band["lower"] < band["upper"] for band in bands):
                raise NoBatch(f"{describe(each)} has an empty band")
            found += bands
        self.buses, self.bands = [band["bus"] for band in found], ref(_as_arrays(found))

    def _tap_bands(self, net: Net, control: Any) -> Iterator[_Band]:
        if control.nothing_to_do(net):
            return
        ids = np.atleast_1d(control.element_index)

        def of_trafo(values: Any, k: int) -> Any:
            return np.broadcast_to(values, ids.shape)[k]

        for k, id_ in enumerate(ids.tolist()):
            yield {
                "cell": self.cells.add(control.element, "tap_pos", id_),
                "bus": of_trafo(control.trafobus, k),
                "lower": of_trafo(control.vm_lower_pu, k),
                "upper": of_trafo(control.vm_upper_pu, k),
                "move_if_high": of_trafo(control.tap_side_coeff * control.tap_sign, k),
                "lowest": of_trafo(control.tap_min, k),
                "highest": of_trafo(control.tap_max, k),
                "is_shunt": False,
            }

    def _shunt_bands(self, net: Net, control: Any) -> Iterator[_Band]:
        shunt = net["shunt"].loc[control.shunt_index]
        cell = self.cells.add("shunt", "step", control.shunt_index)
        is_shared = self._shunts.setdefault(cell, control) is not control
        if is_shared or control.step != shunt["step"] or control.increment <= 0:
            raise NoBatch(f"{describe(control)} counts other steps than its shunt has")
        if shunt["in_service"]:
            yield {
                "cell": cell,
                "bus": control.controlled_bus,
                "lower": control.vm_set_pu - control.tol,
                "upper": control.vm_set_pu + control.tol,
                "move_if_high": control.increment * np.sign(shunt["q_mvar"]),
                "lowest": control.step_min if control.check_step_bounds else -np.inf,
                "highest": control.step_max if control.check_step_bounds else np.inf,
                "is_shunt": True,
            }


def _as_arrays(bands: list[_Band]) -> VoltageBands:
    return VoltageBands(
        cell=np.array([band["cell"] for band in bands], np.int64),
        lower=np.array([band["lower"] for band in bands], float),
        upper=np.array([band["upper"] for band in bands], float),
        move_if_high=np.array([band["move_if_high"] for band in bands], float),
        lowest=np.array([band["lowest"] for band in bands], float),
        highest=np.array([band["highest"] for band in bands], float),
        is_shunt=np.array([band["is_shunt"] for band in bands], bool),
    )
