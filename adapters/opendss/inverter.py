"""What a PV system gives for a series of irradiances and temperatures."""

from typing import NamedTuple

import numpy as np

from ciflow.adapters.opendss.instance import Instance, Properties
from ciflow.compiled.arrays import Floats


class Inverter(NamedTuple):
    """In kW, kvar and kVA. It holds `kvar`, or if that is None its `power_factor`.

    `derating` by temperature and `efficiency` by load are curves: a row of x, and one of y.
    """

    panel_kw: float
    temperature: float
    derating: Floats | None
    efficiency: Floats | None
    kva: float
    most_kw: float
    cut_in: float
    cut_out: float
    power_factor: float
    kvar: float | None
    kvar_limits: tuple[float, float]
    follows: bool
    priority: str

    def output(
        self, count: int, sun: Floats | None, heat: Floats | None, was_on: bool
    ) -> tuple[Floats, bool]:
        """A row of P and one of Q, and whether it is on at the end."""
        panel = self.panel_kw * (np.ones(count) if sun is None else sun)
        panel *= _along(self.derating, np.full(count, self.temperature) if heat is None else heat)
        # Between cutting out and cutting in, it stays as it was.
        starts, stops = panel >= max(self.cut_in, self.cut_out), panel < self.cut_out
        last = np.maximum.accumulate(np.where(starts | stops, np.arange(count), -1))
        on = np.where(last < 0, was_on, starts[last])
        p = np.minimum(panel * _along(self.efficiency, panel / self.kva), self.most_kw) * on
        slope = np.sign(self.power_factor) * np.sqrt(1 / self.power_factor**2 - 1)
        q = np.clip(
            p * slope if self.kvar is None else np.full(count, self.kvar), *self.kvar_limits
        )
        q *= on | (not self.follows)
        over = np.hypot(p, q) > self.kva
        if self.priority == "watt":
            p = np.minimum(p, self.kva)
            q = np.where(over, np.sign(q) * np.sqrt(self.kva**2 - p**2), q)
        else:
            q = np.clip(q, -self.kva, self.kva)
            p = np.where(over, np.sqrt(self.kva**2 - q**2), p)
        return np.array((p, q)), bool(on[-1])


def _along(curve: Floats | None, x: Floats) -> Floats:
    """The first and the last segment go on past their ends."""
    if curve is None or curve.shape[1] < 2:
        return np.full(len(x), 1.0 if curve is None else curve[1, 0])
    at = np.clip(np.searchsorted(curve[0], x) - 1, 0, curve.shape[1] - 2)
    y: Floats = curve[1, at] + (x - curve[0, at]) * (np.diff(curve[1]) / np.diff(curve[0]))[at]
    return y


def read_inverter(instance: Instance, own: Properties) -> Inverter:
    for name in ("%pminnovars", "%pminkvarmax"):
        if own.number(name) > 0:
            raise NotImplementedError(f"has a shape and a {name}, which ciflow cannot follow")
    if own.flag("pfpriority"):
        raise NotImplementedError("has a shape and pfpriority, which ciflow cannot follow")
    kva, peak = own.number("kva"), own.number("pmpp")
    derating, efficiency = _curves(instance, own)
    return Inverter(
        panel_kw=peak * own.number("irradiance"),
        temperature=own.number("temperature"),
        derating=derating,
        efficiency=efficiency,
        kva=kva,
        most_kw=peak * own.number("%pmpp") / 100,
        cut_in=kva * own.number("%cutin") / 100,
        cut_out=kva * own.number("%cutout") / 100,
        power_factor=own.number("pf") or 1.0,
        kvar=_held_kvar(instance, own),
        kvar_limits=(-own.number("kvarmaxabs"), own.number("kvarmax")),
        follows=own.flag("varfollowinverter"),
        priority="watt" if own.flag("wattpriority") else "var",
    )


def _held_kvar(instance: Instance, own: Properties) -> float | None:
    """Whichever of pf and kvar was set last counts. No property says which; the dark does."""
    sun, cut_in = own.word("irradiance"), own.word("%cutin")
    follows = own.word("varfollowinverter")
    instance.Text.Command = f'edit "{own.name}" irradiance=0 varfollowinverter=no'
    kvar = own.number("kvar")
    was_on = f"%cutin=0 irradiance={sun}"
    instance.Text.Command = f'edit "{own.name}" {was_on} varfollowinverter={follows}'
    instance.Text.Command = f'edit "{own.name}" %cutin={cut_in}'
    return kvar or None


def _curves(instance: Instance, own: Properties) -> list[Floats | None]:
    names = [own.word("p-tcurve"), own.word("effcurve")]
    curves = [Properties(instance, f"xycurve.{name}") if name else None for name in names]
    return [np.array((c.numbers("xarray"), c.numbers("yarray"))) if c else None for c in curves]
