"""From a draft that all elements have filled in to a checked Network."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ciflow.adapters.pandapower.reading.dc_grids import check_dc_grids, joined_converters
from ciflow.adapters.pandapower.reading.draft import BranchSection, Draft, Section, UnitSection
from ciflow.adapters.pandapower.reading.element import Element
from ciflow.adapters.pandapower.reading.voltages import given_voltages
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints, filled, sum_at
from ciflow.compiled.jit import kernel
from ciflow.controls.vsc import Vscs
from ciflow.errors import CaseError, NoSlack
from ciflow.grid.admittance import Wiring
from ciflow.grid.checks import looks_sound
from ciflow.grid.dc_grid import Converters
from ciflow.grid.elements import ISOLATED, PQ, SLACK, Branches, Buses, Demands, Generators, Taps
from ciflow.grid.labels import Elements, Labels, Rows, Terminals
from ciflow.grid.network import Network

_NO_LIMIT_MVAR = 1e9
_NO_ROWS = np.empty(0, np.int64)


class Model(NamedTuple):
    """`exact_zip` is the per-load model's `zip_load`, where the network has the averaged one."""

    network: Network
    draft: Draft
    elements: dict[str, Element]
    exact_zip: Complexes


def assemble(draft: Draft, wiring: Wiring | None) -> Model:
    nodes, bus = draft.nodes, draft.elements["bus"]
    demands, exact_zip = _demands(draft)
    labels = Labels(
        bus=Rows((nodes.table.elements(np.where(nodes.on, nodes.node, -1)),), "bus"),
        branch=_rows(draft.branches, "line", ("line", "trafo")),
        gen=_rows(draft.units, "gen", ("ext_grid", "gen")),
    )
    converters = joined_converters(draft)
    network = Network(
        base_mva=draft.base_mva,
        buses=_buses(draft, demands, converters),
        branches=_branches(draft.branches, draft.base_mva),
        gens=_generators(draft.units, draft.base_mva),
        labels=labels,
        voltage_limits=bus.limits,
        own_terminals=Terminals(branch=draft.branches.rows, gen=draft.units.rows),
        demands=demands,
        taps=Taps(**vars(draft.branches.taps)) if draft.whole else None,
        devices=(*draft.devices, Vscs()) if converters else tuple(draft.devices),
        stored_options=draft.options.get("also_stored", ()),
        known_wiring=wiring,
        explain=partial(_explain, draft),
        dc_buses=draft.elements["bus_dc"].buses if draft.dc else None,
        converters=converters,
    )
    if draft.dc:
        check_dc_grids(draft, network)
    _refuse_opposed_units(network, draft.units)
    return Model(network=network, draft=draft, elements=draft.elements, exact_zip=exact_zip)


def reassemble(draft: Draft, last: Model) -> Model | None:
    """For a draft with new demands or generators. None if they are unsound, or have moved."""
    network, exact_zip, units, before = last.network, last.exact_zip, draft.units, last.draft.units
    buses: dict[str, Array] = {}
    gens, demands = {}, {}
    if draft.demands is not last.draft.demands:
        table, exact_zip = _demands(draft)
        buses["load"], buses["zip_load"] = table.at_buses(table.power, len(draft.kv))
        demands = vars(table)
    if units is not before:
        for column in ("bus", "on", "role"):
            if getattr(units, column).tobytes() != getattr(before, column).tobytes():
                return None
        gens = vars(_generators(units, draft.base_mva)).copy()
        del gens["in_service"]
        buses["va"] = network.buses.va.copy()
        _kinds(units.on[:0], units.bus, units.on, units.role, units.angle, buses["va"])
    network = network.changed(buses, gens=gens, demands=demands)
    if not looks_sound(network, network.equations):
        return None
    network.refuse_opposed_converters()
    _refuse_opposed_units(network, units)
    return Model(network=network, draft=draft, elements=draft.elements, exact_zip=exact_zip)


def _rows(section: Section, default: str, always: tuple[str, ...]) -> Rows:
    """The kinds in `always` come first, and are there even if the net has none of them."""
    tables = {kind: Elements(kind=kind, ids=_NO_ROWS, position=_NO_ROWS) for kind in always}
    for table in section.labels:
        tables[table.kind] = table
    return Rows(tuple(tables.values()), default)


def _demands(draft: Draft) -> tuple[Demands, Complexes]:
    """In the chosen ZIP model; and where that is the averaged one, the exact `zip_load`."""
    section = draft.demands
    demands = Demands(
        rows=_rows(section, "load", ("load", "sgen", "storage")),
        bus=section.bus,
        power=section.power,
        factor=section.factor,
        zip_share=section.zip_share,
        q_min=section.q_min,
        q_max=section.q_max,
        generates=section.generates,
        capability=section.capability,
        sign=section.sign if draft.whole else None,
    )
    if not len(section.zip_share) or draft.options["per_load_zip"]:
        return demands, section.zip_share[:0]
    averaged = draft.elements["load"].averaged_shares(draft)[section.bus]
    return replace(demands, zip_share=averaged), demands.at_buses(section.power, len(draft.kv))[1]


def _buses(draft: Draft, demands: Demands, converters: Converters | None) -> Buses:
    nodes, units, size = draft.nodes, draft.units, len(draft.kv)
    vm, va = given_voltages(draft)
    if draft.options.get("fresh_slacks"):
        va[units.bus[units.on & (units.role == SLACK)]] = 0.0
    if converters:
        forms = converters.in_service & (converters.role == SLACK)
        va[converters.bus[forms]] = np.pi * (converters.target[forms] < 0)
    kind = _kinds(nodes.on[nodes.kept], units.bus, units.on, units.role, units.angle, va)
    if draft.dc:
        kind[draft.dc.buses[~draft.dc.on]] = ISOLATED
    shunt, weight, area = np.zeros(size, complex), np.zeros(size), filled(size, np.nan)
    for buses, on, taken_mva in draft.shunts:
        _add_shunts(buses, on, taken_mva, draft.base_mva, shunt)
    for buses, weights in draft.slack_weights:
        weight += sum_at(buses, weights, size)
    if draft.whole:
        area[nodes.node[nodes.on]] = draft.elements["bus"].zone[nodes.on]
    load, zip_load = demands.at_buses(demands.power, size)
    return Buses(
        kind=kind,
        load=load,
        zip_load=zip_load,
        shunt=shunt,
        vm=vm,
        va=va,
        base_kv=draft.kv,
        area=area,
        slack_weight=weight,
    )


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


@kernel
def _add_shunts(bus: Ints, on: Bools, taken_mva: Complexes, base: float, shunt: Complexes) -> None:
    for k in range(len(bus)):
        if on[k]:
            shunt[bus[k]] += complex(taken_mva[k].real / base, -taken_mva[k].imag / base)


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


def _generators(units: UnitSection, base_mva: float) -> Generators:
    none = 0.999 * _NO_LIMIT_MVAR / base_mva
    _lift_open_limits(units.bus, units.on, units.q_min, units.q_max, none)
    return Generators(
        bus=units.bus,
        power=units.power,
        v_set=units.v_set,
        q_min=units.q_min,
        q_max=units.q_max,
        p_min=units.p_min,
        p_max=units.p_max,
        in_service=units.on,
        slack_share=_slack_shares(units.role, units.slack_weight),
        slack_weight=units.slack_weight,
        scaling=units.scaling,
        capability=units.capability,
        unscaled_p=units.unscaled_p,
    )


@kernel
def _lift_open_limits(bus: Ints, on: Bools, q_min: Floats, q_max: Floats, none: float) -> None:
    """pandapower shares Q as if its stand-in for no limit were a limit.

    That is sound unless a unit has it on one side only: then its bus's units trade 1e8 Mvar.
    """
    size = 0
    for i in bus:
        size = max(size, i + 1)
    is_lopsided = np.zeros(size, np.bool_)
    for k in range(len(bus)):
        is_lopsided[bus[k]] |= on[k] and (q_min[k] <= -none) != (q_max[k] >= none)
    for k in range(len(bus)):
        if is_lopsided[bus[k]]:
            q_min[k] = -np.inf if q_min[k] <= -none else q_min[k]
            q_max[k] = np.inf if q_max[k] >= none else q_max[k]


@kernel
def _slack_shares(role: Ints, weight: Floats) -> Floats:
    """By weight. The floor marks them as slacks, and shares equally where none has a weight."""
    share = np.empty_like(weight)
    for k in range(len(role)):
        share[k] = max(weight[k], 1e-100) if role[k] == SLACK else 0.0
    return share


def _explain(draft: Draft, network: Network) -> None:
    if not (network.island >= 0).any():
        raise NoSlack(
            "the net has no slack: it needs an ext_grid, or a gen with slack=True, that is in "
            "service at a bus in service"
        ) from None
    for element in (draft.elements["bus"], *draft.elements.values()):
        element.explain(network)


def _refuse_opposed_units(network: Network, units: UnitSection) -> None:
    unit = _first_opposed(
        bus=units.bus,
        live=network.live_gens,
        role=units.role,
        v_set=units.v_set,
        angle=units.angle,
        vm=network.equations.v_set,
        va=network.buses.va,
    )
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
