"""VSC DC lines and shunt FACTS devices, as units that hold a voltage or give a set power.

A VSC line's DC side does not depend on the AC voltages, so its two powers are known beforehand.
"""

from collections.abc import Iterator
from math import copysign, sqrt
from typing import NamedTuple

import numpy as np

from ciflow.adapters.psse.buses import BusTable
from ciflow.adapters.psse.records import GridFile, Records
from ciflow.compiled.arrays import Bools
from ciflow.errors import warn

_HOLDS_KV, _HOLDS_MW = 1, 2
_HOLDS_AC_VOLTAGE = 1
_DEFAULTS = {
    "aloss": 0.0,
    "bloss": 0.0,
    "minloss": 0.0,
    "acset": 1.0,
    "maxq": 9999.0,
    "minq": -9999.0,
    "rmpct": 100.0,
    "vsreg": 0.0,
    "mode": 1.0,
}
_MOST_ROUNDS = 200

Side = dict[str, float]


class Unit(NamedTuple):
    """In the terms of a generator's record."""

    ibus: int
    machid: str
    pg: float
    qt: float
    qb: float
    vs: float
    ireg: int
    rmpct: float


def converter_units(file: GridFile, buses: BusTable) -> Records:
    found = [*_of_vsc_lines(file["vscdc"], buses), *_of_shunt_devices(file["facts"], buses)]
    return Records(
        fields=[*Unit._fields, "pt", "pb"],
        rows=[[*unit, 0.0, 0.0] for unit, _ in found],
        place=lambda row, _: found[row][1],
    )


def _of_vsc_lines(records: Records, buses: BusTable) -> Iterator[tuple[Unit, str]]:
    kinds = np.array([records.codes(f"type{n}", 0, range(3)) for n in "12"])
    is_on = (records.codes("mdc", 1) != 0) & (kinds != 0).all(axis=0)
    if not is_on.any():
        return
    ends = [
        {name: records.numbers(name + n, default) for name, default in _DEFAULTS.items()}
        | {"dcset": records.numbers(f"dcset{n}", 0.0)}
        | {"ibus": 1.0 * buses.ids[buses.find(records, f"ibus{n}")]}
        for n in "12"
    ]
    ohm, names = records.numbers("rdc", 0.0), records.texts("name")
    for row in np.flatnonzero(is_on).tolist():
        sides = [{name: float(values[row]) for name, values in end.items()} for end in ends]
        ordered, holding = sides if kinds[0, row] == _HOLDS_MW else sides[::-1]
        try:
            if kinds[0, row] == kinds[1, row]:
                raise ValueError
            far_mw = _far_power(ordered, holding, float(ohm[row]))
            pairs = (ordered, ordered["dcset"]), (holding, far_mw)
            units = [_vsc_unit(side, p_mw, names[row]) for side, p_mw in pairs]
        except (ValueError, ZeroDivisionError, OverflowError):
            warn(
                f"VSC DC line {names[row]!r} is left out: it needs one end that holds a DC "
                "voltage, one with a power that the line can carry, and power factors within ±1"
            )
        else:
            yield from ((unit, records.place(row, 0)) for unit in units)


def _loss_mw(side: Side, ka: float) -> float:
    return max(side["aloss"] + side["bloss"] * 1e3 * abs(ka), side["minloss"]) / 1e3


def _far_power(ordered: Side, holding: Side, ohm: float) -> float:
    """What the end that holds the DC voltage gives to its AC bus."""
    kv, ka = holding["dcset"], 0.0
    if kv <= 0:
        raise ValueError
    for _ in range(_MOST_ROUNDS):
        sent = -ordered["dcset"] - _loss_mw(ordered, ka)
        before, ka = ka, 2 * sent / (kv + sqrt(kv * kv + 4 * ohm * sent))
        if abs(ka - before) < 1e-14:
            return kv * ka - _loss_mw(holding, ka)
    raise ValueError


def _vsc_unit(side: Side, p_mw: float, name: str) -> Unit:
    low, high, vm_pu = side["minq"], side["maxq"], side["acset"]
    if side["mode"] != _HOLDS_AC_VOLTAGE:
        factor, vm_pu = side["acset"], 1.0
        wanted = p_mw * copysign(sqrt(1 - factor**2), factor) / abs(factor)
        low = high = min(max(wanted, low), high)
    return Unit(
        ibus=int(side["ibus"]),
        machid=f"VSC {name}",
        pg=p_mw,
        qt=high,
        qb=low,
        vs=vm_pu,
        ireg=int(side["vsreg"]),
        rmpct=side["rmpct"],
    )


def is_shunt_device(records: Records) -> Bools:
    return np.asarray(records.codes("jbus", 0) == 0)


def _of_shunt_devices(records: Records, buses: BusTable) -> Iterator[tuple[Unit, str]]:
    """SHMX limits the current. The Q that this gives is taken at the file's own voltage."""
    is_on = (records.codes("mode", 1) != 0) & is_shunt_device(records)
    if not is_on.any():
        return
    at, names, held = buses.find(records, "ibus"), records.texts("name"), records.codes("fcreg", 0)
    most = records.numbers("shmx", 9999.0) * np.where(buses.vm[at] > 0, buses.vm[at], 1.0)
    vm_pu, percent = records.numbers("vset", 1.0), records.numbers("rmpct", 100.0)
    for row in np.flatnonzero(is_on).tolist():
        unit = Unit(
            ibus=int(buses.ids[at[row]]),
            machid=f"FACTS {names[row]}",
            pg=0.0,
            qt=float(most[row]),
            qb=-float(most[row]),
            vs=float(vm_pu[row]),
            ireg=int(held[row]),
            rmpct=float(percent[row]),
        )
        yield unit, records.place(row, 0)
