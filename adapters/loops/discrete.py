"""pandapower's DiscreteTapControl and DiscreteShuntController as rules of a compiled round."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pandapower.control import DiscreteTapControl

from ciflow.adapters.loops.positions import Slots
from ciflow.adapters.loops.ways import NoBatch, describe
from ciflow.adapters.pandapower.internals import Net
from ciflow.compiled.ref import ref
from ciflow.studies.rounds import Rules

_Rule = dict[str, Any]  # One entry of each field of Rules, and the id of the regulated bus.


class DiscreteControls:
    """Those of one level. They have been through a step, so they know their trafos' data."""

    def __init__(
        self, net: Net, controllers: Sequence[Any], slots: Slots, shunts: dict[int, Any]
    ) -> None:
        """`shunts` gathers, from all levels, the controller of each slot that is a shunt's."""
        self.slots, self._shunts = slots, shunts
        found: list[_Rule] = []
        for each in controllers:
            read = self._tap_rules if type(each) is DiscreteTapControl else self._shunt_rules
            own = list(read(net, each))
            if not all(rule["lower"] < rule["upper"] for rule in own):
                raise NoBatch(f"{describe(each)} has an empty band")
            found += own
        self.buses, self.rules = [rule["bus"] for rule in found], ref(_as_arrays(found))

    def _tap_rules(self, net: Net, control: Any) -> Iterator[_Rule]:
        if control.nothing_to_do(net):
            return
        ids = np.atleast_1d(control.element_index)

        def own(values: Any, k: int) -> Any:
            return np.broadcast_to(values, ids.shape)[k]

        for k, id_ in enumerate(ids.tolist()):
            yield {
                "slot": self.slots.of(control.element, "tap_pos", id_),
                "bus": own(control.trafobus, k),
                "lower": own(control.vm_lower_pu, k),
                "upper": own(control.vm_upper_pu, k),
                "when_high": own(control.tap_side_coeff * control.tap_sign, k),
                "lowest": own(control.tap_min, k),
                "highest": own(control.tap_max, k),
                "is_shunt": False,
            }

    def _shunt_rules(self, net: Net, control: Any) -> Iterator[_Rule]:
        shunt = net["shunt"].loc[control.shunt_index]
        slot = self.slots.of("shunt", "step", control.shunt_index)
        is_shared = self._shunts.setdefault(slot, control) is not control
        if is_shared or control.step != shunt["step"] or control.increment <= 0:
            raise NoBatch(f"{describe(control)} counts other steps than its shunt has")
        if shunt["in_service"]:
            yield {
                "slot": slot,
                "bus": control.controlled_bus,
                "lower": control.vm_set_pu - control.tol,
                "upper": control.vm_set_pu + control.tol,
                "when_high": control.increment * np.sign(shunt["q_mvar"]),
                "lowest": control.step_min if control.check_step_bounds else -np.inf,
                "highest": control.step_max if control.check_step_bounds else np.inf,
                "is_shunt": True,
            }


def _as_arrays(rules: list[_Rule]) -> Rules:
    return Rules(
        slot=np.array([rule["slot"] for rule in rules], np.int64),
        lower=np.array([rule["lower"] for rule in rules], float),
        upper=np.array([rule["upper"] for rule in rules], float),
        when_high=np.array([rule["when_high"] for rule in rules], float),
        lowest=np.array([rule["lowest"] for rule in rules], float),
        highest=np.array([rule["highest"] for rule in rules], float),
        is_shunt=np.array([rule["is_shunt"] for rule in rules], bool),
    )
