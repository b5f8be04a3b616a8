"""Batteries: when they charge and discharge, and what that does to their charge."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ciflow.adapters.opendss.history import History
from ciflow.adapters.opendss.instance import Instance, Properties
from ciflow.adapters.opendss.inverters import Converter, read_converter
from ciflow.compiled.arrays import Floats
from ciflow.compiled.ref import ref
from ciflow.inverters.laws import IDLE, RUNNING, laws_of
from ciflow.inverters.response import respond

CHARGING, IDLING, DISCHARGING = -1, 0, 1
STATE_NAMES = {CHARGING: "charging", IDLING: "idling", DISCHARGING: "discharging"}
# A battery's columns in a row of values. It is dispatched by the signal, at the hour of the day.
KW, KVAR, STATE, SIGNAL, HOUR, STORED_PERCENT, WIDTH = range(7)
_ROUNDS_FOR_DC, _ROUNDING = 30, 1e-12


class Charge(NamedTuple):
    kwh: float
    direction: int
    is_on: bool = True


class Battery(NamedTuple):
    """`mode` is OpenDSS's dispmode. A trigger of 0 is none."""

    converter: Converter
    first: Charge
    mode: str
    full_kwh: float
    reserve_kwh: float
    charge_kw: float
    discharge_kw: float
    idle_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    charge_trigger: float
    discharge_trigger: float
    charge_hour: float

    @property
    def rests(self) -> bool:
        """Whether it idles at any signal."""
        is_woken = self.mode == "follow" or self.charge_trigger or self.discharge_trigger
        return self.first.direction == IDLING and (self.mode == "external" or not is_woken)

    def dispatched(self, charge: Charge, signal: float, is_time: bool) -> Charge:
        """`is_time` says that the step is within its own length of the hour to charge at."""
        rounding = _ROUNDING * self.full_kwh
        can_give = charge.kwh > self.reserve_kwh + rounding
        can_take = charge.kwh < self.full_kwh - rounding
        low, high, direction = self.charge_trigger, self.discharge_trigger, charge.direction
        if self.mode == "follow":
            direction = int(np.sign(signal))
        elif self.mode != "external" and (low or high):
            stops_charging = direction == CHARGING and low and (low < signal or not can_take)
            stops_giving = direction == DISCHARGING and high and (high > signal or not can_give)
            if direction == IDLING or stops_charging or stops_giving:
                gives, takes = high and high < signal and can_give, low and low > signal
                direction = DISCHARGING if gives else CHARGING if takes else IDLING
                direction = CHARGING if is_time else direction
        is_able = can_give if direction == DISCHARGING else can_take
        return charge._replace(direction=direction if is_able else IDLING)

    def set_point(self, charge: Charge, signal: float) -> tuple[Charge, float]:
        """The kW that it is to give. Too few, and its inverter cuts out."""
        converter, idle = self.converter, -self.idle_kw / self._efficiency(self.idle_kw)
        kw = self.discharge_kw if charge.direction == DISCHARGING else -self.charge_kw
        kw = converter.rated_kw * signal if self.mode == "follow" else kw
        kw = idle if charge.direction == IDLING else kw
        least = converter.cut_out_kw if charge.is_on else converter.cut_in_kw
        least *= self._efficiency(least) ** (1 if charge.direction == DISCHARGING else -1)
        if abs(kw) < least:
            return Charge(kwh=charge.kwh, direction=IDLING, is_on=False), idle
        return charge._replace(is_on=True), kw

    def stated(self, charge: Charge, kw: float) -> tuple[complex, int]:
        """The kW + j kvar before any limit, and the inverter's state."""
        has_vars = charge.is_on or not self.converter.law.cuts_out_vars
        power = self.converter.stated(kw) if has_vars else complex(kw)
        return power, IDLE if charge.direction == IDLING else RUNNING

    def in_snapshot(self) -> tuple[complex, int]:
        signal = self.discharge_kw if self.first.direction == DISCHARGING else -self.charge_kw
        return self.stated(*self.set_point(self.first, signal / self.converter.rated_kw))

    def after(self, charge: Charge, kw: float, hours: float) -> Charge:
        """When it has given `kw` at its terminal for so long. Idling is paid by the grid."""
        if charge.direction == IDLING:
            return charge
        dc_kw = abs(kw)
        for _ in range(_ROUNDS_FOR_DC if self.converter.efficiency else 0):
            dc_kw = abs(kw) / self._efficiency(dc_kw) ** charge.direction
        gain = -charge.direction * dc_kw - self.idle_kw
        gain *= self.charge_efficiency if gain >= 0 else 1 / self.discharge_efficiency
        kwh = charge.kwh + gain * hours
        if kwh > self.full_kwh if gain >= 0 else kwh < self.reserve_kwh:
            end = self.full_kwh if gain >= 0 else self.reserve_kwh
            return charge._replace(kwh=end, direction=IDLING)
        return charge._replace(kwh=kwh)

    def _efficiency(self, dc_kw: float) -> float:
        return float(self.converter.efficiency_at(dc_kw))


def read_battery(instance: Instance, history: History, own: Properties) -> Battery:
    converter, full = read_converter(instance, history, own), own.number("kwhrated")
    directions = {name: direction for direction, name in STATE_NAMES.items()}
    if not (full > 0 and own.number("%effdischarge") > 0):
        raise ValueError("has a kwhrated or an efficiency that is not above 0")
    return Battery(
        converter=converter,
        first=Charge(kwh=own.number("kwhstored"), direction=directions[own.word("state")]),
        mode=own.word("dispmode"),
        full_kwh=full,
        reserve_kwh=full * own.number("%reserve") / 100,
        charge_kw=converter.rated_kw * own.number("%charge") / 100,
        discharge_kw=converter.rated_kw * own.number("%discharge") / 100,
        idle_kw=converter.rated_kw * own.number("%idlingkw") / 100,
        charge_efficiency=own.number("%effcharge") / 100,
        discharge_efficiency=own.number("%effdischarge") / 100,
        charge_trigger=own.number("chargetrigger"),
        discharge_trigger=own.number("dischargetrigger"),
        charge_hour=own.number("timechargetrig"),
    )


class BatteryColumns(NamedTuple):
    """A battery in a series. Unless it `is_controlled`, its limits are applied here."""

    battery: Battery
    element: int
    column: int
    is_controlled: bool


class Batteries:
    """The dispatcher of a series. `charges` are those after the steps that it has followed."""

    def __init__(self, units: Sequence[BatteryColumns], step_hours: float) -> None:
        self._units, self._hours = units, step_hours
        self._laws = ref(laws_of([unit.battery.converter.law for unit in units]))
        self.elements = np.array([unit.element for unit in units], np.int64)
        self.charges = [unit.battery.first for unit in units]

    def plan(self, values: Floats) -> None:
        for k, own in enumerate(self._columns(values)):
            charge = self.charges[k]
            for cells in own:
                charge, cells[: STATE + 1] = self._step(k, charge, cells)
                charge = self._units[k].battery.after(charge, float(cells[KW]), self._hours)

    def follow(self, values: Floats, mw: Floats) -> int:
        columns = list(self._columns(values))
        for row in range(len(values)):
            steps = [self._step(k, self.charges[k], own[row]) for k, own in enumerate(columns)]
            if any(step[1][KW] != own[row, KW] for step, own in zip(steps, columns, strict=True)):
                return row
            for k, (charge, planned) in enumerate(steps):
                battery, kw = self._units[k].battery, 1000 * float(mw[row, k])
                # Rounding must not decide whether a battery is just full or just empty.
                kw = kw if abs(kw - planned[KW]) > 1e-9 * abs(kw) else planned[KW]
                self.charges[k] = charge = battery.after(charge, kw, self._hours)
                columns[k][row, STORED_PERCENT] = 100 * charge.kwh / battery.full_kwh
        return len(values)

    def stored_percent(self, values: Floats) -> Floats:
        return values[:, [unit.column + STORED_PERCENT for unit in self._units]]

    def edits(self) -> Iterator[tuple[int, str]]:
        """For each element, the properties that leave OpenDSS's own as full and as busy."""
        for unit, charge in zip(self._units, self.charges, strict=True):
            battery, kwh = unit.battery, charge.kwh
            # Rounding must not leave an empty one a crumb to give, or a full one room for it.
            kwh *= 1 + _ROUNDING / 2 * ((kwh == battery.full_kwh) - (kwh == battery.reserve_kwh))
            yield unit.element, f"kwhstored={kwh!r} state={STATE_NAMES[charge.direction]}"

    def _columns(self, values: Floats) -> Iterator[Floats]:
        return (values[:, unit.column : unit.column + WIDTH] for unit in self._units)

    def _step(self, k: int, charge: Charge, cells: Floats) -> tuple[Charge, tuple[float, ...]]:
        """The charge as the step begins, and the cells KW, KVAR and STATE."""
        battery, signal = self._units[k].battery, float(cells[SIGNAL])
        is_time = battery.charge_hour > 0 and abs(cells[HOUR] - battery.charge_hour) < self._hours
        charge, kw = battery.set_point(battery.dispatched(charge, signal, is_time), signal)
        power, state = battery.stated(charge, kw)
        if not self._units[k].is_controlled:
            power = respond(self._laws, k, power, 1.0, state, 0j, 1.0)[0]
        return charge, (power.real, power.imag, state)
