"""Voltage-source converters."""

from typing import NamedTuple

import numpy as np

from ciflow.adapters.pandapower.failures import UnknownMode
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Element, Results, Supplying, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.grid.checks import refuse
from ciflow.grid.dc_grid import AC, DC, Converters
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.labels import Rows
from ciflow.grid.network import Network

_AC_MODES = {"q_mvar": PQ, "vm_pu": PV, "slack": SLACK}
# Whatever their names, pandapower's last two hold the voltage of their own bus at their value.
DC_MODES = {"p_mw": PQ} | dict.fromkeys(("vm_pu", "vm_pu_diff_p", "vm_pu_diff_m"), SLACK)


class PoleResults(NamedTuple):
    """The columns of res_vsc."""

    p_mw: Floats
    q_mvar: Floats
    p_dc_mw: Floats
    vm_internal_pu: Floats
    va_internal_degree: Floats
    vm_pu: Floats
    va_degree: Floats
    vm_internal_dc_pu: Floats
    vm_dc_pu: Floats


class Vsc(Element):
    """Unless controllable, it is a fixed voltage behind its impedance, and takes no DC power."""

    name = "vsc"
    result_columns = columns(" ".join(PoleResults._fields))

    def read(self, draft: Draft) -> None:
        self.locate(draft)
        self._first = sum(len(each.in_service) for each in draft.converters)
        self._poles: list[Converters] = []
        self.add_poles(draft)
        draft.converters += self._poles

    def add_poles(self, draft: Draft) -> None:
        self.add_pole(draft, self.name, "bus_dc", DC_MODES)

    def add_pole(
        self,
        draft: Draft,
        kind: str,
        column: str,
        dc_modes: dict[str, int],
        share: float = 1.0,
        sign: Array | float = 1.0,
    ) -> None:
        """A converter for each row, with a `share` of its impedances."""
        table, base = self.table, draft.base_mva
        dc_rows, dc_bus = self.find_dc(draft, column)
        role = np.array((self._roles("ac", _AC_MODES), self._roles("dc", dc_modes)))
        target = np.array(
            (table.optional("control_value_ac"), table.optional("control_value_dc") * sign)
        )
        is_fixed = ~table.flags("controllable", True)
        inner_vm = np.where(is_fixed, np.where(role[AC] == PQ, 1.0, target[AC]), np.nan)
        is_idle = is_fixed | np.array((is_fixed, role[AC] == SLACK))
        role[is_idle], target[is_idle] = PQ, 0.0
        target[role == PQ] /= base
        first = self._first + table.size * len(self._poles)
        pole = Converters(
            rows=Rows((table.elements(first + np.arange(table.size), kind),), "vsc"),
            bus=np.array((self.bus, dc_bus)),
            terminal=np.array((self.rows, dc_rows)),
            role=role,
            target=target,
            impedance=table.impedance("r_ohm", "x_ohm")
            * np.asarray(share / draft.base_ohm(self.bus)),
            resistance=share * table.numbers("r_dc_ohm") / draft.base_ohm(dc_bus),
            conductance=table.numbers("pl_dc_mw", 0.0) / base,
            inner_vm=inner_vm,
            in_service=self.on,
        )
        self._is_fixed = is_fixed
        self._poles.append(pole)

    def _roles(self, side: str, modes: dict[str, int]) -> Ints:
        roles = self.table.codes(f"control_mode_{side}", modes)
        for row in np.flatnonzero(self.on & (roles < 0))[:1].tolist():
            cause = f"its control_mode_{side} is not one of {', '.join(modes)}"
            raise UnknownMode(f"{self.table.describe(row)}: {cause}")
        return np.maximum(roles, PQ)

    def _spans(self) -> list[slice]:
        """Each pole's converters, among the network's."""
        starts = [self._first + k * self.table.size for k in range(len(self._poles))]
        return [slice(start, start + self.table.size) for start in starts]

    def _work(self, network: Supplying) -> Bools:
        """For each pole."""
        return np.array([network.live_converters[..., span] for span in self._spans()])

    def used(self, network: Supplying) -> Bools:
        return np.asarray(self._work(network).any(axis=0))

    def explain(self, network: Network) -> None:
        super().explain(network)
        describe = self.table.describe
        for pole, works in zip(self._poles, self._work(network), strict=True):
            ac, dc = np.where(self._is_fixed, pole.inner_vm, pole.target[AC]), pole.target[DC]
            holds = (pole.role[AC] != PQ) | self._is_fixed
            for bad, cause in (
                (~np.isfinite(ac), "its control_value_ac is NaN or infinite"),
                (~np.isfinite(dc), "its control_value_dc is NaN or infinite"),
                (holds & (ac <= 0), "its control_value_ac is no voltage above 0"),
                ((pole.role[DC] == SLACK) & (dc == 0), "its control_value_dc is a voltage of 0"),
                (
                    self._is_fixed & (pole.impedance.imag == 0),
                    "unless controllable, it needs an x_ohm",
                ),
            ):
                refuse(works & bad, describe, cause)

    def pole_results(self, solution: Solution) -> list[PoleResults]:
        states, found = solution.states, []
        for pole, span, works in zip(self._poles, self._spans(), self._work(states), strict=True):
            given = states.converted[..., span]
            p_mw, q_mvar, p_dc_mw = 0.0 - given * solution.base_mva
            solution.take(self.rows, p_mw, q_mvar)
            solution.take(pole.terminal[DC], p_dc_mw, 0.0)
            ac, dc = pole.inner_voltages(states.voltage, given)
            shown = np.where(works, 1.0, np.nan)
            results = PoleResults(
                p_mw=p_mw,
                q_mvar=q_mvar,
                p_dc_mw=p_dc_mw,
                vm_internal_pu=shown * np.abs(ac),
                va_internal_degree=shown * np.degrees(np.angle(ac)),
                vm_pu=shown * solution.vm[:, self.bus],
                va_degree=shown * solution.va[:, self.bus],
                vm_internal_dc_pu=shown * dc,
                vm_dc_pu=shown * solution.dc_voltage(pole.bus[DC]),
            )
            found.append(results)
        return found

    def results(self, solution: Solution) -> Results:
        return self.pole_results(solution)[0]
