"""Users' lists of outages as the engine's."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple, cast

import numpy as np

from ciflow.adapters.lists.changes import Change, changed_cells, takes_out
from ciflow.adapters.matpower.origin import AT_BUSES, CaseOrigin
from ciflow.adapters.results.tables import converter_rows
from ciflow.errors import CaseError, warn
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder
from ciflow.studies.rows.description import NO_OUTAGE, Cell, Outage
from ciflow.studies.rows.outages import all_at_bus

_SWITCHABLE = {
    *("branch", "line", "trafo", "trafo3w", "impedance", "line_dc", "tie_line", "boundary_line")
}
_OTHER_TABLES = {
    *("bus", "switch", "load", "sgen", "gen", "ext_grid", "storage", "motor", "shunt", "ward"),
    *("xward", "dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "bus_dc", "load_dc"),
    *("source_dc", "asymmetric_load", "asymmetric_sgen"),
    *("battery", "busbar_section", "hvdc_line", "vsc_station", "lcc_station"),
}


class Named(NamedTuple):
    """An entry with a label of its own."""

    label: str
    entry: Any


def find_outages(
    grid: Network | Feeder, outages: Any = None, branches: Any = None, gens: Any = None
) -> Iterator[tuple[str, Outage]]:
    """Those of the three lists in turn, labelled, as they are read. With none, every branch."""
    if isinstance(grid, Feeder):
        if outages is None or list(_entries("outages", outages)):
            raise NotImplementedError("outages are for balanced grids; a three-phase flow has none")
        return
    if outages is None and branches is None and gens is None:
        outages = all_branches(grid)
    for name, listed in (("outages", outages), ("branches", branches), ("gens", gens)):
        for entry in _entries(name, () if listed is None else listed):
            yield find_outage(grid, entry, "gen" if name == "gens" else None)


def _entries(name: str, listed: Any) -> Iterator[Any]:
    """From a list, a dict by name, or pandapower's dict of {"index": ids} by table."""
    if isinstance(listed, str) or not isinstance(listed, Iterable) or _is_element(listed):
        raise CaseError(f"{name} must be a list, with an entry for each outage")
    if not isinstance(listed, Mapping):
        yield from listed
        return
    for key, entry in listed.items():
        if isinstance(entry, Mapping) and "index" in entry:
            yield from ((key, id_) for id_ in entry["index"])
        elif key in _SWITCHABLE or key in _OTHER_TABLES:  # Then bare ids are of that table.
            given = list(_members(entry))
            members = [_member(each, key) for each in given]
            if len(given) > 1 and not any(_is_element(x) or isinstance(x, Change) for x in given):
                warn(
                    f"the outage {key!r} takes its {len(members)} elements out together; for each "
                    f'in turn, pass {{{key!r}: {{"index": ids}}}}'
                )
            yield Named(key, members)
        else:
            yield Named(str(key), entry)


def _members(entry: Any) -> Iterable[Any]:
    if isinstance(entry, Mapping):
        raise CaseError(f'an outage is an element such as ("trafo", 0), or a list, not {entry!r}')
    is_group = isinstance(entry, Iterable) and not isinstance(entry, str) and not _is_element(entry)
    return () if entry is None else entry if is_group else [entry]


def find_outage(network: Network, entry: Any, default: str | None = None) -> tuple[str, Outage]:
    """The label and the elements of an entry: an element, a Change, a list of those, or None."""
    if isinstance(entry, Named):
        label, inner = entry
        if not isinstance(inner, Outage):
            _, inner = find_outage(network, inner, default)
        return label, inner
    default, origin = default or network.labels.branch.default, network.origin
    if type(entry) is int or _is_element(entry):  # Most are, and lists are long.
        kind, id_ = _named(entry, origin.kind_of(entry) or default)
        return f"{kind} {id_}", origin.completed(network, _find(network, kind, id_))
    members = [_member(each, origin.kind_of(each) or default) for each in _members(entry)]
    found = [_find_member(network, each) for each in members]
    label = " + ".join(own for own, _ in found) or "none"
    whole = reduce(Outage.joined, (outage for _, outage in found), NO_OUTAGE)
    return label, origin.completed(network, whole)


def _member(given: Any, default: str) -> Change | tuple[str, Any]:
    return given if isinstance(given, Change) else _named(given, default)


def _find_member(network: Network, member: Change | tuple[str, Any]) -> tuple[str, Outage]:
    if not isinstance(member, Change):
        return " ".join(map(str, member)), _find(network, member[0], member[1])
    try:
        outage = Outage(others=changed_cells(network, member))
        if takes_out(member):
            outage = outage.joined(_find(network, member.element, member.index))
    except (CaseError, NotImplementedError) as error:
        raise CaseError(f"{member!r}: {error}") from None
    return str(member), outage


def all_branches(network: Network) -> list[tuple[str, Any]]:
    tables = [
        (t.kind.removesuffix("_hv").removesuffix("_1"), t.ids.tolist())
        for t in network.labels.branch.tables
    ]
    return [(kind, id_) for kind, ids in tables if kind in _SWITCHABLE for id_ in ids]


def _is_element(entry: object) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str)


def _named(key: Any, default: str) -> tuple[str, Any]:
    kind, id_ = key if _is_element(key) else (default, key)
    if isinstance(id_, bool | np.bool_):
        raise CaseError("outages are lists of ids, not masks; use numpy.flatnonzero(mask)")
    return kind, id_


def _find(network: Network, kind: str, id_: Any) -> Outage:
    if (own := network.origin.outage_of(network, kind, id_)) is not None:
        return cast(Outage, own)
    labels = network.labels
    if kind == "trafo3w" and (
        windings := [t.kind for t in labels.branch.tables if t.kind.startswith("trafo3w_")]
    ):
        return Outage(tuple(labels.branch.find_one((winding, id_)) for winding in windings))
    if kind in ("vsc", "vsc_stacked"):
        poles = (kind,) if kind == "vsc" else (f"{kind}_plus", f"{kind}_minus")
        return Outage(converters=tuple(converter_rows(network).find_one((p, id_)) for p in poles))
    if kind in ("gen", "ext_grid", "dcline", "source_dc"):
        kinds = ("dcline_from", "dcline_to") if kind == "dcline" else (kind,)
        units = (labels.gen.find_one((each, id_)) for each in kinds)
        return Outage(gens=tuple(unit for unit in units if unit >= 0))
    is_case = isinstance(network.origin, CaseOrigin)
    if is_case and kind == "bus":
        return all_at_bus(network, labels.bus.find_one((kind, id_)))
    if is_case and kind in AT_BUSES:
        return _without_row(kind, labels.bus.find_one(("bus", id_)))
    is_hashable = isinstance(id_, Hashable)
    if (
        is_case
        or kind in _SWITCHABLE
        or (kind == "switch" and is_hashable and (kind, id_) in labels.branch)
    ):
        return Outage((labels.branch.find_one((kind, id_)),))
    return _without_row(kind, _row_of(network, kind, id_))


def _without_row(table: str, row: int) -> Outage:
    column = "closed" if table == "switch" else "in_service"
    return Outage(others=(Cell(table=table, column=column, row=row, value=0.0),))


def _row_of(network: Network, kind: str, id_: Any) -> int:
    try:
        table = network.origin.elements(network, kind, "in_service")
    except CaseError:
        raise CaseError(f"there is no {kind} {id_}") from None
    rows = np.flatnonzero(table.ids == id_) if np.ndim(id_) == 0 else np.empty(0, np.int64)
    if len(rows) != 1:
        cause = f"two rows of {kind} have the index {id_}; give each its own"
        raise CaseError(cause if len(rows) else f"there is no {kind} {id_}")
    return int(rows[0])
