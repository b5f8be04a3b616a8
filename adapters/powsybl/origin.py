"""What profiles and outages can change of a network. It is then read anew from its snapshot."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ciflow.adapters.powsybl import hvdc
from ciflow.adapters.powsybl.file_controls import RatioSteps
from ciflow.adapters.powsybl.lines import halves_of
from ciflow.adapters.powsybl.model import Model
from ciflow.adapters.powsybl.tables import SIDES, Snapshot
from ciflow.adapters.powsybl.unmodelled import refuse_unmodelled, warn_of_unmodelled
from ciflow.compiled.arrays import Array, Bools, Ints
from ciflow.errors import CaseError, held_warnings
from ciflow.grid.elements import SLACK
from ciflow.grid.end_limits import EndLimits
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network
from ciflow.grid.new_slacks import candidates, with_new_slacks
from ciflow.grid.origin import Cells, OperatingLimits, Origin, TapSteps
from ciflow.grid.topology import roots_of
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import V_SET, Cell, Inputs, Outage, P, Q
from ciflow.studies.rows.outages import all_at_bus

STATUS, _IS_SLACK = "in_service", "is_slack"
# By pypowsybl's names, and in its units. Each kind of element also has `in_service`.
SET_POINTS = dict.fromkeys((*SIDES, "tie_line"), ()) | {
    "gen": ("target_p", "target_q", "target_v", "voltage_regulator_on"),
    "battery": ("target_p", "target_q"),
    "svc": ("target_v", "target_q", "regulating"),
    "vsc_station": ("target_v", "target_q", "voltage_regulator_on"),
    "hvdc_line": ("target_p",),
    "boundary_line": ("p0", "q0"),
    "shunt": ("section_count",),
    "switch": ("open", "closed"),
    "ratio_tap_changer": ("tap",),
    "phase_tap_changer": ("tap",),
}
_ELEMENTS = *SIDES, "tie_line", "hvdc_line", "switch"
_INJECTIONS = {"p_mw": P, "p0": P, "q_mvar": Q, "q0": Q, "vm_pu": V_SET}


def powsybl_network(snapshot: Snapshot, file_controls: bool = False) -> Network:
    try:
        refuse_unmodelled(snapshot)
        model = Model(snapshot)
        warn_of_unmodelled(snapshot, model.area[model.station_bus])
        return PowsyblOrigin(model, model.limits(), file_controls).network()
    except CaseError as error:
        raise CaseError(f"{snapshot.name}: {error}") from None


class PowsyblOrigin(Origin):
    keeps_q_limits, program, has_text_ids = True, "pypowsybl", True
    more_injections = frozenset({("load", "p0"), ("load", "q0")})

    def __init__(self, model: Model, limits: EndLimits, file_controls: bool) -> None:
        self._model, self._snapshot, self._limits = model, model.snapshot, limits
        self._file_controls, regulation = file_controls, model.regulation
        # Without such a unit, the others at its bus may hold another voltage, or none.
        others = regulation.bus[~regulation.holds | regulation.is_overruled]
        self._changes_the_rest = regulation.holds & np.isin(regulation.bus, others)

    def network(self, intact: Network | None = None) -> Network:
        """A variant has the controls of all that a new slack could energise."""
        network = self._model.network(self._limits, intact.wiring if intact else None)
        self._steps, network = RatioSteps(self._snapshot, network), network.with_origin(self)
        energised = with_new_slacks(network, candidates(intact)) if intact else network
        always, own = self._model.devices(energised, self._steps if self._file_controls else None)
        return network.with_devices((*always, *own), len(own))

    def unfit_slacks(self) -> Bools:
        regulation = self._model.regulation
        return regulation.is_remote | ~regulation.holds

    def limits(self, grid: Network, ratings: str) -> OperatingLimits:
        return self._limits.operating(grid, ratings)

    def tap_steps(self, branch: int) -> TapSteps | None:
        return self._steps.of(branch)

    def split_buses(self) -> Ints:
        return self._model.topology.parts

    def elements(self, grid: Network, table: str, column: str) -> Elements:
        if table not in SET_POINTS:
            raise CaseError(f"a network has no table {table}, but {', '.join(SET_POINTS)}")
        known = [*SET_POINTS[table], *([STATUS] if table in _ELEMENTS else [])]
        if column not in known:
            known += {"load": ["p0", "q0"], "gen": ["p_mw", "vm_pu"]}.get(table, [])
            raise CaseError(f"{table}.{column} cannot change; these can: {', '.join(known)}")
        return self._snapshot[table].elements()

    def values(self, grid: Network, table: str, column: str) -> Array:
        own = self._snapshot[self.elements(grid, table, column).kind]
        if table == "switch" and column != "open":
            return ~own["open"]
        if column != STATUS:
            return own[column]
        rows = np.arange(len(own))
        found = np.zeros(len(own), bool)
        for kind, column, at, owner in self._terminals(table, rows):
            found[owner] |= self._snapshot[kind][column][at]
        return found

    def check_effect(self, grid: Network, cells: Sequence[Cells]) -> None:
        self._snapshot.with_cells([own for each in cells for own in self._in_its_terms(each)])

    def slack_cells(self, grid: Network, gen: int) -> Sequence[Cells]:
        return [Cells(table="gen", column=_IS_SLACK, rows=np.array([gen]), values=np.ones(1))]

    def varied(self, grid: Network, cells: Sequence[Cells]) -> Network:
        slacks, own, injections = self._model.slacks, list[Cells](), list[Cells]()
        for each in cells:
            if each.column == _IS_SLACK:
                slacks = slacks._replace(units=(*slacks.units, *each.rows.tolist()))
            elif each.table in ("load", "gen") and each.column in _INJECTIONS:
                own += self._remote_targets(each) if each.column == "vm_pu" else []
                injections.append(each)
            else:
                own += self._in_its_terms(each)
        if own or slacks != self._model.slacks:
            with held_warnings():  # They are those of the network itself, or the change's purpose.
                model = Model(self._snapshot.with_cells(own), slacks)
                grid = PowsyblOrigin(model, self._limits, self._file_controls).network(grid)
        for each in injections:
            inputs = Inputs(
                is_gen=np.full(len(each.rows), each.table == "gen"),
                element=each.rows,
                quantity=np.full(len(each.rows), _INJECTIONS[each.column]),
            )
            grid = Applier(grid, inputs).network_at(each.values)
        return grid

    def _remote_targets(self, cells: Cells) -> Iterator[Cells]:
        regulation, kv = self._model.regulation, self._model.topology.kv
        count = len(self._snapshot["gen"])
        for unit, vm_pu in zip(cells.rows, cells.values, strict=True):
            target = regulation.target[unit]
            rows = np.flatnonzero((regulation.is_remote & (regulation.target == target))[:count])
            if unit in rows:
                values = np.full(len(rows), vm_pu * kv[target])
                yield Cells(table="gen", column="target_v", rows=rows, values=values)

    def _in_its_terms(self, cells: Cells) -> Iterator[Cells]:
        table, values = self._snapshot[cells.table], cells.values
        is_number = np.isfinite(values) if values.dtype != object else cells.rows < 0
        table.take(cells.rows).refuse(~is_number, f"its {cells.column} is NaN, or no number")
        if cells.table == "switch":
            yield cells._replace(column="open", values=(values != 0) == (cells.column == "open"))
        elif cells.column == STATUS:
            yield from self._attached(cells)
        else:
            if table[cells.column].dtype.kind != "f":
                table.take(cells.rows).refuse(values % 1 != 0, f"its {cells.column} is not whole")
            yield cells

    def _attached(self, cells: Cells) -> Iterator[Cells]:
        for kind, column, rows, owner in self._terminals(cells.table, cells.rows):
            table, is_on = self._snapshot[kind], cells.values[owner] != 0
            is_open = table[column][rows] & ~table[column.replace("attached", "connected")][rows]
            if kind != "busbar_section":
                cause = "an open switch disconnects it, so close that to put it in service"
                table.take(rows).refuse(is_on & is_open, cause)
            yield Cells(table=kind, column=column, rows=rows, values=is_on)

    def _terminals(self, kind: str, rows: Ints) -> Iterator[tuple[str, str, Ints, Ints]]:
        """Their table, their column, their rows there, and which of `rows` each belongs to."""
        snapshot, every = self._snapshot, np.arange(len(rows))
        if kind == "tie_line":
            for halves in halves_of(snapshot):
                yield "boundary_line", "attached", halves[rows], every
        elif kind == "hvdc_line":
            count = len(snapshot["vsc_station"])
            for stations in hvdc.stations_of(snapshot)[:, rows]:
                is_vsc = stations < count
                yield "vsc_station", "attached", stations[is_vsc], every[is_vsc]
                yield "lcc_station", "attached", stations[~is_vsc] - count, every[~is_vsc]
        else:
            yield from ((kind, f"attached{side}", rows, every) for side in SIDES[kind])

    def kind_of(self, id_: object) -> str | None:
        """The command line and CSV files give an id of digits as a number."""
        return next((x for x in _ELEMENTS if str(id_) in self._snapshot[x].row_of), None)

    def outage_of(self, grid: Network, kind: str, id_: Any) -> Outage:
        """By the engine's own switching where that is the same, since it needs no new reading."""
        id_, branches = str(id_), grid.labels.branch
        if kind == "bus":
            return all_at_bus(grid, grid.labels.bus.find((kind, id_)))
        if kind == "trafo3w" and (f"{kind}_1", id_) in branches:
            return Outage(branches=tuple(branches.find((f"{kind}_{k}", id_)) for k in "123"))
        if (kind, id_) in branches:
            return Outage(branches=(branches.find((kind, id_)),))
        row = self._row_of(kind, id_)
        if kind == "boundary_line":  # It is a half.
            tie = np.argmax((halves_of(self._snapshot) == row).any(axis=0))
            return self.outage_of(grid, "tie_line", self._snapshot["tie_line"].ids[tie])
        if kind in ("gen", "battery", "svc"):
            unit = grid.labels.gen.find((kind, id_))
            has_shunt = id_ in self._snapshot["standbyAutomaton"].row_of
            if not (self._changes_the_rest[unit] or has_shunt):
                return Outage(gens=(unit,))
        return Outage(others=(Cell(table=kind, column=STATUS, row=row, value=0.0),))

    def _row_of(self, kind: str, id_: str) -> int:
        if kind not in _ELEMENTS:
            raise CaseError(
                f"there is no {kind} {id_!r}; the kinds are bus, {', '.join(_ELEMENTS)}"
            )
        if id_ not in self._snapshot[kind].row_of:
            own = self.kind_of(id_)
            raise CaseError(
                f"{id_!r} is a {own}, not a {kind}" if own else f"no element has the id {id_!r}"
            )
        return self._snapshot[kind].row_of[id_]

    def completed(self, grid: Network, outage: Outage) -> Outage:
        """An HVDC line stops when branches that are out leave one of its ends without supply."""
        lines, branches = self._snapshot["hvdc_line"], grid.branches
        if not (len(lines) and outage.branches):
            return outage
        closed = branches.in_service.copy()
        closed[list(outage.branches)] = False
        area = roots_of(len(grid.island), branches.from_bus, branches.to_bus, closed)
        model, ends = self._model, hvdc.stations_of(self._snapshot)
        is_cut = grid.supplied[model.station_bus] & ~model.has_supply(
            area, np.flatnonzero(grid.buses.kind == SLACK)
        )
        stopped = (
            Cell(table="hvdc_line", column="target_p", row=row, value=0.0)
            for row in np.flatnonzero(is_cut[ends].any(axis=0) & (lines["target_p"] > 0)).tolist()
        )
        return outage._replace(others=(*outage.others, *stopped))
