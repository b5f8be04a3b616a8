"""What a profile can change of a PSS/E or IEEE file, beside its injections."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ciflow.adapters.matpower.origin import STATUS, BusParts, CaseOrigin
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.controls.remote_voltage import PlantVoltage
from ciflow.errors import CaseError
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network
from ciflow.grid.origin import Cells


@dataclass(frozen=True, eq=False)
class FileOrigin(CaseOrigin):
    """A ratio is that of the tapped winding, in per unit of its bus's base voltage."""

    keeps_q_limits, program = True, "PSS/E"

    stated_kind: Ints  # Of each machine's bus, in the file.
    holds: Bools  # Whether a machine can hold a voltage.
    is_remote: Bools  # Whether that is another bus's.
    rating: Floats
    is_corrected: Bools  # Whether a branch's impedance goes by a table.
    other_ratings: Floats
    emergency_voltages: Floats | None
    zone: Floats | None
    owner: Floats | None
    bus_parts: dict[str, BusParts] | None

    def varied(self, grid: Network, cells: Sequence[Cells]) -> Network:
        """The plants' controls stay as the file gave them, so what needs others is refused."""
        plants = (device for device in grid.devices if isinstance(device, PlantVoltage))
        has_control = np.zeros(len(self.holds), bool)
        has_control[[unit for plant in plants for unit in plant.units]] = True
        for units in (x.rows for x in cells if (x.table, x.column) == ("gen", "vm_pu")):
            for k in units[has_control[units]][:1].tolist():
                raise CaseError(
                    f"{grid.describe_gen(k)} regulates another bus, whose set-point cannot change"
                )
        variant = super().varied(grid, cells)
        is_joined = variant.live_gens & ~grid.live_gens
        for k in np.flatnonzero(is_joined & self.is_remote & ~has_control)[:1].tolist():
            raise CaseError(
                f"{grid.describe_gen(k)} regulates another bus, so it can take part only if the "
                "file has it joined to the grid"
            )
        return variant

    def branch_ratio(self, grid: Network, branches: Ints, values: Floats) -> Floats:
        assert grid.taps is not None
        own = grid.taps.ratio[branches]
        return values * np.where(np.isnan(own), 1.0, grid.branches.ratio[branches] / own)

    def kinds(self, grid: Network, on: Bools) -> Ints:
        kind, bus = grid.buses.kind.copy(), grid.gens.bus
        is_plant = (self.stated_kind == PV) & (kind[bus] != SLACK)
        kind[bus[is_plant]] = PQ
        kind[bus[is_plant & on & self.holds]] = PV
        return kind

    def slack_shares(self, grid: Network, on: Bools) -> Floats:
        shares: Floats = self.rating * (on & (grid.buses.kind[grid.gens.bus] == SLACK))
        return shares

    def refuse_unfollowed(
        self, grid: Network, column: str, elements: Ints, values: Floats, of_units: bool
    ) -> None:
        if of_units:
            started = elements[(values > 0) & ~grid.gens.in_service[elements]]
            for k in started[self.stated_kind[started] == PQ][:1].tolist():
                raise NotImplementedError(
                    f"{grid.describe_gen(k)} cannot be switched on: its bus is of type 1"
                )
            for k in started[self.is_remote[started]][:1].tolist():
                raise NotImplementedError(
                    f"{grid.describe_gen(k)} regulates another bus, so a profile can switch it on "
                    "only if the file has it in service"
                )
        elif column != STATUS:
            for k in elements[self.is_corrected[elements]][:1].tolist():
                raise NotImplementedError(
                    f"{grid.describe_branch(k)} has an impedance correction table, which a profile "
                    f"of its {column} does not follow"
                )
