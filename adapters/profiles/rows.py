"""Users' arrays and DataFrames as rows of values, checked, and read a chunk at a time."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypedDict

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.errors import CaseError
from ciflow.grid.labels import Elements, Rows
from ciflow.grid.network import Network
from ciflow.studies.inputs import NO_INPUTS, Inputs, demands_of

# For each keyword: the source's table, and the field of Inputs.
KEYWORDS = {
    "load_p": ("load", "demand_p"),
    "sgen_p": ("sgen", "demand_p"),
    "storage_p": ("storage", "demand_p"),
    "load_dc_p": ("load_dc", "demand_p"),
    "asymmetric_load_p": ("asymmetric_load", "demand_p"),
    "asymmetric_sgen_p": ("asymmetric_sgen", "demand_p"),
    "load_q": ("load", "demand_q"),
    "sgen_q": ("sgen", "demand_q"),
    "storage_q": ("storage", "demand_q"),
    "asymmetric_load_q": ("asymmetric_load", "demand_q"),
    "asymmetric_sgen_q": ("asymmetric_sgen", "demand_q"),
    "gen_p": ("gen", "gen_p"),
    "gen_vm": ("gen", "gen_v"),
    "ext_grid_vm": ("ext_grid", "gen_v"),
}
_NET_COLUMNS = {"p": "p_mw", "q": "q_mvar", "vm": "vm_pu"}
_PHASES = "a", "b", "c"
_NUMBERS_AT_A_TIME = 1 << 20


class ProfileOptions(TypedDict, total=False):
    load_p: Any
    load_q: Any
    sgen_p: Any
    sgen_q: Any
    storage_p: Any
    storage_q: Any
    load_dc_p: Any
    asymmetric_load_p: Any
    asymmetric_load_q: Any
    asymmetric_sgen_p: Any
    asymmetric_sgen_q: Any
    gen_p: Any
    gen_vm: Any
    ext_grid_vm: Any


class _Profile(NamedTuple):
    name: str
    values: Array
    table: Elements
    rows: Ints  # The table's row for each column.


class Profiles:
    """Holds the users' arrays as they are, so that no profile is ever copied whole.

    `tables` has, for each keyword that is given, its elements and which of them are in use.
    """

    def __init__(
        self, given: Mapping[str, Any], tables: Mapping[str, tuple[Elements, Bools]], threads: int
    ) -> None:
        if not tables:
            raise CaseError(f"no profile is given; pass one of {', '.join(KEYWORDS)}")
        self._profiles = [_profile(name, given[name], table) for name, (table, _) in tables.items()]
        self.rows = {profile.name: profile.rows for profile in self._profiles}
        self._has_blanks, used = False, [tables[name][1][rows] for name, rows in self.rows.items()]
        self.steps = len(self._profiles[0].values)
        for name, values, *_ in self._profiles:
            if len(values) != self.steps:
                first = self._profiles[0].name
                raise CaseError(f"{name} has {len(values)} steps, but {first} has {self.steps}")
        self.labels = _step_labels(given, self.steps)
        # This pass reads every number, and would be most of what a run on threads does alone.
        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(self._check, self._profiles, used))

    def chunk(self, start: int, stop: int) -> Floats:
        parts = [profile.values[start:stop] for profile in self._profiles]
        chunk = np.empty((stop - start, sum(part.shape[1] for part in parts)))
        np.concatenate(parts, axis=1, out=chunk)
        return np.where(np.isfinite(chunk), chunk, 1.0) if self._has_blanks else chunk

    def _check(self, profile: _Profile, used: Bools) -> None:
        height = max(1, _NUMBERS_AT_A_TIME // max(1, len(profile.rows)))
        for start in range(0, self.steps, height):
            block = profile.values[start : start + height]
            good = (
                np.isfinite(block) & (block > 0)
                if profile.name.endswith("vm")
                else np.isfinite(block)
            )
            if good.all():
                continue
            self._has_blanks = True  # They do no harm where the element takes no part.
            for row, column in np.argwhere(~good & used)[:1]:
                step, label = start + row, self.labels[start + row]
                element = f"{profile.table.kind} {profile.table.ids[profile.rows[column]]}"
                value = "NaN" if np.isnan(block[row, column]) else block[row, column]
                when = f"step {step}" + (f" ({label})" if str(label) != str(step) else "")
                raise CaseError(f"{profile.name} is {value} at {when}, column {column} ({element})")


def network_profiles(
    network: Network, given: Mapping[str, Any], threads: int = 1
) -> tuple[Inputs, Profiles]:
    for name, values in given.items():
        is_paired = any(
            isinstance(x, tuple) and x[-1] in _PHASES for x in getattr(values, "columns", ())
        )
        if is_paired or getattr(values, "ndim", 0) == 3:
            raise CaseError(f"{name} is by phase, which needs a net and three_phase=True")
    found = {n: _table(network, n, *KEYWORDS[n]) for n in KEYWORDS if given.get(n) is not None}
    tables = {
        n: (table, _in_use(network, KEYWORDS[n][1])[own]) for n, (table, own) in found.items()
    }
    profiles = Profiles(given, tables, threads)
    fields: dict[str, list[Ints]] = {name: [np.empty(0, np.int64)] for name in Inputs._fields}
    for name, rows in profiles.rows.items():
        fields[KEYWORDS[name][1]].append(found[name][1][rows])
    return Inputs(*map(np.concatenate, fields.values())), profiles


def first_cells(net: Any, given: Mapping[str, Any]) -> Iterator[tuple[str, str, Ints, Floats]]:
    """The table, column, rows and values that each profile sets in a net at its first step."""
    for name, values in given.items():
        if values is not None and not name.startswith("asymmetric"):
            kind, _, quantity = name.rpartition("_")
            ids = net[kind].index.to_numpy()
            profile = _profile(name, values, Elements(kind, ids, ids))
            for first in profile.values[:1]:
                column = "p_dc_mw" if kind == "load_dc" else _NET_COLUMNS[quantity]
                yield kind, column, profile.rows, np.nan_to_num(first, nan=1.0)


def _in_use(network: Network, field: str) -> Bools:
    if not field.startswith("demand"):
        return network.live_gens
    demands = demands_of(network)
    used: Bools = (demands.factor != 0) & (network.island[demands.bus] >= 0)
    return used


def _table(network: Network, name: str, kind: str, field: str) -> tuple[Elements, Ints]:
    """The source's table for a keyword, and each row's element as Inputs counts them."""
    is_demand = field.startswith("demand")
    rows = demands_of(network).rows if is_demand else network.labels.gen
    kind, first = rows.default if kind == "load" else kind, 0
    for table in rows.tables:
        if table.kind == kind:
            return table, first + np.arange(len(table.ids)) if is_demand else table.position
        first += len(table.ids)
    if name.startswith(("load_dc", "asymmetric")):
        raise CaseError(f"{name} is for nets that have a{'n' * (kind[0] == 'a')} {kind}")
    raise CaseError(f"{name} is for pandapower nets; a case has load_p, load_q, gen_p and gen_vm")


def _profile(name: str, given: Any, table: Elements) -> _Profile:
    count = len(table.ids)
    try:
        values = np.asarray(given)
        values = values if values.dtype.kind in "fiu" else _as_floats(given)
    except (TypeError, ValueError):
        raise CaseError(f"{name} is not a table of real numbers, with a row a step") from None
    if hasattr(given, "columns"):
        return _Profile(name, values, table, _rows_of(name, list(given.columns), table))
    if values.ndim != 2 or values.shape[1] != count:
        raise CaseError(
            f"{name} has shape {values.shape}; it needs a row for each step and {count} columns, "
            f"one for each {table.kind}"
        )
    return _Profile(name, values, table, np.arange(count))


def _as_floats(given: Any) -> Floats:
    if np.iscomplexobj(given):
        raise TypeError
    if hasattr(given, "astype") and hasattr(given, "columns"):
        given = given.astype("Float64").to_numpy(float, na_value=np.nan)
    return np.asarray(given, float)


def _rows_of(name: str, labels: list[Any], table: Elements) -> Ints:
    """Columns are ids. A full set of 0, 1, 2, ... that are not the ids counts as rows."""
    rows = Rows((table,), table.kind)
    names = {str(id_).lower(): id_ for id_ in table.ids} if table.ids.dtype == object else {}
    numbers = (int(x) if isinstance(x, str) and x.strip().isdecimal() else x for x in labels)
    is_counted = labels == list(range(len(table.ids))) and not all(str(x) in names for x in labels)
    if names and is_counted:
        return np.arange(len(labels))
    labels = [names.get(str(x).strip().lower(), n) for x, n in zip(labels, numbers, strict=True)]
    if labels == list(range(len(table.ids))) and set(labels) != set(table.ids.tolist()):
        return np.arange(len(labels))
    try:
        found = np.array([rows.row(label) for label in labels], np.int64)
    except CaseError as error:
        raise CaseError(f"a column of {name} names no element: {error}") from None
    for row in np.flatnonzero(np.bincount(found) > 1)[:1]:
        raise CaseError(f"{name} has two columns for {table.kind} {table.ids[row]}")
    return found


def _step_labels(given: Mapping[str, Any], steps: int) -> Sequence[Any]:
    """The DataFrames' index, which they must share, else 0, 1, 2, ..."""
    indexed = [(name, v.index) for name, v in given.items() if hasattr(v, "columns")]
    for name, index in indexed[1:]:
        if steps > 1 and not index.equals(indexed[0][1]):
            raise CaseError(
                f"{name} and {indexed[0][0]} differ in their index: their steps must match"
            )
    labels: Sequence[Any] = indexed[0][1] if indexed else range(steps)
    return labels


def single_rows(given: Mapping[str, Any], by_phase: bool = False) -> dict[str, Any]:
    """The values of one step as profiles of one row."""
    tables = {}
    for name, values in given.items():
        if hasattr(values, "keys") and not hasattr(values, "columns"):
            import pandas as pd

            tables[name] = pd.DataFrame([dict(values)])
        elif hasattr(values, "columns"):
            tables[name] = values
        elif values is not None:
            has_phases = by_phase and np.ndim(values) == 2 and np.shape(values)[1] == 3
            tables[name] = np.asarray(values)[None] if has_phases else np.atleast_2d(values)
        if name in tables and len(tables[name]) != 1:
            raise CaseError(f"{name} must have one value for each element, not a row for each step")
    return tables


def one_row(network: Network, given: Mapping[str, Any]) -> tuple[Inputs, Floats]:
    """For each keyword, a value for every element, or a mapping from some elements' ids."""
    if not (tables := single_rows(given)):
        return NO_INPUTS, np.empty(0)
    for name, table in tables.items():
        known = _table(network, name, *KEYWORDS[name])[0]
        if not hasattr(table, "columns") and table.shape[1:] != known.ids.shape:
            count = len(known.ids)
            raise CaseError(
                f"{name} needs {count} values, one for each {known.kind}, not {table.size}"
            )
    inputs, profiles = network_profiles(network, tables)
    return inputs, profiles.chunk(0, 1)[0]
