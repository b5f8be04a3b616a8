"""Tap changers, of two- and three-winding transformers alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ciflow.adapters.pandapower.reading.characteristics import by_step
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.errors import CaseError, warn
from ciflow.grid.elements import MOVES_ANGLE, MOVES_RATIO

_RATIO, _IDEAL = 0, 1
_TYPES = {"Ratio": _RATIO, "Symmetrical": _RATIO, "Ideal": _IDEAL}
_SIDES = {2: {"hv": 0, "lv": 1}, 3: {"hv": 0, "mv": 1, "lv": 2}}
_STEPS = "trafo_characteristic_table"


class Tap:
    """Multiplies the rated voltage of winding `side` by `ratio`, and turns it by `angle`.

    `side` is -1 where a row has no tap changer that works. `prefix` is "tap" or "tap2".
    """

    def __init__(self, table: Table, on: Bools, net: Any, prefix: str, windings: int) -> None:
        self._table, self._prefix = table, prefix
        self._type = self._types()
        self.side = table.codes(f"{prefix}_side", _SIDES[windings])
        self.position, self._neutral = self._column("pos"), self._column("neutral")
        self._percent, self.degree = self._column("step_percent"), self._column("step_degree")
        self.tabled = table.flags(f"{prefix}_dependency_table", False)
        self.ratio, self.angle = np.empty(table.size), np.empty(table.size)
        row, idle = _turn(
            on=on,
            tabled=self.tabled,
            kind=self._type,
            side=self.side,
            position=self.position,
            neutral=self._neutral,
            percent=self._percent,
            degree=self.degree,
            ratio=self.ratio,
            angle=self.angle,
        )
        if idle >= 0:
            warn(
                f"{table.describe(idle)}: as in pandapower, its {prefix}_pos has no effect without "
                f"a {prefix}_changer_type, a {prefix}_side and a step"
            )
        if row >= 0:
            raise CaseError(
                f"{table.describe(row)}: an ideal phase shifter needs a {prefix}_pos, a "
                f"{prefix}_neutral, and either a {prefix}_step_degree or a {prefix}_step_percent"
            )
        self.has_tables = bool(np.count_nonzero(self.tabled))
        if self.has_tables and (chosen := self.tabled & (self.side >= 0)).any():
            found = by_step(
                net, _STEPS, table, chosen, self.position, ("voltage_ratio", "angle_deg")
            )
            self.ratio[chosen], self.angle[chosen] = found[0], np.radians(found[1])

    def _column(self, name: str) -> Floats:
        return self._table.optional(f"{self._prefix}_{name}")

    def _types(self) -> Ints:
        table, flag = self._table, f"{self._prefix}_phase_shifter"
        if f"{self._prefix}_changer_type" not in table and flag in table:  # Before pandapower 3.
            return np.where(table.flags(flag, False), _IDEAL, _RATIO)
        return table.codes(f"{self._prefix}_changer_type", _TYPES)

    def short_circuit_voltages(self, net: Any, names: Sequence[str]) -> list[Floats]:
        """These columns of the table, with the present step's values where they depend on it."""
        table = self._table
        values = [table.numbers(name) for name in names]
        if self.has_tables:
            found = by_step(net, _STEPS, table, self.tabled, self.position, names)
            for column, entries in zip(values, found, strict=True):
                column[self.tabled] = entries
        elif "tap_dependency_table" not in table:  # Before pandapower 3, splines.
            depends = table.flags("tap_dependent_impedance", False)
            for column, name in zip(values, names, strict=True):
                ids = table.optional(f"{name}_characteristic")
                for row in np.flatnonzero(depends & ~np.isnan(ids)):
                    spline = net["characteristic"].at[int(ids[row]), "object"]
                    column[row] = spline(self.position[row])
        return values

    def moves_angle(self) -> Bools:
        turns = (self._type == _IDEAL) | (np.nan_to_num(self.degree) != 0) | self.tabled
        moves: Bools = (self.side >= 0) & turns
        return moves

    def offer(self, draft: Draft, branch: Ints, end: Ints, usable: Bools) -> None:
        """Tell the controls of the rows whose tap changes the ratio alone, in equal steps."""
        steps = self.position - self._neutral
        section, step = draft.branches, self._percent / 100
        section.changer[branch[self.moves_angle()]] |= MOVES_ANGLE
        plain = usable & (self.side >= 0) & ~self.moves_angle() & np.isfinite(steps * step)
        plain &= step != 0
        section.changer[branch[plain]] |= MOVES_RATIO
        ends = [1 + (self._column(name) - self._neutral) * step for name in ("min", "max")]
        taps, own = section.taps, branch[plain]
        assert taps is not None
        taps.end[own], taps.ratio[own] = end[plain], self.ratio[plain]
        taps.lowest[own], taps.highest[own] = np.min(ends, 0)[plain], np.max(ends, 0)[plain]
        taps.step[own], taps.neutral[own] = step[plain], self._neutral[plain]

    def table_steps(self, net: Any, row: int) -> tuple[Floats, Floats]:
        """The positions that a row's table has within its limits, and their ratios, rising."""
        steps = Table(_STEPS, net[_STEPS])
        own_id = self._table.optional("id_characteristic_table")[row]
        position, ratio = steps.numbers("step"), steps.numbers("voltage_ratio")
        is_outside = (position < self._column("min")[row]) | (position > self._column("max")[row])
        is_usable = ~is_outside | (position == self.position[row])
        own = np.flatnonzero((steps.numbers("id_characteristic") == own_id) & is_usable)
        own = own[np.argsort(ratio[own])]
        return position[own], ratio[own]


@kernel
def _turn(
    on: Bools,
    tabled: Bools,
    kind: Ints,
    side: Ints,
    position: Floats,
    neutral: Floats,
    percent: Floats,
    degree: Floats,
    ratio: Floats,
    angle: Floats,
) -> tuple[int, int]:
    """Fill the ratios and angles.

    Returns an ideal phase shifter whose angle is undefined, and a tap that is off neutral without
    effect; -1 for none.
    """
    idle = -1
    for k in range(len(kind) - 1, -1, -1):
        ratio[k], angle[k] = 1.0, 0.0
        turn = np.radians(degree[k]) if degree[k] == degree[k] else 0.0
        steps = position[k] - neutral[k]
        added = steps * percent[k] / 100
        tabled[k] &= on[k]
        if tabled[k] and side[k] >= 0:
            continue
        if side[k] >= 0 and kind[k] == _IDEAL:
            angle[k] = steps * turn if turn else 2 * np.arcsin(added / 2)
            if on[k] and (angle[k] != angle[k] or (turn != 0 and abs(percent[k]) > 0)):
                return k, -1
        elif side[k] < 0 or kind[k] != _RATIO:
            side[k] = -1
        elif added == added:
            along, across = 1 + added * np.cos(turn), added * np.sin(turn)
            ratio[k], angle[k] = np.hypot(along, across), np.arctan(across / along)
        if on[k] and abs(steps) > 0 and ratio[k] == 1 and angle[k] == 0:
            idle = k
    return -1, idle


@kernel
def apply_tap(side: Ints, ratio: Floats, angle: Floats, at_star: Bools, taps: Floats) -> None:
    """To the `taps` of `add_windings`. With `at_star` given, those are of three-winding trafos."""
    for k in range(len(side)):
        if side[k] >= 0:
            inside = len(at_star) > 0 and at_star[k]
            pair = side[k] * len(at_star) + k
            taps[int((side[k] > 0) != inside), pair] *= 1 / ratio[k] if inside else ratio[k]
            taps[2, pair] += -angle[k] if side[k] else angle[k]
