"""The network's own tap changers, phase shifters and switched shunts."""

import numpy as np

from ciflow.adapters.file_controls import FileControls
from ciflow.adapters.powsybl.shunts import admittances
from ciflow.adapters.powsybl.tables import BASE_MVA, Snapshot, Table
from ciflow.adapters.powsybl.transformers import KIND_AT, Changers, corrected
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.controls.phase_shifter import PhaseShifter
from ciflow.controls.switched_shunt import SwitchedShunt
from ciflow.controls.tap_changer import TapChanger
from ciflow.grid.admittance import two_ports
from ciflow.grid.network import Network
from ciflow.grid.origin import TapSteps


def _key(table: Table, row: int) -> tuple[str, str]:
    return KIND_AT[table["side"][row]], table.ids[row]


class RatioSteps:
    """Each ratio tap changer's table, by its branch. Those in `followers` move with another."""

    def __init__(self, snapshot: Snapshot, network: Network) -> None:
        self.changers, self._branches = Changers.of(snapshot, "ratio"), network.branches
        table, find = self.changers.table, network.labels.branch.find
        self._row = {find(_key(table, row)): row for row in range(len(table))}
        self.followers: dict[int, list[int]] = {}

    def of(self, branch: int) -> TapSteps | None:
        if (row := self._row.get(branch)) is None:
            return None
        steps, branches = self.changers.steps_of(row), [branch, *self.followers.get(branch, ())]
        order = np.argsort(-steps["rho"], kind="stable")
        ports = np.stack([self._two_ports(each)[order] for each in branches], axis=1)
        position = steps["position"][order]
        return TapSteps(
            position=position.astype(float),
            ratio=1 / steps["rho"][order],
            branches=np.array(branches),
            two_ports=ports,
            present=int(np.argmax(position == self.changers.table["tap"][row])),
        )

    def _two_ports(self, branch: int) -> Complexes:
        row, own, table = self._row[branch], self._branches, self.changers.table
        steps, now = self.changers.steps_of(row), table["tap"][row] - table["low_tap"][row]

        def percent(column: str) -> Floats:
            return np.asarray(100 * ((100 + steps[column]) / (100 + steps[column][now]) - 1))

        impedance = corrected(own.impedance[:, branch, None], percent("r"), percent("x"))
        charging = corrected(own.charging[:, branch, None], percent("g"), percent("b"))
        ratio = own.ratio[branch] * steps["rho"][now] / steps["rho"]
        shift, live = np.full(len(steps), own.shift[branch]), np.ones(len(steps), bool)
        return two_ports(impedance, charging, ratio, shift, live)


class NetworkControls(FileControls):
    def __init__(
        self, snapshot: Snapshot, network: Network, steps: RatioSteps, node: Ints, held: Ints
    ) -> None:
        super().__init__(node, held)
        self._snapshot, self._network = snapshot, network
        self._add_ratio_taps(steps)
        self._add_phase_taps()
        self._add_shunts()

    def _bus(self, id_: str) -> int:
        row = self._snapshot["bus"].row_of.get(id_)
        bus = -1 if row is None else int(self._network.labels.bus.position[row])
        return bus if bus >= 0 and self._network.supplied[bus] else -1

    def _target(self, table: Table, row: int) -> tuple[float, float]:
        """The voltage and half the deadband, in per unit."""
        buses = self._snapshot["bus"]
        kv = buses["kv"][buses.row_of[table["regulating_bus_id"][row]]]
        return table["target_v"][row] / kv, np.nan_to_num(table["target_deadband"][row]) / kv / 2

    def _acting(self, table: Table) -> list[tuple[int, int]]:
        """The rows of the tap changers that regulate on live branches, with those branches."""
        rows = np.flatnonzero(table["regulating"] & table["oltc"]).tolist()
        pairs = ((row, self._network.labels.branch.find(_key(table, row))) for row in rows)
        return [(row, branch) for row, branch in pairs if self._network.live_branches[branch]]

    def _add_ratio_taps(self, steps: RatioSteps) -> None:
        """Like transformers that hold one voltage from one side move together."""
        table, leaders, ends = steps.changers.table, dict[object, int](), self._network.branches
        for row, branch in self._acting(table):
            key, id_ = _key(table, row), table["regulating_bus_id"][row]
            rho, side = steps.changers.steps_of(row)["rho"], self._node[ends.to_bus[branch]]
            is_leg, place = bool(table["side"][row]), table["tap"][row] - table["low_tap"][row]
            likeness = id_, self._node[ends.from_bus[branch]], is_leg or side, place, rho.tobytes()
            if likeness in leaders:
                steps.followers.setdefault(leaders[likeness], []).append(branch)
            elif not table["target_v"][row] > 0:
                self._leave(" ".join(key), "this mode of control is not modelled")
            elif self._claim(" ".join(key), self._bus(id_)):
                leaders[likeness], (vm_pu, deadband) = branch, self._target(table, row)
                self._controls.append(
                    TapChanger(key, vm_pu=vm_pu, bus=id_, deadband=deadband, discrete=True)
                )

    def _add_phase_taps(self) -> None:
        changers = Changers.of(self._snapshot, "phase")
        table = changers.table
        for row, _ in self._acting(table):
            key, side = _key(table, row), table["regulated_side"][row]
            name, near = " ".join(key), table["side"][row] or "ONE"
            if table["regulation_mode"][row] != "ACTIVE_POWER_CONTROL":
                self._leave(name, "this mode of control is not modelled")
            elif side != near and (table["side"][row] or side != "TWO"):
                self._leave(name, "it regulates the flow of another branch")
            else:
                shifts = 0.0 - changers.steps_of(row)["alpha"]
                shifter = PhaseShifter(
                    key,
                    p_mw=table["regulation_value"][row] * (1 if side == near else -1),
                    min_degree=shifts.min(),
                    max_degree=shifts.max(),
                    deadband=np.nan_to_num(table["target_deadband"][row]) / 2,
                )
                self._controls.append(shifter)
                self._note(name, "its angle moves without steps, at its present impedance")

    def _add_shunts(self) -> None:
        table = self._snapshot["shunt"]
        for row in np.flatnonzero(table["voltage_regulation_on"] & table["attached"]).tolist():
            counts = np.arange(table["max_section_count"][row] + 1)
            levels = admittances(self._snapshot, np.full(len(counts), row), counts) * BASE_MVA
            name, id_ = f"shunt {table.ids[row]}", table["regulating_bus_id"][row]
            if self._bus(table["bus_id"][row]) >= 0 and self._claim(name, self._bus(id_)):
                vm_pu, deadband = self._target(table, row)
                shunt = SwitchedShunt(
                    table["bus_id"][row],
                    vm_pu=vm_pu,
                    levels_mvar=sorted(levels.imag.tolist()),
                    initial_mvar=levels.imag[table["section_count"][row]],
                    controlled_bus=id_,
                    deadband=deadband,
                )
                self._controls.append(shunt)
                if np.ptp(levels.real) > 0:
                    self._note(name, "its conductance stays that of its present sections")
