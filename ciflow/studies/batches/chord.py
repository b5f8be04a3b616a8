"""Laying a network out for the lanes, and keeping the factors that they share."""

from math import prod

import numpy as np

from ciflow.border.q_limit_state import QLimitRules, detached_limit_state
from ciflow.compiled.arrays import Array, Complexes, Floats, Indices, Ints, sum_at
from ciflow.compiled.jit import kernel
from ciflow.compiled.ref import ref
from ciflow.compiled.simd import LANES, load_quad, quad, store
from ciflow.controls.distributed_slack import DistributedSlack, share_slack, slack_weights
from ciflow.controls.q_limits import limits_among
from ciflow.controls.remote_voltage import Regulation
from ciflow.formulations.mismatch import allowed_mismatches
from ciflow.formulations.polar import POLAR
from ciflow.formulations.state import Point
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network
from ciflow.grid.topology import find_bridges
from ciflow.solving.dispatch import sharing_buses
from ciflow.solving.options import Options
from ciflow.sparse.block_lu import factorise_in_order
from ciflow.sparse.blocks import aligned
from ciflow.sparse.workspace import Workspace
from ciflow.studies.batches.base_case import BaseCase
from ciflow.studies.batches.chord_state import ChordState, ChunkArrays, Topology
from ciflow.studies.batches.distributed_slack import SlackDistribution
from ciflow.studies.batches.inverter_curves import inverter_lanes
from ciflow.studies.batches.iteration import solve_queue
from ciflow.studies.batches.lanes import Lanes, SharedSystem
from ciflow.studies.batches.q_limits import QLimitForecast
from ciflow.studies.batches.remote_voltage import remote_lanes, shared_entries
from ciflow.studies.rows.input_map import InputMap

# Newton's last step lands far inside the tolerance, a chord step just inside. In a weak grid that
# leaves voltages a thousand tolerances off, so the last step must be no longer than this many.
_LAST_STEP_IN_TOLERANCES = 30
# A row that goes on with such steps holds up seven others, and hard_rows.py decides it sooner.
_LONGEST_STEP = 0.3
_STIFF_PU = 1e6  # Beside such admittances, single precision leaves no digit of the others.


class ChordSolver:
    """Solves the rows that converge in the lanes, and leaves the others unsolved.

    Of the controls, the lanes model Q limits, a distributed slack, remote regulation and inverters'
    curves. The network must come from `with_remote_units_as_pq`.
    """

    def __init__(
        self,
        network: Network,
        mapping: InputMap,
        arrays: ChunkArrays,
        workspace: Workspace,
        options: Options,
        base_case: BaseCase,
        warm_starts: bool,
    ) -> None:
        self._base_case = base_case
        self._network, self._workspace, self._tolerance = network, workspace, options.tolerance
        self._order = workspace.lu.structure.order.astype(np.int64)
        self._position = np.empty_like(self._order)
        self._position[self._order] = np.arange(len(self._order))
        self._kind, self._gen_buses = network.equations.kind.copy(), network.gens.buses()
        limits = limits_among(options.controls)
        rules = limits.rules() if limits else QLimitRules()
        self._limit_states = tuple(detached_limit_state(network, rules) for _ in range(LANES))
        mapping = mapping.in_order(self._order, self._position)
        distribution = self._distribution(options)  # It leaves `_kind` one slack in each island.
        self._shared_kind = np.where(base_case.at_limit, PQ, self._kind).astype(np.uint8)
        self._remote = remote_lanes(base_case.regulation, self._position, self._tolerance)
        self._remote_entries = shared_entries(base_case.regulation)
        state = ChordState(
            lanes=self._lanes(len(mapping.base)),
            mapping=mapping,
            topology=self._topology(has_outages=len(arrays.outages.branches) > 0),
            distribution=distribution,
            forecast=self._forecast(),
            remote=self._remote,
            inverters=inverter_lanes(base_case.inverters, self._position),
            arrays=arrays,
            start=np.empty(len(self._order), np.complex128),
            warm_starts=warm_starts,
            step_tolerance=max(_LAST_STEP_IN_TOLERANCES * self._tolerance, 1e-11),
            longest_step=np.inf if options.controls else _LONGEST_STEP,
            status=np.empty(LANES, np.int64),
            errors=np.empty(LANES),
        )
        self._state = ref(state)

    def solve(self, queue: Ints) -> None:
        """Solve the rows of `queue` in its order, which should keep like rows together."""
        start = self._state.start
        start[:] = self._base_case.voltage[self._order]
        while len(queue) and self._factorise(start[self._position]):
            queue = queue[solve_queue(self._state, self._limit_states, queue) :]

    def _factorise(self, voltage: Complexes) -> bool:
        """Every bus keeps its columns, so that a change of its kind changes its row alone."""
        point, lu = Point(self._network.equations, voltage), self._workspace.lu
        point.kind.fill(PQ)
        point.evaluate()
        POLAR.assemble(point, self._workspace.tangents, lu.blocks, np.empty_like(voltage))
        _fix_unknowns(point.pattern.indptr, self._shared_kind, lu.blocks)
        np.add.at(lu.blocks[:, 1], self._network.wiring.link_entries, 1j * self._remote_entries)
        is_safe = factorise_in_order(lu.factors, np.zeros_like(voltage), np.empty_like(voltage))
        return is_safe or len(self._remote_entries) > 0  # GAIN makes large multipliers on purpose.

    def _lanes(self, quantities: int) -> Lanes:
        equations, factors = self._network.equations, self._workspace.lu.factors
        size, fill, kind = len(self._order), len(factors.lower), self._shared_kind[self._order]
        remote, first_unit = self._remote, np.full(size, -1)
        next_unit = np.empty(len(remote.unit_position), np.int64)
        for unit, i in enumerate(remote.unit_position.tolist()):
            next_unit[unit], first_unit[i] = first_unit[i], unit
        shared = SharedSystem(
            position=self._position,
            gen_position=self._position[self._gen_buses],
            admittance=equations.admittance[factors.structure.a_block],
            has_equation=np.column_stack((kind <= PV, kind == PQ)).astype(float),
            per_tolerance=1 / allowed_mismatches(self._tolerance, equations.row_norm[self._order]),
            factors=factors,
            first_unit=first_unit,
            next_unit=next_unit,
            regulated=remote.regulated.repeat(np.diff(remote.regulation.ptr)),
            remote_entry=self._remote_entries,
        )
        storage = _allocate(
            schedule=(quantities, size),
            voltage=(size, 2),
            step=(size, 2),
            remote_entry=(len(next_unit),),
            inverter_slope=(size if len(self._base_case.inverters.bus) else 0, 2),
            admittance=(len(shared.admittance), 2),
            has_equation=(size, 2),
            lower=(fill, 4),
            pivots=(size, 4),
            upper=(fill, 4),
            jacobian_row=(size, 4),
        )
        storage["inverter_slope"].fill(0.0)
        is_double = np.array([equations.row_norm.max() > _STIFF_PU])
        return Lanes(shared=shared, flags=np.zeros(size, np.uint8), is_double=is_double, **storage)

    def _topology(self, has_outages: bool) -> Topology:
        network, size = self._network, len(self._order)
        branches, gens, live = network.branches, network.gens, network.live_branches
        is_bridge, entries = live[:0], network.wiring.entries[:0]
        if has_outages:
            is_bridge = find_bridges(size, branches.from_bus, branches.to_bus, live)
            entries = self._entries_in_order()[network.wiring.entries]
        return Topology(
            kind=self._kind,
            stated_kind=network.buses.kind.copy(),
            from_bus=branches.from_bus,
            to_bus=branches.to_bus,
            closed=live,
            is_bridge=is_bridge,
            two_ports=network.two_ports,
            entries=entries,
            gen_buses=self._gen_buses,
            gen_bus=gens.bus,
            base_limits=self._base_case.at_limit[self._gen_buses],
            gen_on=gens.in_service,
            slack_share=gens.slack_share,
            slack_goes_with_unit=not network.matpower_rules,
            island=np.empty((LANES, size), np.int64),
            live_gens=np.empty((len(gens.bus), LANES)),
            gen_power=np.empty((LANES, len(gens.bus)), np.complex128),
            is_intact=np.zeros(LANES, bool),
        )

    def _entries_in_order(self) -> Indices:
        blocks = self._workspace.lu.structure.a_block
        entries = np.empty_like(blocks)
        entries[blocks] = np.arange(len(blocks))
        return entries

    def _forecast(self) -> QLimitForecast:
        count = len(self._gen_buses)
        return QLimitForecast(
            **_allocate(thresholds=(count, 2), history=(count, 2), is_slack=(count,), summary=(3,))
        )

    def _distribution(self, options: Options) -> SlackDistribution:
        network, of_gens, of_demands = self._network, np.empty(0), np.empty(0)
        for control in options.controls:
            if isinstance(control, DistributedSlack):
                of_gens, of_demands = slack_weights(network, control.weights)
                weight = sum_at(network.gens.bus, of_gens, len(of_demands)) + of_demands
                share_slack(network.island, weight, self._kind)
        # No outage makes more islands than there are slacks.
        size, islands = len(of_demands), 1 + np.count_nonzero(network.equations.kind == SLACK)
        return SlackDistribution(
            gen_weight=of_gens,
            demand_weight=of_demands,
            demand_buses=sharing_buses(network),
            island=np.zeros((size, LANES), np.uint32),
            total=np.zeros((islands, LANES)),
            mismatch=np.zeros((islands, LANES)),
            change=np.zeros((islands, LANES)),
            imbalance=np.zeros((islands, LANES)),
            **_allocate(weight=(size,), response=(size, 2)),
        )


def with_remote_units_as_pq(network: Network, regulation: Regulation) -> Network:
    """Units that regulate a remote bus get PQ buses and no Q. Any Q limits must be in force."""
    if not len(regulation.gens):
        return network
    kind, power = network.buses.kind.copy(), network.gens.power.copy()
    buses = regulation.unit_bus
    kind[buses[kind[buses] == PV]], power.imag[regulation.gens] = PQ, 0.0
    links = np.array((buses, regulation.bus.repeat(np.diff(regulation.ptr))))
    return network.changed(buses={"kind": kind}, gens={"power": power}).with_links(links)


def _allocate(**shapes: tuple[int, ...]) -> dict[str, Floats]:
    """Arrays with the lanes last. One large allocation gets huge pages, which are found faster."""
    left, storage = aligned((sum(map(prod, shapes.values())), LANES)), {}
    for name, shape in shapes.items():
        storage[name], left = left[: prod(shape)].reshape(*shape, LANES), left[prod(shape) :]
    return storage


@kernel
def _fix_unknowns(indptr: Indices, kind: Array, blocks: Complexes) -> None:
    """Put Δ|V| = 0 for a PV bus's Q row, and Δθ = Δ|V| = 0 for a slack's or dead bus's rows."""
    for i in range(len(kind)):
        if kind[i] != PQ:
            has_p = 1.0 * (kind[i] == PV)
            for p in range(indptr[i], indptr[i + 1]):
                store(blocks, p, load_quad(blocks, p) * quad(has_p, 0.0, has_p, 0.0))
            store(blocks, indptr[i], load_quad(blocks, indptr[i]) + quad(1 - has_p, 0.0, 0.0, 1.0))
