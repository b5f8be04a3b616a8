"""A grid as its source states it, before anything is checked or derived."""

from dataclasses import dataclass

import numpy as np

from ciflow.compiled.arrays import Ints
from ciflow.grid.elements import Branches, Buses, Generators
from ciflow.grid.labels import Labels, listing


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    base_mva: float
    buses: Buses
    branches: Branches
    gens: Generators
    labels: Labels

    def describe_bus(self, bus: int) -> str:
        """Name a bus as the source does; one that it has no row for, by the branch it is in."""
        if name := self.labels.bus.describe(bus):
            return name
        touching = (self.branches.from_bus == bus) | (self.branches.to_bus == bus)
        owners = (self.labels.branch.describe(k) for k in np.flatnonzero(touching).tolist())
        return f"the inner bus of {next(owners, None) or 'a device'}"

    def describe_buses(self, buses: Ints) -> str:
        return listing(map(self.describe_bus, buses.tolist()), len(buses))

    def describe_branch(self, branch: int) -> str:
        ends = (int(end[branch]) for end in (self.branches.from_bus, self.branches.to_bus))
        route = " to ".join(self.labels.bus.describe(bus) or "an inner bus" for bus in ends)
        return f"{self.labels.branch.describe(branch)} ({route})"

    def describe_gen(self, gen: int) -> str:
        return f"{self.labels.gen.describe(gen)} (at {self.describe_bus(int(self.gens.bus[gen]))})"
