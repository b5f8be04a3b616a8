"""The states of a study's rows, from the little that a chunk keeps of them."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_by_row
from ciflow.compiled.simd import LANES
from ciflow.controls.q_limits import under_q_limits
from ciflow.grid.admittance import terminal_powers
from ciflow.grid.elements import Branches
from ciflow.grid.network import Network
from ciflow.grid.ratings import fill_loadings
from ciflow.solving.dispatch import generator_outputs
from ciflow.solving.states import States
from ciflow.studies.batches.chunk import Chunk, Controlled
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import NO_INPUTS, Inputs, Outages, RowSet
from ciflow.studies.rows.input_map import moves_on_curves

# In a block of rows, so that what is made of it stays in the processor's cache.
NUMBERS_AT_A_TIME = 1 << 16


def row_states(
    network: Network, rows: RowSet[Inputs], chunk: Chunk, q_limited: bool
) -> Iterator[tuple[slice, "RowStates"]]:
    """The chunk in blocks of rows."""
    if q_limited and moves_on_curves(network, rows.inputs):  # Each has limits of its own.
        applier = Applier(network, rows.inputs)
        for row, values in enumerate(rows.values):
            span, own = slice(row, row + 1), under_q_limits(applier.network_at(values))
            alone = RowSet(inputs=NO_INPUTS, values=np.empty((1, 0)), outages=[rows.outage(row)])
            yield span, RowStates(Applier(own, NO_INPUTS), alone, chunk.rows(span), q_limited)
        return
    applier = Applier(under_q_limits(network) if q_limited else network, rows.inputs, q_limited)
    height = LANES * max(1, NUMBERS_AT_A_TIME // (LANES * (len(network.two_ports) + 1)))
    for first in range(0, len(rows), height):
        span = slice(first, min(first + height, len(rows)))
        yield span, RowStates(applier, rows.take(span), chunk.rows(span), q_limited)


class RowStates(States):
    """A row that failed is one in which nothing is supplied."""

    def __init__(
        self, applier: Applier, rows: RowSet[Inputs], chunk: Chunk, q_limited: bool
    ) -> None:
        assert chunk.dispatch is not None
        self.network, self.q_limited = applier.network, q_limited
        self.voltage, self.dispatch = chunk.voltage, chunk.dispatch
        self._applier, self._rows, self._controlled = applier, rows, chunk.controlled

    @cached_property
    def supplied(self) -> Bools:  # type: ignore[override]
        return ~np.isnan(self.voltage.real)

    @cached_property
    def live_branches(self) -> Bools:  # type: ignore[override]
        live: Bools = self.supplied.take(self.network.branches.from_bus, axis=1)
        live &= self.network.live_branches
        live[self._branches_out] = False
        return live

    @cached_property
    def live_gens(self) -> Bools:  # type: ignore[override]
        return self.supplied.take(self.network.gens.bus, axis=1) & self.gens_in_service()

    @cached_property
    def live_converters(self) -> Bools:  # type: ignore[override]
        live = np.zeros((len(self), len(self.network.live_converters)), bool)
        for row, controlled in self._controlled.items():
            live[row] = controlled.live_converters
        return live

    @cached_property
    def converted(self) -> Floats:  # type: ignore[override]
        converted = np.zeros((3, len(self), len(self.network.live_converters)))
        for row, controlled in self._controlled.items():
            if controlled.converted is not None:
                converted[:, row] = controlled.converted
        return converted

    @cached_property
    def temperature(self) -> Floats | None:  # type: ignore[override]
        found = {k: c.temperature for k, c in self._controlled.items() if c.temperature is not None}
        if not found:
            return None
        temperature = np.full((len(self), len(self.network.two_ports)), np.nan)
        temperature[list(found)] = list(found.values())
        return temperature

    def flows(self) -> Complexes:
        table = self.network.branches
        flows = terminal_powers(table, slice(None), self.network.two_ports, self.voltage)
        for span, own in self._changes():
            flows[:, span, own.branches] = terminal_powers(
                table, own.branches, own.two_ports, self.voltage[span]
            )
        flows[:, *self._branches_out] = 0
        return flows

    def fill_loadings(self, table: Branches, out: Floats) -> None:
        fill_loadings(table, self.network.two_ports, self.voltage, out)
        for span, own in self._changes():
            ports = self.network.two_ports.copy()
            ports[own.branches] = own.two_ports
            fill_loadings(table, ports, self.voltage[span], out[span])
        out[self._branches_out] *= 0

    def branches_in_service(self) -> Bools:
        in_service = np.repeat(self.network.branches.in_service[None], len(self), axis=0)
        in_service[self._branches_out] = False
        return in_service

    def gens_in_service(self) -> Bools:
        in_service = np.repeat(self.network.gens.in_service[None], len(self), axis=0)
        in_service[_owners(self.outages.gen_ptr), self.outages.gens] = False
        return in_service

    def two_ports(self, branches: slice) -> Complexes:
        ports = np.repeat(self.network.two_ports[None, branches], len(self), axis=0)
        for span, own in self._changes():
            inside = (own.branches >= branches.start) & (own.branches < branches.stop)
            ports[span, own.branches[inside] - branches.start] = own.two_ports[inside]
        return ports

    def added_shunt(self) -> Complexes:
        added = np.zeros_like(self.voltage)
        for row, controlled in self._controlled.items():
            added[row, controlled.buses] = controlled.added_shunt
        return added

    def power(self) -> Complexes:
        table, flows = self.network.branches, self.flows()
        shunt = self.network.buses.shunt + self.added_shunt()
        power = np.where(self.supplied, np.abs(self.voltage) ** 2 * shunt.conj(), 0)
        return (
            power
            + sum_by_row(table.from_bus, flows[0], len(shunt.T))
            + sum_by_row(table.to_bus, flows[1], len(shunt.T))
        )

    def demand_power(self) -> Complexes:
        power, rows_with = self._applier.demand_power(self._rows.values), defaultdict(list)
        for row, controlled in self._controlled.items():
            if controlled.inverters:  # The rows of the lanes share theirs.
                rows_with[id(controlled.inverters)].append(row)
        for rows in rows_with.values():
            units = self._controlled[rows[0]].inverters
            assert units is not None
            power[rows] = units.in_demands(power[rows], self.voltage[rows])
        return power

    def outputs(self) -> Complexes:
        """The rows' common network does not know the units that have taken a slack's role."""
        output = super().outputs()
        for row, controlled in self._controlled.items():
            if controlled.new_slacks:
                share, span = self.network.gens.slack_share.copy(), slice(row, row + 1)
                share[list(controlled.new_slacks)] = 1.0
                network, live = self.network.changed(gens={"slack_share": share}), self.live_gens
                own = generator_outputs(
                    network,
                    self.dispatch.rows(span),
                    live[span],
                    self.q_limited,
                    self.voltage[span],
                )
                output[span] = own
        return output

    @cached_property
    def outages(self) -> Outages:
        return self._rows.packed_outages(len(self.network.two_ports), len(self.network.gens.bus))

    @cached_property
    def _branches_out(self) -> tuple[Ints, Ints]:
        return _owners(self.outages.branch_ptr), self.outages.branches

    def _changes(self) -> Iterator[tuple[slice, Controlled]]:
        """Runs of rows with changed branches. While controls rest, rows share those arrays."""
        changed = sorted(row for row, own in self._controlled.items() if len(own.branches))
        runs = groupby(
            enumerate(changed), lambda x: (x[1] - x[0], id(self._controlled[x[1]].two_ports))
        )
        for _, run in runs:
            rows = [row for _, row in run]
            yield slice(rows[0], rows[-1] + 1), self._controlled[rows[0]]


def _owners(ptr: Ints) -> Ints:
    return np.repeat(np.arange(len(ptr) - 1), np.diff(ptr))
