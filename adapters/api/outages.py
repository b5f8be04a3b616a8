"""Users' lists of outages as the engine's."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.matpower.origin import AT_BUSES, CaseOrigin
from ciflow.adapters.results.tables import converter_rows
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.studies.rows.description import NO_OUTAGE, Outage

_SWITCHABLE = "branch", "line", "trafo", "trafo3w", "impedance", "line_dc"


class Named(NamedTuple):
    """An entry with a label of its own."""

    label: str
    entry: Any


def outage_entries(
    network: Network, branches: Iterable[Any] | None, gens: Iterable[Any] | None
) -> Iterator[tuple[Any, str | None]]:
    """Those of `branches`, then those of `gens`, each with the kind that a bare id is of."""
    if branches is None:
        branches = _all_branches(network) if gens is None else ()
    yield from ((entry, None) for entry in as_list("branches", branches))
    yield from ((entry, "gen") for entry in as_list("gens", () if gens is None else gens))


def as_list(name: str, entries: Any) -> Iterable[Any]:
    if isinstance(entries, str) or not isinstance(entries, Iterable) or _is_element(entries):
        raise CaseError(f"{name} must be a list, with an entry for each outage")
    return entries


def listed_outages(outages: Any) -> Iterable[Any]:
    """From a list of entries, or a dict of them by name."""
    if isinstance(outages, Mapping):
        return [Named(str(name), entry) for name, entry in outages.items()]
    return as_list("outages", outages)


def find_outage(network: Network, entry: Any, default: str | None = None) -> tuple[str, Outage]:
    """The label and the elements of an entry: an element, a list of those, or None."""
    if isinstance(entry, Named):
        is_found = isinstance(entry.entry, Outage)
        return entry.label, entry.entry if is_found else find_outage(network, entry.entry, default)[
            1
        ]
    is_group = isinstance(entry, Iterable) and not isinstance(entry, str) and not _is_element(entry)
    members = () if entry is None else entry if is_group else [entry]
    keys = [_named(key, default or network.labels.branch.default) for key in members]
    found = [_find(network, kind, id_) for kind, id_ in keys]
    label = " + ".join(f"{kind} {id_}" for kind, id_ in keys) or "none"
    return label, reduce(Outage.joined, found) if found else NO_OUTAGE


def _all_branches(network: Network) -> list[tuple[str, Any]]:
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
        return _all_at(network, labels.bus.find_one((kind, id_)))
    if is_case and kind in AT_BUSES:
        return Outage(others=((kind, labels.bus.find_one(("bus", id_))),))
    is_hashable = isinstance(id_, Hashable)
    if (
        is_case
        or kind in _SWITCHABLE
        or (kind == "switch" and is_hashable and (kind, id_) in labels.branch)
    ):
        return Outage((labels.branch.find_one((kind, id_)),))
    return Outage(others=((kind, _row_of(network, kind, id_)),))


def _all_at(network: Network, bus: int) -> Outage:
    branches = network.branches
    joined = np.flatnonzero((branches.from_bus == bus) | (branches.to_bus == bus))
    units = np.flatnonzero(network.gens.bus == bus)
    return Outage(branches=tuple(joined.tolist()), gens=tuple(units.tolist()))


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
