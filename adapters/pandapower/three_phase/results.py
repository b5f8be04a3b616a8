"""The res_*_3ph tables, with pandapower's columns."""

from functools import reduce
from typing import Any

import numpy as np

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading import frames
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.reading.element import Demand, columns
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.multiphase.flows import unbalance_percent
from ciflow.multiphase.solving import Outcome
from ciflow.multiphase.states import FeederStates


def _by_phase(*patterns: str) -> str:
    return " ".join(f"{pattern.format(p)} " for pattern in patterns for p in "abc")


_POLAR, _POWER = _by_phase("vm_{0}_pu va_{0}_degree"), _by_phase("p_{0}_mw q_{0}_mvar")
_LOADINGS = _by_phase("loading_{}_percent") + "loading_percent"


def _flows(first: str, second: str) -> str:
    ends = (f"p_{{0}}_{end}_mw q_{{0}}_{end}_mvar" for end in (first, second))
    return _by_phase(*ends, "pl_{0}_mw ql_{0}_mvar", f"i_{{0}}_{first}_ka i_{{0}}_{second}_ka")


COLUMNS = {
    name: columns(names)
    for name, names in {
        "bus": f"{_POLAR} {_POWER} unbalance_percent",
        "line": _flows("from", "to")
        + _by_phase("i_{}_ka")
        + f"i_n_from_ka i_n_to_ka i_n_ka {_LOADINGS}",
        "trafo": _flows("hv", "lv") + _LOADINGS,
        "ext_grid": _POWER,
        "gen": _POLAR + _POWER,
        "asymmetric_load": _POWER,
        "asymmetric_sgen": _POWER,
        **dict.fromkeys(("load", "sgen", "storage"), "p_mw q_mvar"),
    }.items()
}
_UNITS = "ext_grid", "gen"


def write_phase_tables(net: Net, model: Model, solved: Outcome) -> None:
    with np.errstate(all="ignore"):
        solution = PhaseSolution(model, FeederStates.of(solved))
        tables = {name: solution.table(name)[0] for name in model.elements if name in COLUMNS}
    for name in internals.PHASE_TABLES:
        if name in tables:
            index = model.elements[name].table.index
            values = np.ascontiguousarray(tables[name].T)
            net[f"res_{name}_3ph"] = frames.join(values, index, COLUMNS[name])
        elif name in model.elements or len(net.get(f"res_{name}_3ph", ())):
            internals.clear_phase_result(net, name)


def clear_phase_tables(net: Net) -> None:
    for name in internals.PHASE_TABLES:
        internals.clear_phase_result(net, name)


class PhaseSolution:
    """Arrays are [row, element, phase], with the end before the phase for branches."""

    def __init__(self, model: Model, states: FeederStates) -> None:
        network, self._count = model.network, len(states)
        self._model, self._states, self._base_mva = model, states, states.feeder.base_mva
        self._voltage = self._by_phase(states.voltage[:, : 3 * len(network.island)]).copy()
        self._voltage[:, ~network.supplied] = np.nan
        self._tables: dict[str, Floats] = {}

    def table(self, name: str) -> Floats:
        """[row, element, column]"""
        if name not in self._tables:
            own = {"bus": self._buses, "line": self._branches, "trafo": self._branches}
            make = own.get(name, self._units if name in _UNITS else self._demands)
            self._tables[name] = make(self._model.elements[name])
        return self._tables[name]

    def result(self, name: str, column: str) -> Floats:
        if name == "bus" and column.startswith("vm_"):  # These need no currents.
            return np.abs(self._at_buses(self._model.elements[name])[..., "abc".index(column[3])])
        values: Floats = self.table(name)[..., COLUMNS[name].get_loc(column)]
        return values

    def _by_phase(self, values: Complexes) -> Complexes:
        return values.reshape(self._count, values.shape[1] // 3, 3)

    def _at_buses(self, bus: Any) -> Complexes:
        return np.where(bus.on[:, None], self._voltage[:, bus.bus], np.nan)

    def _buses(self, bus: Any) -> Floats:
        voltage = self._at_buses(bus)
        taken = np.zeros(voltage.shape, complex)
        for name, element in self._model.elements.items():
            if name in _UNITS or isinstance(element, Demand):
                own = -self._given(element) if name in _UNITS else self._taken(element)
                np.add.at(taken.swapaxes(0, 1), element.rows, own.swapaxes(0, 1))
        return _joined(_polar(voltage), taken.view(float), unbalance_percent(voltage)[..., None])

    def _taken(self, element: Any) -> Complexes:
        return self._by_phase(self._states.load_powers)[:, element.span] * self._base_mva

    def _demands(self, element: Any) -> Floats:
        taken = self._taken(element)
        own = taken if element.name.startswith("asymmetric") else taken.sum(axis=2, keepdims=True)
        return np.asarray((element.sign * own + 0.0).view(float))

    def _branches(self, element: Any) -> Floats:
        section, span = self._model.draft.branches, element.span
        ends, by_power = section.ends[:, span].T, section.rated_by_power[span, None, None]
        voltage, rows = self._voltage[:, ends], (self._count, len(ends))
        currents = self._states.currents[:, 6 * span.start : 6 * span.stop].reshape(voltage.shape)
        currents = np.where(np.isnan(voltage.real), np.nan, currents)
        power, size = voltage * currents.conj() * self._base_mva, np.abs(currents)
        per_unit_ka = (np.sqrt(3) * self._base_mva / self._model.draft.kv[ends])[..., None]
        ka, used = size * per_unit_ka, np.abs(power) if by_power.any() else size * self._base_mva
        by_end = 300 * used / section.rating[:, span].T[..., None]
        loading = np.maximum(by_end[:, :, 0], by_end[:, :, 1])
        parts = [_floats(power.reshape(*rows, 6)), _floats(power[:, :, 0] + power[:, :, 1])]
        parts.append(ka.swapaxes(2, 3).reshape(*rows, 6))
        if element.name == "line":
            neutral = np.abs(currents @ np.ones(3)) * per_unit_ka[..., 0]
            parts += [np.maximum(ka[:, :, 0], ka[:, :, 1]), neutral, _highest(neutral)]
        return _joined(*parts, loading, _highest(loading))

    def _at_units(self, element: Any) -> Complexes:
        live = self._model.network.live_gens[element.span, None]
        return np.where(live, self._voltage[:, element.bus], 0)

    def _given(self, element: Any) -> Complexes:
        first = 6 * len(self._model.network.two_ports)
        own = slice(first + 3 * element.span.start, first + 3 * element.span.stop)
        currents = self._by_phase(self._states.currents[:, own])
        return 0.0 - self._at_units(element) * currents.conj() * self._base_mva

    def _units(self, element: Any) -> Floats:
        given = _floats(self._given(element))
        if element.name == "ext_grid":
            return given
        table = _joined(_polar(self._at_units(element)), given)
        return table if self._model.network.live_gens[element.span].any() else table * np.nan


def _joined(*parts: Floats) -> Floats:
    return np.concatenate(parts, axis=-1)


def _floats(powers: Complexes) -> Floats:
    """Each P, and then its Q."""
    return np.ascontiguousarray(powers).view(float)


def _highest(values: Floats) -> Floats:
    """Along the last axis, which is so short that numpy's own reduction would be slow."""
    highest: Floats = reduce(np.maximum, np.moveaxis(values, -1, 0))
    return highest[..., None]


def _polar(voltage: Complexes) -> Floats:
    polar = np.stack((np.abs(voltage), np.degrees(np.angle(voltage))), axis=-1)
    return polar.reshape(*voltage.shape[:-1], 6)
