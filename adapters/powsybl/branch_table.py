"""Branches of one kind in ohms and siemens, and all of them in per unit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.powsybl.tables import BASE_MVA, Table
from ciflow.adapters.psse.lines import NO_IMPEDANCE
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.grid.labels import Elements, Rows

_LEAST_IMPEDANCE_PU = 1e-8


class BranchTable(NamedTuple):
    """From side 1: the ratio `rho` and the angle `alpha`, then a pi section.

    `ends`, `bus_rows`, `kv` and `ground` have a row for each side.
    """

    table: Table
    ends: Ints
    bus_rows: Ints
    kv: Floats
    in_service: Bools
    impedance: Complexes
    ground: Complexes
    rho: Floats | float = 1.0
    alpha: Floats | float = 0.0  # In degrees.
    changer: Ints | int = 0


def joined(tables: Sequence[Any], name: str) -> Array:
    """A column of records that each have a `table`. One value may stand for all of its rows."""
    columns = [(getattr(each, name), len(each.table)) for each in tables]
    shaped = [np.broadcast_to(x, (*np.shape(x)[:-1], size)) for x, size in columns]
    return np.ascontiguousarray(np.concatenate(shaped, axis=-1))


def rows_of(tables: Sequence[Any], default: str) -> Rows:
    elements: list[Elements] = []
    for each in tables:
        elements.append(each.table.elements(first=sum(len(x.ids) for x in elements)))
    return Rows(tuple(elements), default, has_unique_ids=True)


def per_unit(tables: Sequence[BranchTable]) -> dict[str, Array]:
    """The engine's columns, on the base of side 2."""
    kv, (from_bus, to_bus) = joined(tables, "kv"), joined(tables, "ends")
    ohms = kv[1] ** 2 / BASE_MVA
    impedance = joined(tables, "impedance") / ohms
    impedance[np.abs(impedance) < _LEAST_IMPEDANCE_PU] = NO_IMPEDANCE
    return {
        "from_bus": from_bus,
        "to_bus": to_bus,
        "impedance": np.tile(impedance, (2, 1)),
        "charging": joined(tables, "ground") * ohms,
        "ratio": kv[1] / (kv[0] * joined(tables, "rho")),
        "shift": 0.0 - np.radians(joined(tables, "alpha")),
        "in_service": joined(tables, "in_service") & (from_bus != to_bus),
        "changer": joined(tables, "changer"),
    }
