"""The solution that the lanes start from, and the settings of the rows that they solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ciflow.border.binding import settings_of
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Bools, Complexes, Sides, sum_at
from ciflow.controls.remote_voltage import Regulation, RemoteLoop, regulation_of
from ciflow.solving.attempt import StartAttempt


class Reference(NamedTuple):
    voltage: Complexes
    at_limit: Sides  # Of each bus, if the lanes are to begin at these limits; else 0.
    regulation: Regulation
    settings: list[Setting]
    places: list[int]  # Of the groups' own, among those.

    @classmethod
    def of(cls, attempt: StartAttempt, keeps_limits: bool) -> "Reference":
        pairs = zip(attempt.loops, attempt.setting_order, strict=True)
        remote = [(loop, own) for loop, own in pairs if isinstance(loop, RemoteLoop)]
        shown = [
            place
            for loop, own in zip(attempt.loops, attempt.setting_order, strict=True)
            for place in (own if loop.is_idle or isinstance(loop, RemoteLoop) else ())
        ]
        number = {place: k for k, place in enumerate(sorted(shown))}
        return cls(
            voltage=attempt.state.voltage,
            at_limit=attempt.state.at_limit * np.int8(keeps_limits),
            regulation=regulation_of([loop for loop, _ in remote]),
            settings=settings_of(attempt.loops, attempt.setting_order),
            places=[number[place] for _, own in remote for place in own],
        )


class LaneSettings(NamedTuple):
    """A row's, worked out if they are asked for. The arrays are that row's."""

    reference: Reference
    base_mva: float
    voltage: Complexes
    power: Complexes
    at_limit: Sides
    gens_out: tuple[int, ...]

    def each(self) -> Iterator[Setting]:
        given, settings = self.reference.regulation, list(self.reference.settings)
        count, gens = len(given.vm_pu), given.gens
        owner = np.arange(count).repeat(np.diff(given.ptr))
        live: Bools = ~np.isnan(self.voltage[given.unit_bus].real) & ~np.isin(gens, self.gens_out)
        moves = live & (given.limits[:, 1] > given.limits[:, 0]) & (self.at_limit[gens] == 0)
        total = sum_at(owner, self.power[gens].imag, count) * self.base_mva
        is_live, is_free = (sum_at(owner, 1.0 * each, count) > 0 for each in (live, moves))
        for k, place in enumerate(self.reference.places):
            value = abs(self.voltage[given.bus[k]])
            own = settings[place]._replace(setting=total[k], value=value, at_limit=not is_free[k])
            settings[place] = own if is_live[k] else Setting.idle(own.control)
        return iter(settings)
