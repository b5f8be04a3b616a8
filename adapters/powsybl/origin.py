"""A network as a source. With other cells, it is built anew from its snapshot."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ciflow.adapters.powsybl import changes
from ciflow.adapters.powsybl.file_controls import RatioSteps
from ciflow.adapters.powsybl.model import BRANCH, Model
from ciflow.adapters.powsybl.outages import Outages
from ciflow.adapters.powsybl.tables import Snapshot
from ciflow.adapters.powsybl.unmodelled import refuse_unmodelled, warn_of_unmodelled
from ciflow.compiled.arrays import Array, Bools, Ints
from ciflow.errors import CaseError, held_warnings, warn
from ciflow.grid.end_limits import EndLimits
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network
from ciflow.grid.new_slacks import candidates, with_new_slacks
from ciflow.grid.origin import Cells, OperatingLimits, Origin, TapSteps
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import V_SET, Inputs, Outage, P, Q

_IS_SLACK = "is_slack"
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
    program = "pypowsybl"
    keeps_q_limits = has_text_ids = chooses_slacks = True
    more_injections = frozenset({("load", "p0"), ("load", "q0")})

    def __init__(self, model: Model, limits: EndLimits, file_controls: bool) -> None:
        self._model, self._snapshot = model, model.snapshot
        self._limits, self._file_controls = limits, file_controls

    def network(self, intact: Network | None = None) -> Network:
        """A variant has the controls of all that a new slack could energise."""
        network = self._model.network(self._limits, intact.wiring if intact else None)
        self._steps = RatioSteps(self._snapshot, network)
        self._outages, network = Outages(self._model, network), network.with_origin(self)
        energised = with_new_slacks(network, candidates(intact)) if intact else network
        always, own = self._model.devices(energised, self._steps if self._file_controls else None)
        return network.with_devices((*always, *own), len(own))

    def limits(self, grid: Network, ratings: str) -> OperatingLimits:
        return self._limits.operating(grid, ratings)

    def tap_steps(self, branch: int) -> TapSteps | None:
        return self._steps.of(branch)

    def split_buses(self) -> Ints:
        return self._model.topology.parts

    def main_parts(self, grid: Network, root: Ints) -> Bools:
        return self._model.areas.main_parts(grid.labels.bus.position, root)

    def unfit_slacks(self) -> Bools:
        regulation = self._model.regulation
        return regulation.is_remote | ~regulation.holds

    def slack_cells(self, grid: Network, gen: int) -> Sequence[Cells]:
        return [Cells(table="gen", column=_IS_SLACK, rows=np.array([gen]), values=np.ones(1))]

    def kind_of(self, id_: object) -> str | None:
        return self._outages.kind_of(id_)

    def outage_of(self, grid: Network, kind: str, id_: Any) -> Outage:
        return self._outages.of(kind, str(id_))

    def completed(self, grid: Network, outage: Outage) -> Outage:
        return self._outages.completed(outage)

    def elements(self, grid: Network, table: str, column: str) -> Elements:
        return changes.changeable(self._snapshot, table, column).elements()

    def values(self, grid: Network, table: str, column: str) -> Array:
        return changes.present_values(self._snapshot, table, column)

    def check_effect(self, grid: Network, cells: Sequence[Cells]) -> None:
        """A unit that these set-points take off voltage control is warned of."""
        own = [cell for each in cells for cell in changes.own_cells(self._snapshot, each)]
        if any(each.column in ("target_v", "voltage_regulator_on") for each in own):
            with held_warnings() as known:
                Model(self._snapshot, self._model)
            with held_warnings() as messages:
                Model(self._snapshot.with_cells(own), self._model)
            for message in (each for each in messages if each not in known):
                warn(message)

    def varied(self, grid: Network, cells: Sequence[Cells]) -> Network:
        own, injections, slacks, out = list[Cells](), list[Cells](), list[int](), list[int]()
        for each in cells:
            if each.column == _IS_SLACK or each.table == BRANCH:
                (out if each.table == BRANCH else slacks).extend(each.rows.tolist())
            elif each.table in ("load", "gen") and each.column in _INJECTIONS:
                own += self._remote_targets(each) if each.column == "vm_pu" else []
                injections.append(each)
            else:
                own += changes.own_cells(self._snapshot, each)
        if own or slacks or out:
            with held_warnings():  # They are those of the network itself, or the change's purpose.
                snapshot = self._snapshot.with_cells(own)
                model = Model(snapshot, self._model, more_slacks=slacks, branches_out=out)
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
