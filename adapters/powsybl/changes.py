"""What profiles and changes can set, as cells of a snapshot."""

from collections.abc import Iterator

import numpy as np

from ciflow.adapters.powsybl.hvdc import stations_of
from ciflow.adapters.powsybl.lines import halves_of
from ciflow.adapters.powsybl.tables import SIDES, Snapshot, Table
from ciflow.compiled.arrays import Array, Ints
from ciflow.errors import CaseError
from ciflow.grid.origin import Cells

STATUS = "in_service"
ELEMENTS = *SIDES, "tie_line", "hvdc_line", "switch"
# By pypowsybl's names, and in its units. Each kind of element also has `in_service`.
_SET_POINTS = dict.fromkeys(ELEMENTS, ()) | {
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


def changeable(snapshot: Snapshot, kind: str, column: str) -> Table:
    if kind not in _SET_POINTS:
        raise CaseError(f"a network has no table {kind}, but {', '.join(_SET_POINTS)}")
    known = [*_SET_POINTS[kind], *([STATUS] if kind in ELEMENTS else [])]
    if column not in known:
        known += {"load": ["p0", "q0"], "gen": ["p_mw", "vm_pu"]}.get(kind, [])
        raise CaseError(f"{kind}.{column} cannot change; these can: {', '.join(known)}")
    return snapshot[kind]


def present_values(snapshot: Snapshot, kind: str, column: str) -> Array:
    table = changeable(snapshot, kind, column)
    if kind == "switch" and column != "open":
        return ~table["open"]
    if column != STATUS:
        return table[column]
    found = np.zeros(len(table), bool)
    for own, side, rows, owner in _terminals(snapshot, kind, np.arange(len(table))):
        found[owner] |= snapshot[own][f"connected{side}"][rows]
    return found


def own_cells(snapshot: Snapshot, cells: Cells) -> Iterator[Cells]:
    """Checked, and in the snapshot's own columns."""
    table, values = snapshot[cells.table], cells.values
    is_number = np.isfinite(values) if values.dtype != object else cells.rows < 0
    table.take(cells.rows).refuse(~is_number, f"its {cells.column} is NaN, or no number")
    if cells.table == "switch":
        yield cells._replace(column="open", values=(values != 0) == (cells.column == "open"))
    elif cells.column == STATUS:
        yield from _attached(snapshot, cells)
    else:
        if table[cells.column].dtype.kind != "f":
            table.take(cells.rows).refuse(values % 1 != 0, f"its {cells.column} is not whole")
        yield cells


def _attached(snapshot: Snapshot, cells: Cells) -> Iterator[Cells]:
    for kind, side, rows, owner in _terminals(snapshot, cells.table, cells.rows):
        table, is_on = snapshot[kind].take(rows), cells.values[owner] != 0
        is_behind_switch = table[f"attached{side}"] & ~table[f"connected{side}"]
        cause = "an open switch disconnects it, so close that to put it in service"
        table.refuse(is_on & is_behind_switch & (kind != "busbar_section"), cause)
        yield Cells(table=kind, column=f"attached{side}", rows=rows, values=is_on)


def _terminals(snapshot: Snapshot, kind: str, rows: Ints) -> Iterator[tuple[str, str, Ints, Ints]]:
    """Their table, their side, their rows there, and which of `rows` each belongs to."""
    every = np.arange(len(rows))
    if kind == "tie_line":
        for halves in halves_of(snapshot):
            yield "boundary_line", "", halves[rows], every
    elif kind == "hvdc_line":
        count = len(snapshot["vsc_station"])
        for stations in stations_of(snapshot)[:, rows]:
            is_vsc = stations < count
            yield "vsc_station", "", stations[is_vsc], every[is_vsc]
            yield "lcc_station", "", stations[~is_vsc] - count, every[~is_vsc]
    else:
        yield from ((kind, side, rows, every) for side in SIDES[kind])
