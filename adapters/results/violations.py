"""Overloads and voltages outside their limits, as a table with the worst first."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Floats
from ciflow.grid.labels import Elements


def violation_table(
    blocks: Iterable[tuple[slice, Floats, Floats]],
    limits: tuple[Floats, Floats, Floats],
    tables: Sequence[Elements],
    labels: Sequence[Any],
    first_row: int,
) -> Any:
    """A block has some rows' loadings and magnitudes, which `tables` name in that order.

    `limits` are the highest loadings, and the lowest and the highest magnitudes.
    """
    import pandas as pd

    found = [np.empty((6, 0))]
    for span, loading, vm in blocks:
        found.append(_past(0, span, loading, limits[0], 1))
        found += [_past(1, span, vm, limits[1], -1), _past(2, span, vm, limits[2], 1)]
    kind, row, column, value, limit, excess = np.hstack(found)
    element = (column + (kind > 0) * len(limits[0])).astype(int)
    kinds = np.repeat([t.kind for t in tables], [len(t.ids) for t in tables]).astype(object)
    table = {
        "row": row.astype(int) + first_row,
        "label": pd.Index(labels)[row.astype(int)],
        "kind": np.array(["overload", "undervoltage", "overvoltage"], object)[kind.astype(int)],
        "element": kinds[element],
        "index": np.concatenate([t.ids for t in tables])[element],
        "value": value,
        "limit": limit,
        "excess_percent": excess,
    }
    order = np.lexsort((element, row, -excess))
    return pd.DataFrame({name: values[order] for name, values in table.items()})


def _past(kind: int, span: slice, values: Floats, limits: Floats, sign: int) -> Floats:
    """Rows of kind, row, column, value, limit and excess for the values that are past a limit."""
    # A voltage that is held exactly at its limit may miss it by rounding.
    row, column = np.nonzero(sign * (values - limits) > 1e-9)
    value, limit = values[row, column], limits[column]
    with np.errstate(divide="ignore"):
        excess = 100 * np.abs(value / limit - 1)
    return np.array((np.full(len(row), kind), row + span.start, column, value, limit, excess))
