"""From a net that has been read to a Feeder: each bus of the engine becomes three nodes.

The elements are the network's branches, generators and demands, in their order, then the buses'
shunts and the holders. A value in per unit is the same for one phase as for all three.
"""

from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.pandapower.failures import Unsupported
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reader import read_net
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.three_phase.injections import holders_of, loads_of
from ciflow.adapters.pandapower.three_phase.sequences import Sequences, sequences_of
from ciflow.compiled.arrays import Complexes, Ints
from ciflow.grid.labels import Elements, Rows
from ciflow.grid.network import Network
from ciflow.grid.ratings import with_default_limits
from ciflow.multiphase.model.feeder import Feeder, NodeRows
from ciflow.multiphase.model.holders import TURNS, Holders
from ciflow.multiphase.model.primitives import Primitives
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch

_PHASES = np.arange(3)
# Entry (i, j) of a balanced matrix depends on i - j alone.
_OFFSET = (_PHASES[:, None] - _PHASES) % 3
_TO_OFFSETS = np.array((np.ones(3), TURNS, TURNS.conj())) / 3


class _Group(NamedTuple):
    """Elements of one shape: their nodes [element, conductor], and matrices if they have any."""

    nodes: Ints
    width: int
    admittance: Complexes | None = None


def read_three_phase(net: Net, options: dict[str, Any], whole: bool) -> tuple[Feeder, Model]:
    if options["tdpf"]:
        raise Unsupported("a three-phase flow has no tdpf")
    options = options | {"per_load_zip": True, "enforce_p_lims": False}
    model = read_net(net, options, whole)
    _refuse_unmodelled(model)
    with np.errstate(all="ignore"):
        return _feeder(model, sequences_of(model, float(net["f_hz"]))), model


def _refuse_unmodelled(model: Model) -> None:
    network = model.network
    for name in ("trafo3w", "bus_dc"):
        if (element := model.elements.get(name)) and element.on.any():
            first = element.table.describe(int(element.on.argmax()))
            raise Unsupported(f"ciflow has no three-phase model of {first}")
    for device in network.devices:
        raise Unsupported(f"in three phases, ciflow has {device} only with controllable=False")


def _feeder(model: Model, sequences: Sequences) -> Feeder:
    network, demands = model.network, model.network.demands
    assert demands is not None
    buses = len(network.island)
    ends = np.array((network.branches.from_bus, network.branches.to_bus))
    holders = holders_of(network, first_element=ends.shape[1])
    ground, shunted = 3 * buses + len(holders.kind), np.flatnonzero(sequences.shunt)
    returns = np.full((len(demands.bus), 1), ground)
    groups = (
        _Group(
            nodes=_nodes(ends.T).reshape(-1, 6), width=3, admittance=_in_phases(sequences.branches)
        ),
        _Group(
            nodes=_nodes(network.gens.bus),
            width=3,
            admittance=_in_phases(sequences.gens[:, None, None]),
        ),
        _Group(np.hstack((_nodes(demands.bus), returns)), 4),
        _Group(
            nodes=_nodes(shunted),
            width=3,
            admittance=sequences.shunt[shunted, None, None] * np.eye(3),
        ),
        _Group(holders.nodes, 4),
    )
    primitives, starts = _joined(groups), np.cumsum([0, *(len(g.nodes) for g in groups)])
    rating = np.where(np.isfinite(network.branches.rating), network.branches.rating, np.nan)
    primitives.rating[: 6 * starts[1]] = rating.T.repeat(3)
    by_element = np.zeros((3, starts[-1]))
    by_element[1:, : starts[1]] = network.branches.max_loading, ~network.branches.rated_by_current
    if line := model.elements.get("line"):
        by_element[0, : line.table.size] = line.table.optional("length_km", 0.0)
    return Feeder(
        base_mva=network.base_mva / 3,
        base_kv=np.append(network.buses.base_kv.repeat(3) / np.sqrt(3), np.ones(len(holders.kind))),
        primitives=primitives,
        loads=loads_of(model, int(primitives.first[starts[2]])),
        holders=holders,
        links=_links(sequences, ends, buses, ground),
        nodes=_node_rows(network),
        labels=network.labels._replace(gen=_shifted(network.labels.gen, starts[1])),
        consumers=_consumers(network, _shifted(demands.rows, starts[2]), shunted, starts[3]),
        length_km=by_element[0],
        voltage_limits=with_default_limits(network.voltage_limits),
        max_loading=by_element[1],
        rated_by_power=by_element[2] > 0,
        stored_options=network.stored_options,
        guess=_guess(network, holders),
    )


def _nodes(buses: Ints) -> Ints:
    return 3 * buses[..., None] + _PHASES


def _in_phases(sequences: Complexes) -> Complexes:
    """From [element, end, end, sequence] to [element, end, phase, end, phase]."""
    offsets = (sequences.reshape(-1, 3) @ _TO_OFFSETS).reshape(sequences.shape)
    return offsets[..., _OFFSET].transpose(0, 1, 3, 2, 4)


def _joined(groups: tuple[_Group, ...]) -> Primitives:
    counts = [len(group.nodes) for group in groups]
    sizes = np.repeat([group.nodes.shape[1] for group in groups], counts)
    node = np.concatenate([group.nodes.ravel() for group in groups])
    matrices = [
        np.zeros(nodes.size * nodes.shape[1], complex) if admittance is None else admittance.ravel()
        for nodes, _, admittance in groups
    ]
    return Primitives(
        first=np.append(0, np.cumsum(sizes)),
        width=np.repeat([group.width for group in groups], counts),
        node=node,
        admittance=np.concatenate(matrices),
        source=np.zeros(len(node), complex),
        rating=np.full(len(node), np.nan),
    )


def _links(sequences: Sequences, ends: Ints, buses: int, ground: int) -> Ints:
    """A bus's three phases count as one, since only the zero sequence can float."""
    own, passes = 3 * np.arange(buses), sequences.branches[:, 0, 1, 0] != 0
    earthed = 3 * sequences.earthed
    return np.hstack(
        (
            (own, own + 1),
            (own, own + 2),
            3 * ends[:, passes],
            (earthed, np.full_like(earthed, ground)),
        )
    )


def _node_rows(network: Network) -> NodeRows:
    position = network.labels.bus.position
    nodes = np.where(position[:, None] >= 0, _nodes(position), -1).ravel()
    rows = np.arange(len(position))
    return NodeRows(
        bus=rows.repeat(3), number=np.tile(_PHASES + 1, len(rows)), position=nodes, lettered=True
    )


def _shifted(rows: Rows, first: int) -> Rows:
    tables = (table._replace(position=table.position + first) for table in rows.tables)
    return Rows(tuple(tables), rows.default)


def _consumers(network: Network, demands: Rows, shunted: Ints, first: int) -> Rows:
    """The constant admittances of a bus are one element, with that bus's id."""
    buses = network.labels.bus
    ids = np.full(len(network.island) + 1, -1)
    ids[buses.position[::-1]] = buses.tables[0].ids[::-1]
    shunts = Elements(
        kind="shunts at bus", ids=ids[shunted], position=first + np.arange(len(shunted))
    )
    return Rows((*demands.tables, shunts), demands.default)


def _guess(network: Network, holders: Holders) -> Complexes | None:
    """Where generators hold voltages, the balanced solution."""
    if len(holders.kind) < 2:
        return None
    balanced = StartSearch(network, "ci_nr").solve(Options(tolerance=1e-4))
    if not balanced.is_operating_point():
        return None
    state, buses = balanced.state, holders.nodes[:, 0] // 3
    voltage = np.where(network.island >= 0, state.voltage, 0)
    currents = ((state.power + network.buses.load)[buses] / voltage[buses]).conj()
    return np.concatenate((np.outer(voltage, TURNS).ravel(), currents, [0]))
