"""The voltages that the options, or the net's last results, give to start from."""

from typing import Any

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Floats, filled
from ciflow.errors import CaseError


def given_voltages(draft: Draft) -> tuple[Floats, Floats]:
    """The engine's magnitudes and radians. What is left to the estimate is flat here."""
    return _part(draft, 0, "init_vm_pu"), np.radians(_part(draft, 1, "init_va_degree"))


def _part(draft: Draft, part: int, option: str) -> Floats:
    given, nodes = draft.options[option], draft.nodes
    values, word = filled(len(draft.kv), 1.0 - part), given if isinstance(given, str) else None
    if option in draft.options["left_open"] or word in ("flat", "dc", "auto"):
        return values
    if word == "results":
        given = _results(draft, "bus", ("vm_pu", "va_degree")[part])
    values[: len(nodes.kept)] = _by_row(nodes.table, option, given)[nodes.kept]
    for inner in draft.inner:
        kind = inner.kind
        buses = inner.buses
        parents = inner.parents
        rows = inner.rows
        sides = inner.sides
        values[buses] = values[parents]
        if word == "results" and sides is not None:
            names = (*getattr(draft.elements[kind], "sides", ()), "internal")
            sides = np.resize(sides, len(rows))
            for side in set(sides.tolist()):
                column = (f"vm_{names[side]}_pu", f"va_{names[side]}_degree")[part]
                last = _results(draft, kind, column)[rows]
                known = (sides == side) & ~np.isnan(last)
                values[buses[known]] = last[known]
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
            f'{option} must be "auto", "flat", "dc", "results", a number, or one for each of the '
            f"{buses.size} buses"
        ) from None
