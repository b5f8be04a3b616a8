"""A grid as its source states it, before anything is checked or derived."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ciflow.compiled.arrays import Floats, Ints
from ciflow.grid.dc_grid import Converters, DcBuses
from ciflow.grid.elements import Branches, Buses, Generators
from ciflow.grid.labels import Labels, Rows, Terminals, listing


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    """`voltage_limits` has the lower and the upper limit for each of the source's own buses."""

    base_mva: float
    buses: Buses
    branches: Branches
    gens: Generators
    labels: Labels
    voltage_limits: Floats
    # None where the source's buses are the engine's.
    own_terminals: Terminals | None = None
    dc_buses: DcBuses | None = field(default=None, kw_only=True)
    converters: Converters | None = field(default=None, kw_only=True)

    @cached_property
    def terminals(self) -> Terminals:
        if self.own_terminals is not None:
            return self.own_terminals
        return Terminals(np.array((self.branches.from_bus, self.branches.to_bus)), self.gens.bus)

    @cached_property
    def all_buses(self) -> Rows:
        """The rows that `terminals` count: the AC buses, then the DC buses."""
        rows = self.labels.bus
        return Rows((*rows.tables, self.dc_buses.rows), rows.default) if self.dc_buses else rows

    def describe_bus(self, bus: int) -> str:
        """Name a bus as the source does; one that it has no row for, by the branch it is in."""
        if name := self.all_buses.describe(bus):
            return name
        touching = (self.branches.from_bus == bus) | (self.branches.to_bus == bus)
        owners = (self.labels.branch.describe(k) for k in np.flatnonzero(touching).tolist())
        return f"the inner bus of {next(owners, None) or 'a device'}"

    def describe_buses(self, buses: Ints) -> str:
        return listing(map(self.describe_bus, buses.tolist()), len(buses))

    def describe_branch(self, branch: int) -> str:
        route = " to ".join(map(self._describe_row, self.terminals.branch[:, branch].tolist()))
        return f"{self.labels.branch.describe(branch)} ({route})"

    def describe_gen(self, gen: int) -> str:
        name = self.labels.gen.describe(gen) or "a converter"
        return f"{name} (at {self._describe_row(self.terminals.gen[gen])})"

    def _describe_row(self, row: int) -> str:
        return self.all_buses.describe_row(row) or "an inner bus"
