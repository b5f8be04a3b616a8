"""Turns the variables of a case file, in either format, into a PYPOWER dict of version 2."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ciflow.adapters.matpower.values import (
    Array,
    Unknown,
    Value,
    as_floats,
    as_number,
    describe,
    is_cell,
)
from ciflow.errors import CaseError

REQUIRED_FIELDS = ("baseMVA", "bus", "gen", "branch")
_REQUIRED_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
# The last of those, which no power flow reads: base kV, zone and voltage limits; P limits.
_SPARE_COLUMNS = {"bus": [0.0, 1.0, np.inf, 0.0], "gen": [np.inf, -np.inf], "branch": []}
# Version 2 added capability curves and ramp rates to gen, and angle limits to branch.
_OPTIONAL_COLUMNS = {"bus": [], "gen": [0.0] * 11, "branch": [-360.0, 360.0]}
_OTHER_TABLES = ("gencost", "areas", "dcline", "dclinecost")
_NAME_LISTS = ("bus_name", "gentype", "genfuel")


class FieldError(CaseError):
    """A fault in one field of a case, which a `.m` file can trace back to a line."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(f"{field}: {cause}")
        self.field = field


def find_case(variables: Mapping[str, Value]) -> Mapping[str, Value]:
    """Return the fields of the struct that holds the case, or else the loose variables."""
    structs = {
        name: value
        for name, value in variables.items()
        if isinstance(value, dict) and any(field in value for field in REQUIRED_FIELDS)
    }
    if "mpc" in structs:
        return structs["mpc"]
    if not structs or all(field in variables for field in REQUIRED_FIELDS):
        return variables
    if len(structs) > 1:
        raise CaseError(f"holds several cases ({', '.join(structs)}): name the wanted one mpc")
    return next(iter(structs.values()))


def build_case(fields: Mapping[str, Value]) -> dict[str, Any]:
    """Check the layout of the fields, though not their electrical sense, and convert them."""
    if missing := [name for name in REQUIRED_FIELDS if name not in fields]:
        raise CaseError(f"not a MATPOWER case: it has no {', '.join(missing)}")
    case: dict[str, Any] = {"version": None} | dict.fromkeys(REQUIRED_FIELDS)
    for name, value in fields.items():
        try:
            case[name] = _convert(name, value)
        except CaseError as error:
            raise FieldError(name, str(error)) from None
    # Like MATPOWER, take a case without a version for version 1 if its gen is short.
    version_1 = case["version"] != "2" and case["gen"].shape[1] < 21
    for name in _REQUIRED_COLUMNS:
        case[name] = _complete(name, case[name], version_1)
    case["version"] = "2"
    return case


def _convert(name: str, value: Value) -> Any:
    if name == "version":
        version = value.strip() if isinstance(value, str) else f"{as_number(value):g}"
        if version not in ("1", "2"):
            raise CaseError(f"expected case format '1' or '2', found {version[:20]!r}")
        return version
    if name == "baseMVA":
        return as_number(value)
    if name in _REQUIRED_COLUMNS:
        return _with_required_columns(name, as_floats(value))
    if name in _NAME_LISTS and isinstance(value, str):
        return [value]
    if name in _NAME_LISTS and isinstance(value, np.ndarray) and not value.size:
        return []
    if name in _OTHER_TABLES and isinstance(value, np.ndarray) and not is_cell(value):
        return np.ascontiguousarray(value, dtype=np.float64)
    return _to_python(value)


def _with_required_columns(name: str, table: Array) -> Array:
    usual, spare = _REQUIRED_COLUMNS[name], _SPARE_COLUMNS[name]
    if not table.size:
        return np.empty((0, max(usual, table.shape[1])))
    if (missing := usual - table.shape[1]) > len(spare):
        raise CaseError(f"needs at least {usual - len(spare)} columns, but is {describe(table)}")
    return np.hstack((table, np.tile(spare[-missing:], (len(table), 1)))) if missing > 0 else table


def short_tables(fields: Mapping[str, Value]) -> list[str]:
    """A remark on each table of a sound case that lacks its last columns."""
    shapes = {name: np.shape(as_floats(fields[name])) for name in _REQUIRED_COLUMNS}
    return [
        f"{name} has {shapes[name][1]} of its {usual} columns; the last are taken as not given"
        for name, usual in _REQUIRED_COLUMNS.items()
        if shapes[name][0] and 0 < shapes[name][1] < usual
    ]


def _complete(name: str, table: Array, version_1: bool) -> Array:
    required, defaults = _REQUIRED_COLUMNS[name], _OPTIONAL_COLUMNS[name]
    width = table.shape[1]
    # Version 1 keeps its results where version 2 has the optional columns. No solved branch
    # table of version 1 has just two more columns, so those are angle limits.
    at = required if version_1 and width != required + len(defaults) else width
    missing = defaults[at - required :]
    if version_1 and name == "branch" and width == 17:
        table = np.pad(table, ((0, 0), (0, 2)))  # The multipliers of the angle limits.
    if missing:
        table = np.hstack([table[:, :at], np.tile(missing, (len(table), 1)), table[:, at:]])
    return np.ascontiguousarray(table)


def _to_python(value: Value) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        return {
            name: _to_python(field)
            for name, field in value.items()
            if not isinstance(field, Unknown)
        }
    if not is_cell(value):
        return as_number(value) if value.size == 1 else np.ascontiguousarray(value, np.float64)
    if min(value.shape) <= 1:
        return [_to_python(item) for item in value.flat]
    return [[_to_python(item) for item in row] for row in value]
