"""The voltages that the options, or the net's last results, give to start from."""

from typing import Any

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError


def given_voltages(draft: Draft) -> tuple[Floats, Floats]:
    """The engine's magnitudes and radians. What is left to the estimate is flat here."""
    return _part(draft, 0, "init_vm_pu"), np.radians(_part(draft, 1, "init_va_degree"))


def _part(draft: Draft, part: int, option: str) -> Floats:
    given, nodes = draft.options[option], draft.nodes
    values, word = np.full(len(draft.kv), 1.0 - part), given if isinstance(given, str) else None
    if option in draft.options["left_open"] or word in ("flat", "dc", "auto"):
        return values
    if word == "results":
        given = _results(draft, "bus", ("vm_pu", "va_degree")[part])
    values[: len(nodes.kept)] = _by_row(nodes.table, option, given)[nodes.kept]
    for kind, buses, parents, rows, columns in draft.inner:
        values[buses] = values[parents]
        for names in set(columns) if word == "results" else ():
            mine = np.broadcast_to([each == names for each in columns], len(buses))
            last = _results(draft, kind, names[part])[rows[mine]]
            values[buses[mine]] = np.where(np.isnan(last), values[buses[mine]], last)
    return values


def _results(draft: Draft, kind: str, column: str) -> Floats:
    """By the element's index, so that rows may have come, gone or moved since."""
    index, frame = draft.elements[kind].table.index, draft.net.get(f"res_{kind}")
    if frame is None or not frame.index.is_unique:
        return np.full(len(index), np.nan)
    same = frame.index.equals(index)
    return Table(f"res_{kind}", frame if same else frame.reindex(index)).optional(column)


def _by_row(buses: Table, option: str, given: Any) -> Floats:
    if hasattr(given, "reindex"):
        if not given.index.is_unique or not buses.index.isin(given.index).all():
            raise CaseError(f"the index of {option} is not that of net.bus")
        given = given.reindex(buses.index)
    try:
        return np.broadcast_to(np.asarray(given, float), buses.size)
    except (TypeError, ValueError):
        raise CaseError(
            f'{option} must be "auto", "flat", "results", a number, or one for each of the '
            f"{buses.size} buses"
        ) from None
