"""Profiles for a feeder: for whole elements, or for their phases."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ciflow.adapters.profiles.given import INJECTIONS, Given
from ciflow.adapters.profiles.profile import Profile, match
from ciflow.compiled.arrays import Array, Bools, Floats, Ints, sum_at
from ciflow.errors import CaseError
from ciflow.grid.labels import Elements
from ciflow.inverters.laws import RUNNING
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.holders import V_SET, P
from ciflow.multiphase.newton import given_of
from ciflow.multiphase.series import FeederInputs

# What OpenDSS calls these kinds.
_ALSO = {"sgen": "pvsystem", "gen": "generator"}
_LETTERS = {"1": "a", "2": "b", "3": "c"}
_PHASE_COLUMNS = {
    f"{power}_{phase}_{unit}": (f"{power}_{unit}", phase)
    for power, unit in (("p", "mw"), ("q", "mvar"))
    for phase in "abc"
}
# For each entry: the row of a keyword's table, the place in `given`, and the weight.
Entries = tuple[Ints, Ints, Floats]


class PhaseInjections:
    """How a feeder reads them. A table with phases has a row for each element, then three more."""

    by_phase = True

    def __init__(self, feeder: Feeder, q_limits: bool) -> None:
        self._feeder, self._q_limits = feeder, q_limits

    def arrange(self, given: list[Given]) -> tuple[list[Given], list[Given]]:
        """Those that are injections, and the others."""
        own = [each for each in given if (each.table, each.column) in INJECTIONS]
        others = [each for each in given if (each.table, each.column) not in INJECTIONS]
        is_phase = [x.table.startswith("asymmetric") and x.column in _PHASE_COLUMNS for x in others]
        own += [
            self._of_one_phase(each) for each, holds in zip(others, is_phase, strict=True) if holds
        ]
        return own, [each for each, holds in zip(others, is_phase, strict=True) if not holds]

    def match(self, given: Given, one_step: bool) -> Profile:
        table = _table(self._feeder, given)
        used = _entries(self._feeder, given, table, self._q_limits)[0]
        table, values = _laid_out(given.name, table, given.values, used)
        return match(given._replace(values=values), table)

    def in_use(self, grid: Feeder, profile: Profile) -> Bools:
        used = _entries(grid, profile.given, _table(grid, profile.given), self._q_limits)[0]
        return np.isin(profile.table.position[profile.rows], used)

    def inputs(self, profiles: Sequence[Profile]) -> Callable[[Feeder], FeederInputs]:
        columns = [(x.given._replace(values=None), x.table.position[x.rows]) for x in profiles]
        return partial(_inputs, columns, self._q_limits)

    def stated(self, inputs: FeederInputs) -> Floats:
        values = np.zeros(inputs.width)
        columns, first = np.unique(inputs.column, return_index=True)
        weight = inputs.weight[first]
        values[columns] = given_of(self._feeder)[inputs.place[first]] / np.where(weight, weight, 1)
        return values

    def _of_one_phase(self, given: Given) -> Given:
        import pandas as pd

        column, phase = _PHASE_COLUMNS[given.column]
        own = match(given, _table(self._feeder, given))
        labels = [f"{id_}.{phase}" for id_ in own.table.ids[own.rows].tolist()]
        index = given.values.index if hasattr(given.values, "columns") else None
        return given._replace(column=column, values=pd.DataFrame(own.values, index, labels))


def _inputs(columns: list[tuple[Given, Ints]], q_limits: bool, feeder: Feeder) -> FeederInputs:
    """`columns` has, for each profile, the rows of its table that it has values for."""
    parts, first = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))], 0
    for given, rows in columns:
        table = _table(feeder, given)
        row, place, weight = _entries(feeder, given, table, q_limits)
        column_of = np.full(4 * len(table.ids), -1)
        column_of[rows] = first + np.arange(len(rows))
        chosen, first = column_of[row] >= 0, first + len(rows)
        parts.append((column_of[row[chosen]], place[chosen], weight[chosen]))
    column, place, weight = map(np.concatenate, zip(*parts, strict=True))
    return _with_holders(feeder, column, place, weight, width=first)


def _table(feeder: Feeder, given: Given) -> Elements:
    name, kind = given.name, given.table
    for table in (*feeder.consumers.tables, *feeder.labels.gen.tables):
        if table.kind in (kind, _ALSO.get(kind)):
            return table
    kind = kind if feeder.nodes.lettered else _ALSO.get(kind, kind)
    raise CaseError(f"{name} has no element here: the grid has no {kind}")


def _entries(feeder: Feeder, given: Given, table: Elements, q_limits: bool) -> Entries:
    name, loads, holders, count = given.name, feeder.loads, feeder.holders, len(table.ids)
    row_of = np.full(len(feeder.length_km), -1)
    row_of[table.position] = np.arange(count)
    if table.kind in ("gen", "ext_grid"):
        units = np.flatnonzero((row_of[holders.element] >= 0) & (holders.holder >= 0))
        rows, first = row_of[holders.element[units]], 2 * len(loads.power)
        if given.column == "vm_pu":
            return rows, first + 4 * holders.holder[units] + V_SET, np.ones(len(units))
        if q_limits and holders.has_curve[units].any():
            raise CaseError(f"in three phases, Q limits cannot follow {name} along a gen's curve")
        return rows, first + 4 * len(holders.kind) + units, holders.scaling[units]
    if given.column == "vm_pu":
        raise CaseError(f"{name} is for pandapower nets: OpenDSS's generators hold no voltage here")
    own = np.flatnonzero((row_of[feeder.load_owners] >= 0) & (loads.factor != 0))
    rows, place = row_of[feeder.load_owners[own]], 2 * own + (given.column == "q_mvar")
    # An element's total is shared as it is in the source, or else equally.
    present = np.abs(loads.power.view(float)[place])
    present = np.where(sum_at(rows, present, count)[rows] > 0, present, 1.0)
    share, factor = present / sum_at(rows, present, count)[rows], loads.factor[own]
    number = np.zeros(feeder.size + 2, np.int64)
    number[feeder.nodes.position] = feeder.nodes.number
    phase = number[feeder.load_nodes[0, own]] - 1
    has = (phase >= 0) & (phase < 3)
    return (
        np.append(rows, (count + 3 * rows + phase)[has]),
        np.append(place, place[has]),
        np.append(share * factor, factor[has]),
    )


def _laid_out(name: str, table: Elements, given: Any, used: Ints) -> tuple[Elements, Any]:
    """The rows that the values are for, with their row among all as `position`, and the values."""
    count, values = len(table.ids), given
    rows, ids = np.arange(count), table.ids
    if hasattr(given, "columns"):
        names = {str(id_).lower() for id_ in ids.tolist()}
        labels = [_label(label, names) for label in given.columns]
        if any(labels):
            labels = [new or old for new, old in zip(labels, given.columns, strict=True)]
            rows, values = np.arange(4 * count), given.set_axis(labels, axis=1)
    elif np.ndim(given) == 3:
        if np.shape(given)[1:] != (count, 3):
            raise CaseError(
                f"{name} has shape {np.shape(given)}; by phase it needs (steps, {count}, 3)"
            )
        rows, values = np.arange(count, 4 * count), np.reshape(given, (len(given), 3 * count))
    if len(rows) > count:
        by_phase = [f"{id_}.{phase}" for id_ in ids.tolist() for phase in "abc"]
        ids = np.array([*ids.tolist(), *by_phase], object)[rows]
    chosen = Elements(kind=table.kind, ids=ids, position=rows)
    if len(rows) > count:
        _refuse_absent_phases(name, chosen, values, used, count)
    return chosen, values


def _label(label: Any, names: set[str]) -> str:
    """(5, "a"), (5, 1) and "5.1" all become "5.a". Any other label names no phase."""
    text = ".".join(map(str, label)) if isinstance(label, tuple) else str(label)
    id_, _, phase = text.strip().lower().rpartition(".")
    is_phase = id_ and text.lower() not in names and _LETTERS.get(phase, phase) in ("a", "b", "c")
    return f"{id_}.{_LETTERS.get(phase, phase)}" if is_phase else ""


def _refuse_absent_phases(name: str, table: Elements, values: Any, used: Ints, count: int) -> None:
    """Power for a phase that an element at work does not have would be lost."""
    is_absent = ~np.isin(table.position, used) & (table.position >= count)
    absent = np.flatnonzero(is_absent & np.isin((table.position - count) // 3, used))
    for row in absent.tolist():
        label = str(table.ids[row]).lower()
        column: Array = (
            values.get(label, np.zeros(0)) if hasattr(values, "columns") else values[:, row]
        )
        if np.nan_to_num(np.asarray(column, float)).any():
            raise CaseError(f"{name} has values for {table.kind} {label}, which has no such phase")


def _with_holders(
    feeder: Feeder, column: Ints, place: Ints, weight: Floats, width: int
) -> FeederInputs:
    """A unit's P counts for its holder too, and of a holder's set-points the last one counts."""
    base, holders, first = given_of(feeder), feeder.holders, 2 * len(feeder.loads.power)
    last = np.sort(len(place) - 1 - np.unique(place[::-1], return_index=True)[1])
    for twice in np.setdiff1d(np.flatnonzero(place < first), last)[:1]:
        element = feeder.describe_element(int(feeder.load_owners[place[twice] // 2]))
        raise CaseError(f"{element} has a profile both as a whole and by phase")
    column, place, weight = column[last], place[last], weight[last]
    units = place - first - 4 * len(holders.kind)
    of_units = np.flatnonzero(units >= 0)
    totals = first + 4 * holders.holder[units[of_units]] + P
    np.subtract.at(base, totals, base[place[of_units]])
    base[place] = 0
    for k, unit in enumerate(feeder.inverters, len(base) - len(feeder.inverters)):
        base[k] = RUNNING if 2 * unit.loads[0] in place else base[k]
    both = np.append(np.arange(len(place)), of_units)
    return FeederInputs(
        base=base,
        column=column[both],
        place=np.append(place, totals),
        weight=weight[both],
        width=width,
    )
