"""A network's columns while they are being gathered from a pandapower net."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.grid.elements import Demands, Device
from ciflow.grid.labels import Elements, Rows


@dataclass
class Parts:
    buses: dict[str, Array]
    branches: dict[str, Array]
    gens: dict[str, Array]
    bus_rows: Elements
    branch_rows: list[Elements]
    gen_rows: list[Elements]
    demands: Demands | None = None
    stored_options: tuple[str, ...] = ()
    devices: list[Device] = field(default_factory=list)


def append(columns: dict[str, Array], count: int, **values: Any) -> Ints:
    """Add rows to a table, with 0 in the columns that are not given; return their indices."""
    for name, column in columns.items():
        rows = np.broadcast_to(values.get(name, 0), (*column.shape[:-1], count))
        columns[name] = np.concatenate((column, rows.astype(column.dtype)), axis=-1)
    return np.arange(column.shape[-1], column.shape[-1] + count)


def elements(net: Any, table: str, position: Ints) -> Elements:
    rows = net[table]
    names = rows["name"].to_numpy(copy=True) if "name" in rows else None
    return Elements(table, rows.index.to_numpy(), position, names)


def describe_row(net: Any, table: str, row: int) -> str:
    return str(Rows((elements(net, table, np.arange(len(net[table]))),), table).describe(row))


def numbers(table: Any, column: str, default: float = np.nan) -> Floats:
    """A column as floats, with `default` where it, or the whole column, is missing."""
    if column not in table:
        return np.full(len(table), default)
    return np.array(table[column].to_numpy(float, na_value=default))
