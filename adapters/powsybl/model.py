"""A snapshot as a Network."""

from collections.abc import Sequence

import numpy as np

from ciflow.adapters.file_controls import workable
from ciflow.adapters.powsybl import hvdc, lines, slacks, units
from ciflow.adapters.powsybl.areas import Areas
from ciflow.adapters.powsybl.branch_table import joined, per_unit, rows_of
from ciflow.adapters.powsybl.file_controls import NetworkControls, RatioSteps
from ciflow.adapters.powsybl.generator_table import generator_table
from ciflow.adapters.powsybl.limits import end_limits, voltage_limits
from ciflow.adapters.powsybl.loads import loads
from ciflow.adapters.powsybl.regulation import Regulation
from ciflow.adapters.powsybl.shunts import shunts_at_buses
from ciflow.adapters.powsybl.tables import BASE_MVA, Snapshot
from ciflow.adapters.powsybl.topology import Topology
from ciflow.adapters.powsybl.transformers import transformers
from ciflow.adapters.psse.lines import NO_IMPEDANCE
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.errors import NoSlack, held_warnings, warn
from ciflow.grid.admittance import Wiring
from ciflow.grid.elements import ISOLATED, PQ, PV, SLACK, Branches, Buses, Demands
from ciflow.grid.end_limits import EndLimits
from ciflow.grid.labels import Labels, Rows, Terminals
from ciflow.grid.network import Network
from ciflow.grid.topology import roots_of

# The table of cells that take branches out, by the engine's numbers.
BRANCH = "branch"


class Model:
    """A variant has the slacks and the areas of the `intact` model, and numbers its rows alike."""

    def __init__(
        self,
        snapshot: Snapshot,
        intact: "Model | None" = None,
        more_slacks: Sequence[int] = (),
        branches_out: Sequence[int] = (),
    ) -> None:
        self._more_slacks, self._branches_out = more_slacks, list(branches_out)
        self.snapshot, self.topology = snapshot, Topology(snapshot)
        topology = self.topology
        self._branches = [
            lines.lines(snapshot, topology),
            *transformers(snapshot, topology),
            lines.tie_lines(snapshot, topology),
            boundary := lines.boundary_lines(snapshot, topology),
        ]
        self._units = [
            units.generators(snapshot, topology),
            units.batteries(snapshot, topology),
            units.compensators(snapshot, topology),
            *hvdc.stations(snapshot, topology),
            units.boundary_injections(snapshot, boundary),
        ]
        self.station_bus = np.concatenate([topology.bus(kind) for kind in hvdc.STATIONS])
        self.slacks: slacks.Slacks = intact.slacks if intact else self._choose_slacks()
        self._links, sources = slacks.sources(snapshot, topology, self.slacks)
        self._branches.append(self._links)
        self._units.append(sources)
        self.regulation = self._regulate()
        self.areas: Areas = intact.areas if intact else self._areas()

    def _areas(self) -> Areas:
        rows = self.area[: len(self.snapshot["bus"])]
        with_slack = np.append(self.regulation.bus[list(self.slacks.units)], self.slacks.bus_rows)
        return Areas(np.where(np.isin(rows, self.area[with_slack.astype(np.int64)]), rows, -1))

    def _regulate(self) -> Regulation:
        self._columns = own = per_unit(self._branches)
        own["in_service"][self._branches_out] = False
        size, ends, on = len(self.topology), (own["from_bus"], own["to_bus"]), own["in_service"]
        self.area = roots_of(size, ends[0], ends[1], on)
        is_link = (own["impedance"][0] == NO_IMPEDANCE) & (abs(own["ratio"] - 1) < 1e-9)
        node = roots_of(size, ends[0], ends[1], on & is_link)
        return Regulation(self.snapshot, self.topology, self._units, self.area, node)

    def _choose_slacks(self) -> slacks.Slacks:
        with held_warnings():  # They come again.
            regulation = self._regulate()
        first, second = self.area[self.station_bus[hvdc.stations_of(self.snapshot)]]
        joined_area = roots_of(len(self.area), first, second, np.ones(len(first), bool))[self.area]
        size = joined(self._units, "p_max")
        chosen = slacks.choose_slacks(self.snapshot, regulation, size, self.area, joined_area)
        if not any(chosen):
            raise NoSlack("no unit holds a voltage in its main part, so it has no power flow")
        return chosen

    def limits(self) -> EndLimits:
        rows = rows_of(self._branches, "line")
        return end_limits(self.snapshot, rows, joined(self._branches, "kv"))

    def network(self, limits: EndLimits, wiring: Wiring | None = None) -> Network:
        snapshot, regulation, on = self.snapshot, self.regulation, joined(self._units, "in_service")
        is_main = self.areas.main_parts(self.topology.position, self.area)
        chosen = *self.slacks.units, *self._more_slacks
        acting = slacks.acting_units(chosen, regulation, on, self.area)
        acting += range(len(on) - len(self.slacks.bus_rows), len(on))
        acting = [unit for unit in acting if is_main[regulation.bus[unit]]]
        self._load_stations(is_main[self.station_bus])
        demands, (vm, va) = loads(snapshot, self.topology), self._stored_voltages()
        buses = snapshot["bus"].elements()._replace(position=self.topology.position)
        return Network(
            base_mva=BASE_MVA,
            buses=self._buses(self._kinds(acting), demands, vm, va),
            branches=Branches(**limits.columns(len(self._columns["ratio"])) | self._columns),
            gens=generator_table(self._units, regulation, acting, vm),
            labels=Labels(
                bus=Rows((buses,), "bus"),
                branch=rows_of(self._branches, "line"),
                gen=rows_of(self._units, "gen"),
            ),
            voltage_limits=voltage_limits(snapshot),
            own_terminals=Terminals(
                branch=joined(self._branches, "bus_rows"), gen=joined(self._units, "bus_rows")
            ),
            demands=demands,
            matpower_rules=True,
            known_wiring=wiring,
        )

    def devices(
        self, network: Network, steps: RatioSteps | None
    ) -> tuple[list[Control], list[Control]]:
        """Those that always act; and with `steps`, the network's own taps and shunts."""
        regulation = self.regulation
        plants = [plant for plant in regulation.plants() if network.supplied[plant.node]]
        always = workable(network, [*plants, *slacks.source_controls(self._links)])
        if not steps:
            return always, []
        held = regulation.node[regulation.target[regulation.holds]]
        found = NetworkControls(self.snapshot, network, steps, regulation.node, held).found()
        return always, workable(network, found)

    def _load_stations(self, works: Bools) -> None:
        snapshot, lines = self.snapshot, self.snapshot["hvdc_line"]
        # A station that is alone at its bus has no grid to work with.
        works &= (
            np.bincount(self.area)[self.area[self.station_bus]] + self._others_at_stations() > 1
        )
        is_idle = (lines["target_p"] > 0) & (works[hvdc.stations_of(snapshot)].sum(axis=0) == 1)
        if is_idle.any():
            warn(f"{lines.listing(is_idle)}: one end is de-energised, so it carries nothing")
        p, q = hvdc.station_powers(snapshot, works)
        first = 0
        for k, each in enumerate(self._units):
            if each.table.kind in hvdc.STATIONS:
                own = slice(first, first := first + len(each.table))
                self._units[k] = each._replace(p=p[own], q=each.q + q[own])

    def _others_at_stations(self) -> Ints:
        kinds = "load", "gen", "battery", "shunt", "svc"
        buses = np.concatenate([self.topology.bus(kind) for kind in kinds])
        return np.bincount(buses, minlength=len(self.topology)).take(self.station_bus)

    def _kinds(self, acting: Sequence[int]) -> Ints:
        regulation, own, position = self.regulation, self._columns, self.topology.position
        kind = np.full(len(self.topology), ISOLATED)
        on = own["in_service"]
        kind[np.concatenate((position[position >= 0], own["from_bus"][on], own["to_bus"][on]))] = PQ
        kind[regulation.bus[regulation.holds]] = PV
        kind[regulation.bus[list(acting)]] = SLACK
        return kind

    def _stored_voltages(self) -> tuple[Floats, Floats]:
        """A bus without one takes that of a neighbour, where it has any."""
        buses, position, own = self.snapshot["bus"], self.topology.position, self._columns
        vm, va = np.full((2, len(self.topology)), np.nan)
        known = (position >= 0) & (buses["v_mag"] > 0) & np.isfinite(buses["v_angle"])
        vm[position[known]] = (buses["v_mag"] / buses["kv"])[known]
        va[position[known]] = np.radians(buses["v_angle"][known])
        for near, far in ((own["from_bus"], own["to_bus"]), (own["to_bus"], own["from_bus"])):
            unset = np.isnan(vm[far]) & ~np.isnan(vm[near])
            vm[far[unset]], va[far[unset]] = vm[near[unset]], va[near[unset]]
        return np.nan_to_num(vm, nan=1.0), np.nan_to_num(va)

    def _buses(self, kind: Ints, demands: Demands, vm: Floats, va: Floats) -> Buses:
        load, zip_load = demands.at_buses(demands.power, len(kind))
        return Buses(
            kind=kind,
            load=load,
            zip_load=zip_load,
            shunt=shunts_at_buses(self.snapshot, self.topology),
            vm=vm,
            va=va,
            base_kv=self.topology.kv,
            area=np.ones(len(kind)),
            slack_weight=np.zeros(len(kind)),
        )
