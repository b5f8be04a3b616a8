"""From the circuit that a script has made to a Feeder. The base power is 1 MVA in each phase."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.opendss.controls import ControlReader
from ciflow.adapters.opendss.elements import (
    CONVERTING,
    SOURCES,
    WINDINGS,
    Element,
    base_kvs,
    read_elements,
)
from ciflow.adapters.opendss.instance import Properties
from ciflow.adapters.opendss.invcontrol import InverterReader, Unit
from ciflow.adapters.opendss.loads import read_loads
from ciflow.adapters.opendss.origin import ScriptOrigin
from ciflow.adapters.opendss.protection import read_protection
from ciflow.adapters.opendss.pv import read_pv
from ciflow.adapters.opendss.script import Script
from ciflow.adapters.opendss.shapes import ShapeReader, Shapes
from ciflow.adapters.opendss.storage import Battery, read_battery
from ciflow.adapters.opendss.unfollowed import check_properties
from ciflow.compiled.arrays import Floats, Ints, ranges, sum_at
from ciflow.grid.labels import Elements, Labels, Rows
from ciflow.multiphase.model.feeder import Feeder, NodeRows, conductor_kv
from ciflow.multiphase.model.holders import no_holders
from ciflow.multiphase.model.primitives import Primitives

# A winding that takes more than this share of its own admittance to ground has a grounded neutral.
_GROUNDED = 1e-6
# The kinds that the branches, the generators and the consumers always have, their default first.
_TABLES = ("line", "transformer"), ("generator", "vsource"), ("load", "capacitor")


class Circuit(NamedTuple):
    """`units` are its PV systems and its storage, by element."""

    feeder: Feeder
    elements: list[Element]
    units: dict[int, Unit]
    shapes: Shapes


def read_circuit(script: Script) -> Circuit:
    circuit, history = script.instance.ActiveCircuit, script.history
    elements, controlling = read_elements(script)
    obstacle = check_properties(script, elements, controlling)
    names = [name.lower() for name in circuit.YNodeOrder]
    buses, nodes, order = _nodes(circuit, names)
    by_name = {names[k]: node for node, k in enumerate(order)}
    base_kv = np.array([kv or 1.0 for kv in base_kvs(circuit)])[nodes.bus]
    primitives = _primitives(elements, np.append(len(order), np.argsort(order)), base_kv)
    first = primitives.first
    kv = conductor_kv(first, primitives.node, base_kv)
    loads, units = read_loads(script, elements, first, kv), _units(script, elements)
    inverters = InverterReader(script, elements, primitives, loads, by_name, base_kv)
    on_curves = inverters.read(controlling, units)
    _note_lasting_curtailment(script, [str(elements[k]) for k in units.keys() - on_curves.keys()])
    shapes = ShapeReader(script.instance, history, units).read(elements, controlling)
    shapes.obstacle = shapes.obstacle or obstacle
    controls = ControlReader(script, elements, primitives, by_name)
    branches, gens, consumers = (_rows(elements, kinds) for kinds in _TABLES)
    limits = circuit.Settings.NormVminpu, circuit.Settings.NormVmaxpu
    feeder = Feeder(
        base_mva=1.0,
        base_kv=base_kv,
        primitives=primitives,
        loads=loads,
        holders=no_holders(),
        links=_links(elements, primitives, kv, len(base_kv)),
        nodes=nodes,
        labels=Labels(bus=buses, branch=branches, gen=gens),
        consumers=consumers,
        length_km=np.array([element.km for element in elements]),
        voltage_limits=np.repeat(np.array(limits)[:, None], len(buses.position), axis=1),
        max_loading=np.full(len(elements), 100.0),
        rated_by_power=np.zeros(len(elements), bool),
        controls=controls.read(controlling, kv),
        inverters=list(on_curves.values()),
        protection=list(read_protection(script, controlling, elements, first)),
        stored_percent=_stored_percent(units, len(elements)),
        has_memory=any(isinstance(follower.unit, Battery) for follower in shapes.followers),
        shapes=shapes,
        remark=shapes.remark,
        origin=ScriptOrigin(history.coordinates, _ratings_mva(elements, units)),
    )
    return Circuit(feeder=feeder, elements=elements, units=units, shapes=shapes)


def _units(script: Script, elements: Sequence[Element]) -> dict[int, Unit]:
    units: dict[int, Unit] = {}
    for k, element in enumerate(elements):
        if element.kind in ("pvsystem", "storage") and not element.is_open:
            own = Properties(script.instance, str(element), element.place)
            read = read_pv if element.kind == "pvsystem" else read_battery
            try:
                units[k] = read(script.instance, script.history, own)
            except ValueError as error:
                raise script.history.refusal(own.name, str(error)) from None
    return units


def _note_lasting_curtailment(script: Script, free: Sequence[str]) -> None:
    history = script.history
    for name in sorted(history.curtailed.intersection(free))[:1]:
        cause = "keeps in OpenDSS the limit that a volt-watt curve last gave it; here it has none"
        history.cautions.append(history.sentence(name, cause))


def _stored_percent(units: Mapping[int, Unit], count: int) -> Floats | None:
    percent = np.full(count, np.nan)
    for k, unit in units.items():
        if isinstance(unit, Battery):
            percent[k] = 100 * unit.first.kwh / unit.full_kwh
    return None if np.isnan(percent).all() else percent


def _ratings_mva(elements: Sequence[Element], units: Mapping[int, Unit]) -> dict[str, Floats]:
    def mva(kind: str) -> Floats:
        own = (units.get(k) for k, element in enumerate(elements) if element.kind == kind)
        return np.array([unit.converter.law.rating / 1000 if unit else np.nan for unit in own])

    return {kind: mva(kind) for kind in ("pvsystem", "storage")}


def _nodes(circuit: Any, names: list[str]) -> tuple[Rows, NodeRows, Ints]:
    """The engine's nodes go bus by bus. Last is the place of each among the `names`."""
    ids = [name.lower() for name in circuit.AllBusNames]
    row_of = {name: row for row, name in enumerate(ids)}
    parts = (name.rpartition(".") for name in names)
    found = sorted((row_of[bus], int(number), k) for k, (bus, _, number) in enumerate(parts))
    bus, number, order = np.array(found).T.copy()
    buses = Rows(
        (Elements(kind="bus", ids=np.array(ids, object), position=np.arange(len(ids))),), "bus"
    )
    return (
        buses,
        NodeRows(bus=bus, number=number, position=np.arange(len(order)), lettered=False),
        order,
    )


def _primitives(elements: Sequence[Element], node_of: Ints, base_kv: Floats) -> Primitives:
    first = np.cumsum([0, *(len(element.nodes) for element in elements)])
    node = node_of[np.concatenate([element.nodes for element in elements])]
    admittance = np.concatenate(
        [e.admittance.ravel() * (e.kind not in CONVERTING) for e in elements]
    )
    row, column = _entries(first)
    kv = conductor_kv(first, node, base_kv)
    source, amps = np.zeros(len(node), complex), np.zeros(len(node))
    for at, element in zip(first.tolist(), elements, strict=False):
        if element.source is not None:
            source[at : at + len(element.nodes)] = element.source
        # A transformer's rating is that of its first winding.
        amps[at : at + (element.phases if element.kind in WINDINGS else len(element.nodes))] = (
            element.amps
        )
    width, rating = np.array([e.width for e in elements]), np.where(amps > 0, amps, np.nan)
    admittance *= kv[row] * kv[column]
    source *= kv / 1000
    return Primitives(
        first=first,
        width=width,
        node=node,
        admittance=admittance,
        source=source,
        rating=rating * kv / 1000,
    )


def _entries(first: Ints) -> tuple[Ints, Ints]:
    """The two conductors of each entry of the elements' matrices."""
    sizes = np.diff(first)
    within, element = ranges(np.zeros_like(sizes), sizes**2)
    size, start = sizes[element], first[element]
    return start + within // size, start + within % size


def _links(elements: Sequence[Element], primitives: Primitives, kv: Floats, ground: int) -> Ints:
    """Conductors along a line, within a winding or a delta, and from a neutral to the ground."""
    first, width, node = primitives.first, primitives.width, primitives.node
    (row, column), owner = _entries(first), primitives.elements()
    siemens = primitives.admittance / (kv[row] * kv[column])
    terminal = primitives.terminals()
    kinds = np.array([element.kind for element in elements])[owner]
    is_wound = (kinds == "transformer") | (np.diff(first) == width)[owner]
    is_inside = terminal[row] == terminal[column]
    is_along = (np.abs(row - column) == width[owner[row]]) | (kinds == "autotrans")[row]
    joins = np.where(is_wound[row], is_inside, is_along) & (siemens != 0)
    to_ground, whole = (
        sum_at(terminal[row], each * is_inside, len(node)) for each in (siemens, np.abs(siemens))
    )
    earthed = node[is_wound & (np.abs(to_ground) > _GROUNDED * whole + 1e-11)]
    return np.hstack(
        ((node[row[joins]], node[column[joins]]), (earthed, np.full_like(earthed, ground)))
    )


def _role(element: Element) -> str:
    """The default kind of the table that it is listed in."""
    if element.kind in (*SOURCES, *CONVERTING):
        return "load" if element.kind == "load" else "generator"
    is_shunt = element.kind not in ("line", *WINDINGS) and not element.nodes[element.width :].any()
    return "load" if is_shunt else "line"


def _rows(elements: Sequence[Element], always: tuple[str, ...]) -> Rows:
    kinds: dict[str, list[int]] = {kind: [] for kind in always}
    for k, element in enumerate(elements):
        if _role(element) == always[0]:
            kinds.setdefault(element.kind, []).append(k)
    tables = (
        Elements(
            kind=kind,
            ids=np.array([elements[k].name for k in own], object),
            position=np.array(own, np.int64),
        )
        for kind, own in kinds.items()
    )
    return Rows(tuple(tables), always[0])
