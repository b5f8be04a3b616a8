"""A two-winding transformer in the zero sequence: a T, with its arms as its windings connect."""

import re

import numpy as np

from ciflow.adapters.pandapower.reading.element import needed_in_three_phases
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats
from ciflow.errors import CaseError, warn
from ciflow.grid.checks import refuse

_GROUP = re.compile(r"(yn|y|d)(yn|y|d|zn|z)(1[01]|\d|)")
# An arm leads to its bus, to the ground by way of a delta, or nowhere.
_TO_BUS, _SHORTED, _OPEN, _ZIGZAG = range(4)
_ARMS = {"yn": _TO_BUS, "d": _SHORTED, "y": _OPEN, "z": _OPEN, "zn": _ZIGZAG}
_ZIGZAG_FACTOR = 1.1547  # 2 / √3, as pandapower rounds it.
_NEEDED = "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"


def zero_sequence_ports(
    table: Table, used: Bools, scale: Floats, turn: Complexes, base_ohm: Floats
) -> Complexes:
    """`scale` leads from per unit of the nameplate to that of the low-voltage bus.

    `turn` is the complex ratio, and `base_ohm` has a row for each side.
    """
    hv, lv, clock = _windings(table, used)
    is_earthed = used & ((hv == _TO_BUS) | (lv == _TO_BUS) | (lv == _ZIGZAG))
    z_hv, z_lv, z_core = (z * scale for z in _arms(table, is_earthed))
    ratio = np.abs(turn)
    neutral = 3 * (table.optional("rn_ohm", 0.0) + 1j * table.optional("xn_ohm", 0.0))
    z_hv = z_hv + np.where(hv == _TO_BUS, neutral / (base_ohm[0] * ratio**2), 0)
    outer = np.where(hv == _TO_BUS, 0, neutral / base_ohm[1])
    whole = z_hv * z_lv + (z_hv + z_lv) * z_core
    # Seen from one bus, with the other arm closed, and with it open.
    from_hv = np.where(lv >= _OPEN, 1 / (z_hv + z_core), (z_lv + z_core) / whole)
    from_lv = np.where(hv == _OPEN, 1 / (z_lv + z_core), (z_hv + z_core) / whole)
    zigzag = _ZIGZAG_FACTOR * (z_lv * z_core / (z_lv + z_core) + z_hv) / whole
    from_lv = 1 / (1 / np.where(lv == _ZIGZAG, zigzag, from_lv) + outer)
    # Turning by 120° renames the phases, which the zero sequence does not notice.
    turn = np.where(np.isnan(clock), turn, ratio * np.where(clock % 4 == 2, -1, 1))
    through = np.where((hv == _TO_BUS) & (lv == _TO_BUS), -z_core / whole, 0)
    ports = (
        np.where(hv == _TO_BUS, from_hv / ratio**2, 0),
        through / turn.conj(),
        through / turn,
        np.where((lv == _TO_BUS) | (lv == _ZIGZAG), from_lv, 0),
    )
    return np.column_stack(ports)


def _windings(table: Table, used: Bools) -> Floats:
    """The two arms, and the clock number or NaN."""
    names, shift = table.raw("vector_group"), table.optional("shift_degree", 0.0)
    found = np.full((3, table.size), float(_OPEN))
    for row in np.flatnonzero(used).tolist():
        name = None if names is None else names[row]
        if not (match := _GROUP.fullmatch(str(name).strip().lower())):
            raise CaseError(
                f"{table.describe(row)}: its vector_group is {name!r}; a three-phase flow needs Y, "
                "YN or D, then y, yn, d, z or zn, and may have a clock number, as Dyn5"
            )
        found[:, row] = _ARMS[match[1]], _ARMS[match[2]], float(match[3] or "nan")
        if abs((shift[row] - 30 * found[2, row] + 180) % 360 - 180) > 1e-6:
            warn(
                f"{table.describe(row)} is {name}, but its shift_degree is {shift[row]:g}; "
                "the shift_degree counts"
            )
            found[2, row] = np.nan
    return found


def _arms(table: Table, used: Bools) -> tuple[Array, Array, Array]:
    """In per unit of the nameplate. As in pandapower, a vk0 of 0 means the positive sequence's."""
    vk, vkr, core, rx, hv_share = needed_in_three_phases(table, used, _NEEDED)
    vk = np.where(np.abs(vk) > 1e-8, vk, table.optional("vk_percent"))
    vkr = np.where(np.abs(vkr) > 1e-8, vkr, table.optional("vkr_percent"))
    cause = "its vkr0_percent is above its vk0_percent"
    refuse(used & (np.abs(vkr) > np.abs(vk)), table.describe, cause)
    leakage = (vkr + 1j * np.sign(vk) * np.sqrt(vk**2 - vkr**2)) / 100
    return (
        hv_share * leakage,
        (1 - hv_share) * leakage,
        vk * core / 1e4 * (rx + 1j) / np.hypot(rx, 1),
    )
