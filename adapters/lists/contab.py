"""MATPOWER's change tables as outages. Each is what apply_changes makes of one label."""

from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.lists.changes import Change
from ciflow.adapters.matpower.change_table import ChangeRow, read_change_table
from ciflow.adapters.matpower.language.constants import ALL_CONSTANTS
from ciflow.adapters.matpower.origin import RATIO, SHIFT, STATUS, CaseOrigin
from ciflow.compiled.arrays import Floats, Ints
from ciflow.errors import CaseError, warn
from ciflow.grid.network import Network


def _by_number(names: str) -> dict[float, str]:
    return {ALL_CONSTANTS[name]: name for name in names.split()}


_TABLES = {"BUS": "bus", "GEN": "gen", "BRCH": "branch", "LOAD": "load", "GENCOST": "gencost"}
_BY_ROW: dict[float, str] = {ALL_CONSTANTS[f"CT_T{name}"]: x for name, x in _TABLES.items()}
_BY_AREA: dict[float, str] = {ALL_CONSTANTS[f"CT_TAREA{name}"]: x for name, x in _TABLES.items()}
_REPLACE, _SCALE, _ADD = (ALL_CONSTANTS[name] for name in ("CT_REP", "CT_REL", "CT_ADD"))
_OF_DISPATCH = "PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q"
# The columns that apply_changes takes.
_COLUMNS = {
    "bus": _by_number("PD QD GS BS VMAX VMIN"),
    "gen": _by_number(f"GEN_STATUS QMAX QMIN APF {_OF_DISPATCH}"),
    "branch": _by_number("BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"),
    "load": _by_number(
        "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P"
    ),
}
_WITHOUT_EFFECT = {*_OF_DISPATCH.split(), "ANGMIN", "ANGMAX", "gencost"}
# The element and the column of a Change.
_FOLLOWED = {
    "PD": ("load", "p_mw"),
    "QD": ("load", "q_mvar"),
    "GS": ("shunt", "p_mw"),
    "BS": ("shunt", "q_mvar"),
    "GEN_STATUS": ("gen", STATUS),
    "BR_STATUS": ("branch", STATUS),
    "TAP": ("branch", RATIO),
    "SHIFT": ("branch", SHIFT),
}


def read_contab(path: Path, network: Network) -> list[tuple[str | None, str, list[Any] | str]]:
    """For each label its name, its place, and its members or why it cannot be followed."""
    if type(network.origin) is not CaseOrigin:
        raise CaseError(f"{path}: a change table counts the rows of a MATPOWER case, and needs one")
    by_label: dict[str, list[ChangeRow]] = {}
    for row in read_change_table(path):
        by_label.setdefault(f"{row.label:.15g}", []).append(row)
    stated, ignored = _stated(network), dict[str, str]()
    found: list[tuple[str | None, str, list[Any] | str]] = []
    for label, rows in by_label.items():
        case = _ChangedCase(network, stated)
        members: list[Any] | str
        try:
            for row in rows:
                if (column := _column_name(row)) in _WITHOUT_EFFECT:
                    ignored.setdefault(column, row.place)
                else:
                    case.apply(row, column)
            members = case.members()
        except CaseError as error:
            members = str(error) + f" ({row.place})" * (row is not rows[0])
        found.append((label, f"{path}, {rows[0].place}", members))
    if ignored:
        names = ", ".join(f"{column} (first in {place})" for column, place in ignored.items())
        warn(f"{path}: changes that are for an optimal power flow are ignored: {names}")
    return found


def _table_name(change: ChangeRow) -> str:
    if (table := _BY_ROW.get(change.table) or _BY_AREA.get(change.table)) is None:
        raise CaseError(f"MATPOWER has no table {change.table:g} to change")
    return table


def _column_name(change: ChangeRow) -> str:
    if (table := _table_name(change)) == "gencost":
        return table
    # A load's column is negative where its cost is scaled too.
    name = _COLUMNS[table].get(abs(change.column) if table == "load" else change.column)
    if name is None:
        raise CaseError(f"MATPOWER changes no column {change.column:g} of {table}")
    return name


def _stated(network: Network) -> dict[str, Floats]:
    """The case's own columns."""
    buses, branches, base = network.buses, network.branches, network.base_mva
    return {
        "PD": buses.load.real * base,
        "QD": buses.load.imag * base,
        "GS": buses.shunt.real * base,
        "BS": buses.shunt.imag * base,
        "GEN_STATUS": network.gens.in_service.astype(float),
        "BR_STATUS": branches.in_service.astype(float),
        # A transformer's ratio of 1 may have been written as 0.
        "TAP": np.where(branches.ratio != 1, branches.ratio, np.where(branches.changer, np.nan, 0)),
        "SHIFT": np.degrees(branches.shift),
    }


class _ChangedCase:
    """Each change starts from what those before it have left."""

    def __init__(self, network: Network, stated: dict[str, Floats]) -> None:
        self._network, self._stated = network, stated
        self._changed: dict[str, Floats] = {}
        self._cells: dict[tuple[str, int], None] = {}

    def apply(self, change: ChangeRow, column: str) -> None:
        if change.how not in (_REPLACE, _SCALE, _ADD):
            raise CaseError(f"the type {change.how:g} is not CT_REP, CT_REL or CT_ADD")
        if (table := _table_name(change)) != "load" and column not in _FOLLOWED:
            raise CaseError(f"ciflow cannot change {column} in an outage")
        if not np.isfinite(change.value):
            raise CaseError(f"the new value is {change.value}")
        rows, value = self._rows(change, table), change.value
        if table == "load":
            self._scale_loads(change, column, rows)
        elif change.how == _REPLACE:
            self._set(column, rows, np.full(len(rows), value))
        elif np.isnan(old := self._values(column)[rows]).any() and column == "TAP":
            raise CaseError("a TAP of 1 may be written as 0, so give its new value with CT_REP")
        else:
            self._set(column, rows, old * value if change.how == _SCALE else old + value)

    def members(self) -> list[Any]:
        by_element: dict[tuple[str, int], dict[str, Any]] = {}
        for name, row in self._cells:
            (element, column), value = _FOLLOWED[name], float(self._changed[name][row])
            is_at_bus = element in ("load", "shunt")
            id_ = int(self._network.labels.bus.tables[0].ids[row]) if is_at_bus else row
            if column == STATUS:
                is_on = value > 0 if element == "gen" else value != 0
                by_element.setdefault((element, id_), {})[column] = is_on
            elif value != self._stated[name][row]:
                by_element.setdefault((element, id_), {})[column] = value
        return [
            (element, id_) if values == {STATUS: False} else Change(element, id_, **values)
            for (element, id_), values in by_element.items()
        ]

    def _values(self, column: str) -> Floats:
        return self._changed.get(column, self._stated[column])

    def _set(self, column: str, rows: Ints, values: Floats) -> None:
        self._changed[column] = self._values(column).copy()
        self._changed[column][rows] = values
        self._cells.update(dict.fromkeys((column, row) for row in rows.tolist()))

    def _rows(self, change: ChangeRow, table: str) -> Ints:
        """From 0. A branch is in an area if either of its ends is."""
        network = self._network
        ends = [np.arange(len(network.buses.area))]
        if table == "gen":
            ends = [network.gens.bus[network.labels.gen.tables[0].position]]
        elif table == "branch":
            ends = [network.branches.from_bus, network.branches.to_bus]
        if change.table in _BY_AREA:
            if not (is_in_area := network.buses.area == change.row).any():
                raise CaseError(f"the case has no area {change.row:g}")
            return np.flatnonzero(np.any([is_in_area[buses] for buses in ends], axis=0))
        if not (change.row.is_integer() and 0 <= change.row <= len(ends[0])):
            name = "bus" if table == "load" else table
            raise CaseError(f"the case's {name} has no row {change.row:.15g}, counted from 1")
        return np.array([int(change.row) - 1]) if change.row else np.arange(len(ends[0]))

    def _scale_loads(self, change: ChangeRow, column: str, buses: Ints) -> None:
        """As scale_load: CT_REP and CT_ADD give the MW of all these buses together."""
        gens, factor = self._network.gens, change.value
        is_load = (gens.p_min < 0) & (gens.p_max == 0) & (self._values("GEN_STATUS") > 0)
        if np.isin(gens.bus[is_load], buses).any() and not (
            "FIX" in column and change.how == _SCALE
        ):
            raise CaseError("ciflow cannot scale dispatchable loads in an outage")
        if change.how != _SCALE:
            total = self._values("PD")[buses].sum()
            wanted = change.value + total * (change.how == _ADD)
            if wanted != total and (total == 0 or "DIS" in column):
                raise CaseError(f"there is no such load to scale to {wanted:g} MW")
            factor = wanted / total if total else 1.0
        if "DIS" not in column:
            for name in ("PD", "QD") if column.endswith("PQ") else ("PD",):
                self._set(name, buses, self._values(name)[buses] * factor)
