"""What the inverters of PV systems and storage share: their limits, and their curves."""

from math import copysign, sqrt
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.opendss.history import History
from ciflow.adapters.opendss.instance import Instance, Properties
from ciflow.compiled.arrays import Floats
from ciflow.inverters.laws import (
    POWER_FACTOR_FIRST,
    STATED_POWER_FACTOR,
    STATED_Q,
    VAR_FIRST,
    WATT_FIRST,
    Law,
    Points,
)

# OpenDSS carries a curve's first and last segment on; here that is as far as this x.
_FAR = 1e3


class Converter(NamedTuple):
    """In kW, kvar and kVA. It holds `kvar`, or else `kvar_per_kw` times its P."""

    law: Law
    rated_kw: float
    kvar: float
    kvar_per_kw: float
    efficiency: Points | None
    cut_in_kw: float
    cut_out_kw: float

    def stated(self, kw: Floats | float) -> Any:
        return kw + 1j * (self.kvar + self.kvar_per_kw * kw)

    def efficiency_at(self, dc_kw: Floats | float) -> Floats | float:
        return along(self.efficiency, dc_kw / self.law.rating)


def along(curve: Points | None, x: Floats | float) -> Floats | float:
    return 1.0 if curve is None else np.interp(x, curve.x, curve.y)


def read_curve(instance: Instance, name: str) -> Points | None:
    if not name:
        return None
    own = Properties(instance, f"xycurve.{name}")
    x, y = own.numbers("xarray"), own.numbers("yarray")
    if not x or len(x) != len(y) or not (np.diff(x) >= 0).all():
        raise ValueError(f"has the curve {name}, whose points are missing or not in order of x")
    if len(x) > 1 and x[0] < x[1] and y[0] != y[1]:
        x, y = [x[0] - _FAR, *x], [y[0] - _FAR * (y[1] - y[0]) / (x[1] - x[0]), *y]
    if len(x) > 1 and x[-2] < x[-1] and y[-2] != y[-1]:
        x, y = [*x, x[-1] + _FAR], [*y, y[-1] + _FAR * (y[-1] - y[-2]) / (x[-1] - x[-2])]
    return Points(x=tuple(x), y=tuple(y))


def kvar_per_kw(power_factor: float) -> float:
    return copysign(sqrt(max(1 / power_factor**2 - 1, 0.0)), power_factor) if power_factor else 0.0


def read_converter(instance: Instance, history: History, own: Properties) -> Converter:
    is_pv, kva = own.name.startswith("pvsystem"), own.number("kva")
    rated = own.number("pmpp" if is_pv else "kwrated")
    if not (kva > 0 and rated > 0):
        raise ValueError("has a rating that is not above 0")
    kvar, share = history.reactive.get(own.name), rated / kva / 100
    priority = WATT_FIRST if own.flag("wattpriority") else VAR_FIRST
    law = Law(
        rating=kva,
        priority=POWER_FACTOR_FIRST if own.flag("pfpriority") else priority,
        q_mode=STATED_POWER_FACTOR if kvar is None else STATED_Q,
        q_low=-own.number("kvarmaxabs") / kva,
        q_high=own.number("kvarmax") / kva,
        no_vars_below=own.number("%pminnovars") * share,
        all_vars_above=own.number("%pminkvarmax") * share,
        cuts_out_vars=own.flag("varfollowinverter"),
        p_most=own.number("%pmpp" if is_pv else "%kwrated") * share,
    )
    return Converter(
        law=law,
        rated_kw=rated,
        kvar=kvar or 0.0,
        kvar_per_kw=kvar_per_kw(own.number("pf")) if kvar is None else 0.0,
        efficiency=read_curve(instance, own.word("effcurve")),
        cut_in_kw=kva * own.number("%cutin") / 100,
        cut_out_kw=kva * own.number("%cutout") / 100,
    )
