"""The one reader of a pandapower net: its tables, as they are now, as a Network."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.pandapower.elements.kinds import KINDS
from ciflow.adapters.pandapower.failures import Unsupported
from ciflow.adapters.pandapower.internals import RESULT_TABLES, Net
from ciflow.adapters.pandapower.reading.draft import BranchSection, Draft, Section, UnitSection
from ciflow.adapters.pandapower.reading.element import Element
from ciflow.adapters.pandapower.reading.nodes import Nodes
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.adapters.pandapower.reading.voltages import given_voltages
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_at
from ciflow.compiled.jit import kernel
from ciflow.errors import CaseError
from ciflow.grid.admittance import Wiring
from ciflow.grid.elements import ISOLATED, PQ, SLACK, Branches, Buses, Demands, Generators, Taps
from ciflow.grid.labels import Elements, Labels, Rows, Terminals
from ciflow.grid.network import Network

_NAMES = [kind.name for kind in KINDS]
UNMODELLED = [name for name in RESULT_TABLES if name not in _NAMES]
_NO_LIMIT_MVAR = 1e9
_NO_ROWS = np.empty(0, np.int64)


class Model(NamedTuple):
    """`exact_zip` is the buses' `zip_load` if each load has its own shares."""

    network: Network
    draft: Draft
    elements: dict[str, Element]
    exact_zip: Complexes


def read_net(net: Net, options: dict[str, Any], whole: bool, wiring: Wiring | None = None) -> Model:
    """`options` are those of net._options. With `whole`, it also serves controls and studies."""
    _refuse_unmodelled(net)
    tables = {n: Table(n, f) for n in _NAMES if (f := net.get(n)) is not None and len(f.index)}
    kinds = [kind for kind in KINDS if kind.name in tables]
    # Bad values spread as NaN. The network finds those that matter, and the elements name them.
    with np.errstate(all="ignore"):
        nodes = Nodes(tables)
        sizes = [sum(kind.makes[k] * tables[kind.name].size for kind in kinds) for k in range(3)]
        sizes[0] += int(np.count_nonzero(nodes.coupling))
        draft = Draft(net, options, nodes, sizes, whole)
        for kind in kinds:
            draft.elements[kind.name] = kind(tables[kind.name], draft)
        if "line" in tables and np.count_nonzero(nodes.on) < len(nodes.on):
            draft.elements["line"].open_at_dead_buses(draft)
        model = _assemble(draft, wiring)
    # The net will hold the model, which must not keep the net alive in turn.
    draft.net = None
    _refuse_opposed_units(model.network, draft.units)
    return model


def _refuse_unmodelled(net: Net) -> None:
    found = []
    for name in UNMODELLED:
        if (frame := net.get(name)) is not None and len(frame.index):
            table = Table(name, frame)
            rows = np.flatnonzero(table.flags("in_service", True))[:1].tolist()
            found += [f"{table.describe(row)} in net.{name}" for row in rows]
    if found:
        raise Unsupported(f"ciflow has no model for what is in service here: {', '.join(found)}")


def _assemble(draft: Draft, wiring: Wiring | None) -> Model:
    nodes, bus = draft.nodes, draft.elements["bus"]
    demands, exact_zip = _demands(draft)
    labels = Labels(
        Rows((nodes.table.elements(np.where(nodes.on, nodes.node, -1)),), "bus"),
        _rows(draft.branches, "line", ("line", "trafo")),
        _rows(draft.units, "gen", ("ext_grid", "gen")),
    )
    buses, taps = _buses(draft, demands), draft.branches.taps
    network = Network(
        draft.base_mva,
        buses,
        _branches(draft.branches, draft.base_mva),
        _generators(draft.units, _NO_LIMIT_MVAR / draft.base_mva),
        labels,
        bus.limits,
        Terminals(draft.branches.rows, draft.units.rows),
        demands,
        Taps(np.nan_to_num(taps[0]).astype(np.int64), *taps[1:]) if draft.whole else None,
        tuple(draft.devices),
        stored_options=draft.options.get("also_stored", ()),
        known_wiring=wiring,
        explain=partial(_explain, draft),
    )
    return Model(network, draft, draft.elements, buses.zip_load if exact_zip is None else exact_zip)


def _rows(section: Section, default: str, always: tuple[str, ...]) -> Rows:
    """The kinds in `always` come first, and are there even if the net has none of them."""
    tables = {kind: Elements(kind, _NO_ROWS, _NO_ROWS) for kind in always}
    for table in section.labels:
        tables[table.kind] = table
    return Rows(tuple(tables.values()), default)


def _demands(draft: Draft) -> tuple[Demands, Complexes | None]:
    """In the chosen ZIP model; and where that is the averaged one, the exact `zip_load`."""
    section = draft.demands
    rows = _rows(section, "load", ("load", "sgen", "storage"))
    first = rows, section.bus, section.power, section.factor
    last = section.q_min, section.q_max, section.generates, section.capability
    demands = Demands(*first, section.zip_share, *last)
    if not len(section.zip_share) or draft.options["per_load_zip"]:
        return demands, None
    averaged = draft.elements["load"].averaged_shares(draft)[section.bus]
    return Demands(*first, averaged, *last), demands.at_buses(section.power, len(draft.kv))[1]


def _buses(draft: Draft, demands: Demands) -> Buses:
    nodes, units, size = draft.nodes, draft.units, len(draft.kv)
    vm, va = given_voltages(draft)
    if draft.options.get("fresh_slacks"):
        va[units.bus[units.on & (units.role == SLACK)]] = 0.0
    kind = _kinds(nodes.on[nodes.kept], units.bus, units.on, units.role, units.angle, va)
    shunt, weight, area = np.zeros(size, complex), np.zeros(size), np.full(size, np.nan)
    for buses, admittance in draft.shunts:
        np.add.at(shunt, buses, admittance)
    for buses, weights in draft.slack_weights:
        weight += sum_at(buses, weights, size)
    if draft.whole:
        area[nodes.node[nodes.on]] = draft.elements["bus"].zone[nodes.on]
    load, zip_load = demands.at_buses(demands.power, size)
    return Buses(kind, load, zip_load, shunt, vm, va, draft.kv, area, weight)


@kernel
def _kinds(bus_on: Bools, bus: Ints, on: Bools, role: Ints, angle: Floats, va: Floats) -> Ints:
    """Also gives `va` the slacks' angles. A slack without one holds that of its start, or 0."""
    kind = np.full(len(va), PQ)
    for k in range(len(bus)):
        if on[k]:
            kind[bus[k]] = max(kind[bus[k]], role[k])
            if angle[k] == angle[k]:
                va[bus[k]] = angle[k]
            elif role[k] == SLACK and va[bus[k]] != va[bus[k]]:
                va[bus[k]] = 0.0
    for i in range(len(bus_on)):
        if not bus_on[i]:
            kind[i] = ISOLATED
    return kind


def _branches(section: BranchSection, base_mva: float) -> Branches:
    return Branches(
        from_bus=section.ends[0],
        to_bus=section.ends[1],
        impedance=section.impedance,
        charging=section.charging,
        ratio=section.ratio,
        shift=section.shift,
        in_service=section.on,
        rating=np.where(section.rating > 0, section.rating / base_mva, np.inf),
        rated_by_current=~section.rated_by_power,
        max_loading=np.where(section.max_loading > 0, section.max_loading, 100.0),
        changer=section.changer,
    )


def _generators(units: UnitSection, no_limit: float) -> Generators:
    # pandapower shares Q as if its stand-in for no limit were a limit. That is sound unless a
    # unit has it on one side only: then its bus's units trade 1e8 Mvar.
    no_min, no_max = units.q_min <= -no_limit, units.q_max >= no_limit
    if np.count_nonzero(one_sided := (no_min != no_max) & units.on):
        beside = np.isin(units.bus, units.bus[one_sided])
        units.q_min[beside & no_min], units.q_max[beside & no_max] = -np.inf, np.inf
    # Slacks of one bus share by weight. The floor marks them as slacks, and shares equally among
    # those that all have none.
    share = np.maximum(units.slack_weight, 1e-100) * (units.role == SLACK)
    limits = units.q_min, units.q_max, units.p_min, units.p_max
    rest = units.on, share, units.slack_weight, units.scaling, units.capability
    return Generators(units.bus, units.power, units.v_set, *limits, *rest)


def _explain(draft: Draft, network: Network) -> None:
    if not (network.island >= 0).any():
        raise CaseError(
            "the net has no slack: it needs an ext_grid, or a gen with slack=True, that is in "
            "service at a bus in service"
        ) from None
    for element in (draft.elements["bus"], *draft.elements.values()):
        element.explain(network)


def _refuse_opposed_units(network: Network, units: UnitSection) -> None:
    held = network.equations.v_set, network.buses.va
    unit = _first_opposed(units.bus, network.live_gens, units.role, units.v_set, units.angle, *held)
    if unit >= 0:
        bus, describe = units.bus[unit], network.labels.gen.describe
        rivals = np.flatnonzero(network.live_gens & (units.bus == bus)).tolist()
        points = (
            f"{describe(k)} {units.v_set[k]:g} pu"
            + ("" if np.isnan(units.angle[k]) else f" at {np.degrees(units.angle[k]):g}°")
            for k in rivals
        )
        place = network.describe_bus(bus)
        raise CaseError(f"the set-points at {place} differ: {', '.join(points)}")


@kernel
def _first_opposed(
    bus: Ints, live: Bools, role: Ints, v_set: Floats, angle: Floats, vm: Floats, va: Floats
) -> int:
    for k in range(len(bus)):
        if live[k] and role[k] != PQ:
            is_turned = abs(angle[k] - va[bus[k]]) > 1e-9 + 1e-5 * abs(angle[k])
            if is_turned or abs(v_set[k] - vm[bus[k]]) > 1e-5 * v_set[k]:
                return k
    return -1
