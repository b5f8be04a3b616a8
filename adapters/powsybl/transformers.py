"""Transformers at their taps. A three-winding one is three legs to a star point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.adapters.powsybl.branch_table import BranchTable
from ciflow.adapters.powsybl.tables import Snapshot, Table
from ciflow.adapters.powsybl.topology import Topology
from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.grid.elements import MOVES_ANGLE, MOVES_RATIO

SIDE_NAMES = {"1": "ONE", "2": "TWO", "3": "THREE"}
# The kind of branch that a tap changer is in, by its `side`.
KIND_AT = {"": "trafo"} | {name: f"trafo3w_{side}" for side, name in SIDE_NAMES.items()}


class Changers(NamedTuple):
    """The ratio or the phase tap changers, and their steps."""

    table: Table
    steps: Table
    first_step: Ints  # That of each one's lowest position.

    @classmethod
    def of(cls, snapshot: Snapshot, what: str) -> "Changers":
        table, steps = snapshot[f"{what}_tap_changer"], snapshot[f"{what}_step"]
        tap, low, high = table["tap"], table["low_tap"], table["high_tap"]
        table.refuse((tap < low) | (tap > high), "its tap is outside its range")
        is_first = np.ones(len(steps), bool)
        is_first[1:] = (steps.ids[1:] != steps.ids[:-1]) | (steps["side"][1:] != steps["side"][:-1])
        first = {(steps.ids[k], steps["side"][k]): k for k in np.flatnonzero(is_first).tolist()}
        found = [first[key] for key in zip(table.ids, table["side"], strict=True)]
        return cls(table=table, steps=steps, first_step=np.array(found, np.int64))

    def steps_of(self, row: int) -> Table:
        count = self.table["high_tap"][row] - self.table["low_tap"][row] + 1
        return self.steps.take(self.first_step[row] + np.arange(count))

    def present(self, transformers: Table, side: str) -> tuple[Ints, Table]:
        """The transformers that have one at this side, and the step that it stands at."""
        own = self.table["side"] == side
        step = self.first_step + self.table["tap"] - self.table["low_tap"]
        return transformers.rows(self.table.ids[own]), self.steps.take(step[own])


def transformers(snapshot: Snapshot, topology: Topology) -> list[BranchTable]:
    changers = {
        MOVES_RATIO: Changers.of(snapshot, "ratio"),
        MOVES_ANGLE: Changers.of(snapshot, "phase"),
    }
    table, three = snapshot["trafo"], snapshot["trafo3w"]
    rated = BranchTable(
        table=table,
        ends=np.array([topology.bus("trafo", side) for side in "12"]),
        bus_rows=np.array((table["bus1"], table["bus2"])),
        kv=np.array((table["kv1"], table["kv2"])),
        in_service=topology.attached("trafo", "1") | topology.attached("trafo", "2"),
        impedance=table["r"] + 1j * table["x"],
        ground=np.outer((1, 0), table["g"] + 1j * table["b"]),
        rho=table["rated_u2"] / table["rated_u1"],
    )
    found, star = [_at_taps(rated, changers, "")], topology.add_inner_buses(three["rated_u0"])
    is_on = np.any([topology.attached("trafo3w", side) for side in "123"], axis=0)
    for side, name in SIDE_NAMES.items():
        leg = BranchTable(
            table=replace(three, kind=KIND_AT[name]),
            ends=np.array((topology.bus("trafo3w", side), star)),
            bus_rows=np.array((three[f"bus{side}"], np.full(len(three), -1))),
            kv=np.array((three[f"kv{side}"], three["rated_u0"])),
            in_service=is_on,
            impedance=three[f"r{side}"] + 1j * three[f"x{side}"],
            ground=np.outer((1, 0), three[f"g{side}"] + 1j * three[f"b{side}"]),
            rho=three["rated_u0"] / three[f"rated_u{side}"],
        )
        found.append(_at_taps(leg, changers, name))
    return found


def _at_taps(rated: BranchTable, changers: dict[int, Changers], side: str) -> BranchTable:
    count = len(rated.table)
    impedance, ground, rho = rated.impedance.copy(), rated.ground.copy(), rated.rho * np.ones(count)
    alpha, changer = np.zeros(count), np.zeros(count, np.int64)
    for moves, each in changers.items():
        rows, step = each.present(rated.table, side)
        impedance[rows] = corrected(impedance[rows], step["r"], step["x"])
        ground[0, rows] = corrected(ground[0, rows], step["g"], step["b"])
        rho[rows] *= step["rho"]
        alpha[rows] += step.columns.get("alpha", 0.0)
        changer[rows] |= moves
    return rated._replace(impedance=impedance, ground=ground, rho=rho, alpha=alpha, changer=changer)


def corrected(values: Array, real_percent: Floats, imaginary_percent: Floats) -> Array:
    """A step changes each part by its own percentage."""
    real, imaginary = (
        values.real * (1 + real_percent / 100),
        values.imag * (1 + imaginary_percent / 100),
    )
    return np.asarray(real + 1j * imaginary)
