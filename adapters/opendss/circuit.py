"""From the circuit that a script has made to a Feeder. The base power is 1 MVA in each phase."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.opendss.controls import ControlReader, put
from ciflow.adapters.opendss.elements import (
    CONVERTING,
    SOURCES,
    WINDINGS,
    Element,
    base_kvs,
    controls_act,
    read_elements,
)
from ciflow.adapters.opendss.instance import Rejected, own_instance, reason
from ciflow.adapters.opendss.loads import read_loads
from ciflow.adapters.opendss.script import Script
from ciflow.adapters.opendss.shapes import read_shapes
from ciflow.compiled.arrays import Floats, Ints, ranges, sum_at
from ciflow.errors import CaseError
from ciflow.grid.labels import Elements, Labels, Rows
from ciflow.multiphase.model.feeder import Feeder, NodeRows, conductor_kv
from ciflow.multiphase.model.holders import no_holders
from ciflow.multiphase.model.primitives import Primitives
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.solving import FeederOptions, solve_feeder

# A winding that takes more than this share of its own admittance to ground has a grounded neutral.
_GROUNDED = 1e-6
# The kinds that the branches, the generators and the consumers always have, their default first.
_TABLES = ("line", "transformer"), ("generator", "vsource"), ("load", "capacitor")


def read_feeder(path: Path) -> Feeder:
    with own_instance() as instance:
        script = Script(instance, _settle)
        script.run(path)
        if not instance.NumCircuits:
            raise CaseError(f"{path} makes no circuit: pass the file that has `New Circuit`")
        try:
            return feeder_of(script)
        except Rejected as error:
            raise CaseError(f"{path}: {reason(error)}") from None


def _settle(script: Script) -> None:
    """A circuit that is not yet fit to be solved keeps its positions."""
    circuit = script.instance.ActiveCircuit
    if controls_act(script.instance) and circuit.RegControls.Count + circuit.CapControls.Count:
        with suppress(CaseError):
            newton = FeederNewton(feeder_of(script))
            outcome = solve_feeder(newton, FeederOptions(), newton.given, newton.stances)
            for control, stance in zip(newton.feeder.controls, outcome.stances, strict=True):
                put(
                    script.instance,
                    control,
                    stance.position if outcome.converged else control.position,
                )


def feeder_of(script: Script) -> Feeder:
    circuit = script.instance.ActiveCircuit
    elements, controlling = read_elements(script)
    names = [name.lower() for name in circuit.YNodeOrder]
    buses, nodes, order = _nodes(circuit, names)
    by_name = {names[k]: node for node, k in enumerate(order)}
    base_kv = np.array([kv or 1.0 for kv in base_kvs(circuit)])[nodes.bus]
    primitives = _primitives(elements, np.append(len(order), np.argsort(order)), base_kv)
    first = primitives.first
    kv = conductor_kv(first, primitives.node, base_kv)
    loads = read_loads(script, elements, first, kv)
    reader = ControlReader(script, elements, first, primitives.node, by_name)
    branches, gens, consumers = (_rows(elements, kinds) for kinds in _TABLES)
    shapes = read_shapes(script, elements)
    limits = circuit.Settings.NormVminpu, circuit.Settings.NormVmaxpu
    return Feeder(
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
        controls=reader.read(controlling, kv),
        shapes=shapes,
        remark=shapes.remark,
    )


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
