"""The tables that give a device's values step by step, and the capability curves."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Floats
from ciflow.errors import CaseError
from ciflow.grid.capability import Curve


def by_step(
    net: Any, source: str, table: Table, chosen: Bools, step: Floats, columns: Sequence[str]
) -> Floats:
    """A row for each of `columns`, with the `chosen` elements' entries in net[source]."""
    rows, ids = np.flatnonzero(chosen).tolist(), table.optional("id_characteristic_table")
    if source not in net:
        raise CaseError(f"{table.describe(rows[0])}: it depends on net.{source}, which is missing")
    steps = Table(source, net[source])
    keys = zip(steps.numbers("id_characteristic"), steps.numbers("step"), strict=True)
    entry_of = {key: entry for entry, key in enumerate(keys)}
    for row in rows:
        if (ids[row], step[row]) not in entry_of:
            raise CaseError(
                f"{table.describe(row)}: net.{source} has no step {step[row]:g} for its "
                f"id_characteristic_table {ids[row]:g}"
            )
    entries = [entry_of[ids[row], step[row]] for row in rows]
    return np.array([steps.numbers(column)[entries] for column in columns])


def capability_curves(net: Any, table: Table, on: Bools, first: int, margin: float) -> list[Curve]:
    """The curves of a table whose rows are the engine's elements from `first` on."""
    curves = net.get("q_capability_characteristic")
    if curves is None:
        return []
    found, ids = [], table.optional("id_q_capability_characteristic")
    ends = curves["q_min_characteristic"], curves["q_max_characteristic"]
    for row in np.flatnonzero(on & table.flags("reactive_capability_curve", False)).tolist():
        if ids[row] not in curves.index or not all(callable(end[ids[row]]) for end in ends):
            raise CaseError(
                f"{table.describe(row)}: net.q_capability_characteristic has no curve {ids[row]:g}"
            )
        low, high = (copy.copy(end[ids[row]]) for end in ends)
        found.append(Curve(element=first + row, low=low, high=high, margin=margin))
    return found
