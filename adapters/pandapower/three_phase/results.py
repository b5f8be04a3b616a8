"""The res_*_3ph tables, with pandapower's columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading import frames
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.reading.element import Demand, columns
from ciflow.compiled.arrays import Array, Complexes, Floats
from ciflow.multiphase.flows import conductor_currents, load_powers, unbalance_percent
from ciflow.multiphase.solving import Outcome


def _by_phase(*patterns: str) -> str:
    return " ".join(f"{pattern.format(p)} " for pattern in patterns for p in "abc")


_POLAR, _POWER = _by_phase("vm_{0}_pu va_{0}_degree"), _by_phase("p_{0}_mw q_{0}_mvar")
_LOADINGS = _by_phase("loading_{}_percent") + "loading_percent"


def _flows(first: str, second: str) -> str:
    ends = (f"p_{{0}}_{end}_mw q_{{0}}_{end}_mvar" for end in (first, second))
    return _by_phase(*ends, "pl_{0}_mw ql_{0}_mvar", f"i_{{0}}_{first}_ka i_{{0}}_{second}_ka")


_COLUMNS = {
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


def write_phase_tables(net: Net, model: Model, solved: Outcome) -> None:
    with np.errstate(all="ignore"):
        tables = dict(_Solution(model, solved).tables())
    for name in internals.PHASE_TABLES:
        if name in tables:
            index = model.elements[name].table.index
            values = np.ascontiguousarray(tables[name].T)
            net[f"res_{name}_3ph"] = frames.join(values, index, _COLUMNS[name])
        elif name in model.elements or len(net.get(f"res_{name}_3ph", ())):
            internals.clear_phase_result(net, name)


def clear_phase_tables(net: Net) -> None:
    for name in internals.PHASE_TABLES:
        internals.clear_phase_result(net, name)


class _Solution:
    """Arrays are [element, phase], with the end between them for branches."""

    def __init__(self, model: Model, solved: Outcome) -> None:
        network, feeder = model.network, solved.feeder
        self._model, self._base_mva = model, feeder.base_mva
        self._voltage = solved.voltage[: 3 * len(network.island)].reshape(-1, 3).copy()
        self._voltage[network.island < 0] = np.nan
        branches, units = 6 * len(network.two_ports), 3 * len(network.gens.bus)
        currents = conductor_currents(solved)
        self._currents = currents[:branches].reshape(-1, 2, 3)
        self._unit_currents = currents[branches : branches + units].reshape(-1, 3)
        self._taken = load_powers(solved)[1].reshape(-1, 3) * feeder.base_mva
        self._at_bus = np.zeros((len(network.labels.bus.position), 3), complex)

    def tables(self) -> Iterator[tuple[str, Floats]]:
        """The buses come last, because they add up the others."""
        for name, element in self._model.elements.items():
            if name in ("line", "trafo"):
                yield name, self._branches(element)
            elif name in ("ext_grid", "gen"):
                yield name, self._units(element)
            elif isinstance(element, Demand):
                taken = self._taken[element.span]
                np.add.at(self._at_bus, element.rows, taken)
                own = taken if name.startswith("asymmetric") else taken.sum(axis=1, keepdims=True)
                if name in _COLUMNS:
                    yield name, (element.sign * own + 0.0).view(float)
            elif name == "bus":
                voltage = np.where(element.on[:, None], self._voltage[element.bus], np.nan)
                more = self._at_bus.view(float), unbalance_percent(voltage)[:, None]
                yield name, np.hstack((_polar(voltage), *more))

    def _branches(self, element: Any) -> Floats:
        section, span = self._model.draft.branches, element.span
        ends, by_power = section.ends[:, span].T, section.rated_by_power[span, None, None]
        voltage, count = self._voltage[ends], len(ends)
        currents = np.where(np.isnan(voltage.real), np.nan, self._currents[span])
        power, size = voltage * currents.conj() * self._base_mva, np.abs(currents)
        per_unit_ka = (np.sqrt(3) * self._base_mva / self._model.draft.kv[ends])[..., None]
        ka, used = size * per_unit_ka, np.abs(power) if by_power.any() else size * self._base_mva
        loading = np.maximum(
            *(300 * used / section.rating[:, span].T[..., None]).transpose(1, 0, 2)
        )
        parts = [power.reshape(count, 6).view(float), (power[:, 0] + power[:, 1]).view(float)]
        parts.append(ka.transpose(0, 2, 1).reshape(count, 6))
        if element.name == "line":
            neutral = np.abs(currents @ np.ones(3)) * per_unit_ka[..., 0]
            parts += [np.maximum(ka[:, 0], ka[:, 1]), neutral, np.maximum(*neutral.T)[:, None]]
        return np.column_stack((*parts, loading, np.maximum.reduce(list(loading.T))))

    def _units(self, element: Any) -> Floats:
        live = self._model.network.live_gens[element.span, None]
        voltage = np.where(live, self._voltage[element.bus], 0)
        given = 0.0 - voltage * self._unit_currents[element.span].conj() * self._base_mva
        np.add.at(self._at_bus, element.rows, -given)
        if element.name == "ext_grid":
            return np.asarray(given.view(float))
        table: Floats = np.hstack((_polar(voltage), given.view(float)))
        return table if live.any() else np.full_like(table, np.nan)


def _polar(voltage: Complexes) -> Array:
    return np.stack((np.abs(voltage), np.degrees(np.angle(voltage))), axis=-1).reshape(-1, 6)
