"""Users' lists of outages as the engine's."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ciflow.adapters.results.tables import converter_rows
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.studies.outages import Outage

_SWITCHABLE = "branch", "line", "trafo", "trafo3w", "impedance", "line_dc"


def outage_list(
    network: Network, branches: Iterable[Any] | None, gens: Iterable[Any] | None
) -> tuple[list[Any], list[Outage]]:
    """The label and the elements of each outage: those of `branches`, then those of `gens`."""
    if branches is None:
        branches = _all_branches(network) if gens is None else ()
    labels, outages = [], []
    for name, entries, default in (
        ("branches", branches, network.labels.branch.default),
        ("gens", () if gens is None else gens, "gen"),
    ):
        if isinstance(entries, str) or not isinstance(entries, Iterable) or _is_element(entries):
            raise CaseError(f"{name} must be a list, with an entry for each outage")
        for entry in entries:
            is_group = (
                isinstance(entry, Iterable)
                and not isinstance(entry, str)
                and not _is_element(entry)
            )
            keys = [_named(key, default) for key in (entry if is_group else [entry])]
            found = [_find(network, *key) for key in keys]
            outages.append(Outage(*(sum(part, ()) for part in zip(*found, strict=True))))
            labels.append(" + ".join(f"{kind} {id_}" for kind, id_ in keys) or "none")
    return labels, outages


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
    windings = [table.kind for table in labels.branch.tables if table.kind.startswith(f"{kind}_")]
    if kind == "trafo3w" and windings:
        return Outage(tuple(labels.branch.find((winding, id_)) for winding in windings))
    if kind in ("vsc", "vsc_stacked"):
        poles = (kind,) if kind == "vsc" else (f"{kind}_plus", f"{kind}_minus")
        return Outage(converters=tuple(converter_rows(network).find((p, id_)) for p in poles))
    if kind in ("gen", "ext_grid", "dcline", "source_dc"):
        kinds = ("dcline_from", "dcline_to") if kind == "dcline" else (kind,)
        units = (labels.gen.find((each, id_)) for each in kinds)
        return Outage(gens=tuple(unit for unit in units if unit >= 0))
    return Outage((labels.branch.find((kind, id_)),))
