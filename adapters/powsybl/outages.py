"""Outages by id: by the engine's own switching where that is the same, else as cells."""

from functools import cached_property

import numpy as np

from ciflow.adapters.powsybl.changes import ELEMENTS, STATUS
from ciflow.adapters.powsybl.hvdc import stations_of
from ciflow.adapters.powsybl.lines import halves_of
from ciflow.adapters.powsybl.model import BRANCH, Model
from ciflow.compiled.arrays import Bools
from ciflow.errors import CaseError
from ciflow.grid.elements import SLACK
from ciflow.grid.network import Network
from ciflow.grid.topology import find_bridges, roots_of
from ciflow.studies.rows.description import Cell, Outage
from ciflow.studies.rows.outages import all_at_bus


class Outages:
    def __init__(self, model: Model, grid: Network) -> None:
        self._model, self._snapshot, self._grid = model, model.snapshot, grid

    def kind_of(self, id_: object) -> str | None:
        return next((x for x in ELEMENTS if str(id_) in self._snapshot[x].row_of), None)

    def of(self, kind: str, id_: str) -> Outage:
        labels, snapshot = self._grid.labels, self._snapshot
        if kind == "bus":
            return all_at_bus(self._grid, labels.bus.find((kind, id_)))
        if kind == "trafo3w" and (f"{kind}_1", id_) in labels.branch:
            return Outage(branches=tuple(labels.branch.find((f"{kind}_{k}", id_)) for k in "123"))
        if (kind, id_) in labels.branch:
            return Outage(branches=(labels.branch.find((kind, id_)),))
        row = self._row_of(kind, id_)
        if kind == "boundary_line":  # It is a half.
            tie = np.argmax((halves_of(snapshot) == row).any(axis=0))
            return self.of("tie_line", snapshot["tie_line"].ids[tie])
        if kind in ("gen", "battery", "svc"):
            unit = labels.gen.find((kind, id_))
            has_shunt = id_ in snapshot["standbyAutomaton"].row_of
            if not (self._changes_the_rest[unit] or has_shunt):
                return Outage(gens=(unit,))
        return Outage(others=(Cell(table=kind, column=STATUS, row=row, value=0.0),))

    def _row_of(self, kind: str, id_: str) -> int:
        if kind not in ELEMENTS:
            raise CaseError(f"there is no {kind} {id_!r}; the kinds are bus, {', '.join(ELEMENTS)}")
        if id_ not in self._snapshot[kind].row_of:
            own = self.kind_of(id_)
            raise CaseError(
                f"{id_!r} is a {own}, not a {kind}" if own else f"no element has the id {id_!r}"
            )
        return self._snapshot[kind].row_of[id_]

    @cached_property
    def _changes_the_rest(self) -> Bools:
        """Without such a unit, the others at its bus may hold another voltage, or none."""
        regulation = self._model.regulation
        others = regulation.bus[~regulation.holds | regulation.is_overruled]
        return regulation.holds & np.isin(regulation.bus, others)

    @cached_property
    def _is_bridge(self) -> Bools:
        grid, branches = self._grid, self._grid.branches
        return find_bridges(
            len(grid.island), branches.from_bus, branches.to_bus, grid.live_branches
        )

    def completed(self, outage: Outage) -> Outage:
        """A part that is cut off is lost even if it has the slack, and its HVDC lines stop."""
        grid, branches, out = self._grid, self._grid.branches, list(outage.branches)
        if not out or (len(out) == 1 and not outage.others and not self._is_bridge[out[0]]):
            return outage
        if outage.others:  # The switches may join the parts again, which only the variant knows.
            return self._as_cells(outage)
        closed = branches.in_service.copy()
        closed[out] = False
        root = roots_of(len(grid.island), branches.from_bus, branches.to_bus, closed)
        is_lost = grid.supplied & ~self._model.areas.main_parts(grid.labels.bus.position, root)
        if is_lost[self._model.station_bus[stations_of(self._snapshot)]].any():
            return self._as_cells(outage)
        slacks = np.flatnonzero((is_lost & (grid.buses.kind == SLACK))[grid.gens.bus])
        return outage._replace(gens=(*outage.gens, *slacks.tolist()))

    def _as_cells(self, outage: Outage) -> Outage:
        cells = (Cell(table=BRANCH, column=STATUS, row=k, value=0.0) for k in outage.branches)
        return outage._replace(others=(*outage.others, *cells))
