"""What the rules of the Q limits look at, and what they keep."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Ints, Sides
from ciflow.compiled.ref import ref
from ciflow.formulations.state import State
from ciflow.grid.network import Network

_Q_TOLERANCE_MVAR = 5e-6  # MATPOWER's opf.violation


class QLimitRules(NamedTuple):
    apply: bool = False
    worst_first: bool = False
    release: bool = False
    spare_slack: bool = False


class QLimitState(NamedTuple):
    """The generators and their buses, as the rules see them. Those touch only `buses`."""

    rules: QLimitRules
    q_tolerance: float
    buses: Annotated[Ints, "gen_bus"]
    # Those of the point that is being solved.
    kind: Annotated[Bytes, "node"]
    v_set: Annotated[Floats, "node"]
    scheduled: Annotated[Complexes, "node"]
    voltage: Annotated[Complexes, "node"]
    mismatch: Annotated[Complexes, "node"]
    at_limit: Annotated[Sides, "node"]
    power: Annotated[Complexes, "gen"]
    # Those of the grid. `original_kind` is from before any control changed it.
    original_kind: Annotated[Bytes, "node"]
    island: Annotated[Ints, "node"]
    va: Annotated[Floats, "node"]
    bus: Annotated[Ints, "gen"]
    live: Annotated[Bools, "gen"]
    q_min: Annotated[Floats, "gen"]
    q_max: Annotated[Floats, "gen"]
    # The rules' own.
    has_limits: Annotated[Bools, "node"]
    was_slack: Annotated[Bools, "node"]
    low: Annotated[Floats, "node"]  # The sum of q_min at a bus.
    high: Annotated[Floats, "node"]
    output: Annotated[Floats, "node"]  # The Q that a bus's units give.
    next_limit: Annotated[Sides, "node"]  # `at_limit` of the next round.
    releases: Annotated[Ints, "node"]
    slacks: Annotated[Ints, "node"]  # How many each island has.
    limited_slack: Annotated[Ints, "1"]  # The slack bus, after NO_PV_BUS.


QLimitStates = tuple[QLimitState, ...]  # One for each lane.


def limit_state_of(state: State, rules: QLimitRules) -> QLimitState:
    """It works on the state's own arrays."""
    limit_state = _blank_state(state.network, rules, np.arange(len(state.voltage)))._replace(
        kind=state.kind,
        v_set=state.v_set,
        scheduled=state.scheduled,
        voltage=state.voltage,
        mismatch=state.mismatch,
        at_limit=state.at_limit,
        power=state.gen_power,
    )
    return ref(limit_state)


def detached_limit_state(network: Network, rules: QLimitRules) -> QLimitState:
    """It has only the generators' buses, numbered from 0, and belongs to no state."""
    return ref(_blank_state(network, rules, network.gens.buses()))


def _blank_state(network: Network, rules: QLimitRules, nodes: Ints) -> QLimitState:
    """For these buses, in their order. Its arrays are all writable, so one code serves all."""
    gens, size = network.gens, len(nodes)
    bus = nodes.searchsorted(gens.bus)
    return QLimitState(
        rules=rules._replace(spare_slack=rules.spare_slack or not network.matpower_rules),
        q_tolerance=_Q_TOLERANCE_MVAR / network.base_mva,
        buses=np.bincount(bus).nonzero()[0],
        kind=np.zeros(size, np.uint8),
        v_set=np.zeros(size),
        scheduled=np.zeros(size, np.complex128),
        voltage=np.zeros(size, np.complex128),
        mismatch=np.zeros(size, np.complex128),
        at_limit=np.zeros(size, np.int8),
        power=np.zeros(len(bus), np.complex128),
        original_kind=network.equations.kind[nodes],
        island=network.island[nodes],
        va=network.buses.va[nodes],
        bus=bus,
        live=network.live_gens.copy(),
        q_min=gens.q_min.copy(),
        q_max=gens.q_max.copy(),
        has_limits=np.zeros(size, bool),
        was_slack=np.zeros(size, bool),
        low=np.empty(size),
        high=np.empty(size),
        output=np.empty(size),
        next_limit=np.zeros(size, np.int8),
        releases=np.zeros(size, np.int64),
        slacks=np.zeros(size, np.int64),
        limited_slack=np.zeros(1, np.int64),
    )
