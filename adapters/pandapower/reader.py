"""The one reader of a pandapower net: its tables, as they are now, as a Network."""

import copy
from collections.abc import Iterable
from operator import mul
from typing import Any

import numpy as np

from ciflow.adapters.pandapower.elements.kinds import AC_KINDS, KINDS, LATER_KINDS
from ciflow.adapters.pandapower.failures import Unsupported
from ciflow.adapters.pandapower.internals import RESULT_TABLES, Net
from ciflow.adapters.pandapower.reading.assembly import Model, assemble, reassemble
from ciflow.adapters.pandapower.reading.draft import DemandSection, Draft, UnitSection
from ciflow.adapters.pandapower.reading.element import Element
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.grid.admittance import Wiring

_NAMES = [kind.name for kind in KINDS]
UNMODELLED = [name for name in RESULT_TABLES if name not in _NAMES]


def read_net(net: Net, options: dict[str, Any], whole: bool, wiring: Wiring | None = None) -> Model:
    """`options` are those of net._options. With `whole`, it also serves controls and studies."""
    idle = [n for n in UNMODELLED if (f := net.get(n)) is not None and len(f.index)]
    if idle:
        _refuse_in_service(net, idle)
    tables = {n: Table(n, f) for n in _NAMES if (f := net.get(n)) is not None and len(f.index)}
    kinds = [kind for kind in KINDS if kind.name in tables]
    # Bad values spread as NaN. The network finds those that matter, and the elements name them.
    with np.errstate(all="ignore"):
        draft = Draft(net, options, tables, whole)
        nodes, sizes = draft.nodes, [tables[kind.name].size for kind in kinds]
        draft.make_room(
            branches=int(np.count_nonzero(nodes.coupling))
            + sum(map(mul, sizes, [kind.branches_each for kind in kinds])),
            units=sum(map(mul, sizes, [kind.units_each for kind in kinds])),
            demands=sum(map(mul, sizes, [kind.demands_each for kind in kinds])),
        )
        draft.idle = idle
        _read(AC_KINDS, tables, draft)
        if "line" in tables and np.count_nonzero(nodes.on) < len(nodes.on):
            draft.elements["line"].open_at_dead_buses(draft)
        if "bus_dc" in tables:
            draft.add_dc_buses(tables["bus_dc"])
        _read(LATER_KINDS, tables, draft)
        model = assemble(draft, wiring)
    # The net will hold the model, which must not keep the net alive in turn.
    draft.net = None
    return model


def _read(kinds: Iterable[type[Element]], tables: dict[str, Table], draft: Draft) -> None:
    for kind in kinds:
        if kind.name in tables:
            draft.elements[kind.name] = kind(tables[kind.name], draft)


def reread_net(net: Net, options: dict[str, Any], last: Model) -> Model | None:
    """Read only the tables that `recycle` says have changed; None if that is not enough."""
    recycle, draft = options["recycle"], copy.copy(last.draft)
    same = options["per_load_zip"] == draft.options["per_load_zip"]
    if recycle.get("trafo") or not same or bool(options["controls"]) > draft.whole:
        return None
    draft.net, draft.options, draft.elements = net, options, dict(draft.elements)
    if recycle.get("bus_pq"):
        draft.demands = DemandSection(draft.demands.size)
    if recycle.get("gen"):
        draft.units = UnitSection(draft.units.size)
    with np.errstate(all="ignore"):
        for kind in KINDS:
            if (kind.units_each and recycle.get("gen")) or (
                kind.demands_each and recycle.get("bus_pq")
            ):
                element, frame = draft.elements.get(kind.name), net.get(kind.name)
                if element is None and (frame is None or not len(frame.index)):
                    continue
                if not (element and kind.recyclable and frame.index.equals(element.table.index)):
                    return None
                draft.elements[kind.name] = kind(Table(kind.name, frame), draft)
        draft.net = None
        return reassemble(draft, last)


def _refuse_in_service(net: Net, names: list[str]) -> None:
    found = []
    for table in (Table(name, net[name]) for name in names):
        rows = np.flatnonzero(table.flags("in_service", True))[:1].tolist()
        found += [f"{table.describe(row)} in net.{table.name}" for row in rows]
    if found:
        raise Unsupported(f"ciflow has no model for what is in service here: {', '.join(found)}")
