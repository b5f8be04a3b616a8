"""The solution that the lanes start from, and the settings of the rows that they solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ciflow.border.binding import settings_of
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Bools, Complexes, Sides, sum_at
from ciflow.controls.inverter_loop import Curves, InverterLoop
from ciflow.controls.remote_voltage import Regulation, RemoteLoop, regulation_of
from ciflow.inverters.at_buses import BusInverters, no_inverters
from ciflow.solving.attempt import StartAttempt

_NO_INVERTERS = no_inverters()


class Reference(NamedTuple):
    voltage: Complexes
    at_limit: Sides  # Of each bus, if the lanes are to begin at these limits; else 0.
    regulation: Regulation
    curves: Curves | None
    settings: list[Setting]
    # The places among those of the plants' own, and of the curves'.
    of_plants: list[int]
    of_curves: list[int]

    @classmethod
    def of(cls, attempt: StartAttempt, keeps_limits: bool) -> "Reference":
        pairs = list(zip(attempt.loops, attempt.setting_order, strict=True))

        def places(kind: type) -> list[int]:
            return [place for loop, own in pairs if isinstance(loop, kind) for place in own]

        idle = [place for loop, own in pairs if loop.is_idle for place in own]
        shown = sorted(idle + places(RemoteLoop) + places(InverterLoop))
        number = {place: k for k, place in enumerate(shown)}
        return cls(
            voltage=attempt.state.voltage,
            at_limit=attempt.state.at_limit * np.int8(keeps_limits),
            regulation=regulation_of([x for x in attempt.loops if isinstance(x, RemoteLoop)]),
            curves=next((x.curves for x in attempt.loops if isinstance(x, InverterLoop)), None),
            settings=settings_of(attempt.loops, attempt.setting_order),
            of_plants=[number[place] for place in places(RemoteLoop)],
            of_curves=[number[place] for place in places(InverterLoop)],
        )

    @property
    def inverters(self) -> BusInverters:
        return self.curves.units if self.curves else _NO_INVERTERS


class LaneSettings(NamedTuple):
    """A row's, worked out if they are asked for. The arrays are that row's."""

    reference: Reference
    base_mva: float
    voltage: Complexes
    power: Complexes
    at_limit: Sides
    gens_out: tuple[int, ...]
    stated: Complexes  # Of the inverters.

    def each(self) -> Iterator[Setting]:
        given, settings = self.reference.regulation, list(self.reference.settings)
        count, gens = len(given.vm_pu), given.gens
        owner = np.arange(count).repeat(np.diff(given.ptr))
        live: Bools = ~np.isnan(self.voltage[given.unit_bus].real) & ~np.isin(gens, self.gens_out)
        moves = live & (given.limits[:, 1] > given.limits[:, 0]) & (self.at_limit[gens] == 0)
        total = sum_at(owner, self.power[gens].imag, count) * self.base_mva
        is_live, is_free = (sum_at(owner, 1.0 * each, count) > 0 for each in (live, moves))
        for k, place in enumerate(self.reference.of_plants):
            value = abs(self.voltage[given.bus[k]])
            own = settings[place]._replace(setting=total[k], value=value, at_limit=not is_free[k])
            settings[place] = own if is_live[k] else Setting.idle(own.control)
        if curves := self.reference.curves:
            found = curves.settings(self.stated, self.voltage)
            for place, setting in zip(self.reference.of_curves, found, strict=True):
                settings[place] = setting
        return iter(settings)
