"""The solution that the lanes start from, and the settings of the rows that they solve."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.border.binding import settings_of
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Bools, Complexes, Sides, sum_at
from ciflow.controls.inverter_loop import Curves, InverterLoop
from ciflow.controls.q_limits import QLimits, limits_among, under_q_limits
from ciflow.controls.remote_voltage import Regulation, RemoteLoop, RemoteVoltage, regulation_of
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.inverters.at_buses import BusInverters, no_inverters
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace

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

    @property
    def inverters(self) -> BusInverters:
        return self.curves.units if self.curves else _NO_INVERTERS


class References:
    """`options` are those that a reference is solved with.

    With release, the limits that a row ends at do not depend on those that it begins at, so it
    begins at its reference's. Not so under MATPOWER's rules, where the slack can change on the way.
    """

    def __init__(self, grid: Network, options: Options) -> None:
        others = [control for control in options.controls if not isinstance(control, QLimits)]
        limits = limits_among(options.controls)
        releases = limits is not None and limits.release and not limits.worst_first
        has_plants = any(isinstance(c, RemoteVoltage) for c in (*others, *grid.devices))
        self._keeps_limits = releases and not grid.matpower_rules
        self._q_limited = limits is not None
        is_limited = self._keeps_limits or has_plants
        self.options = options if is_limited else replace(options, controls=others)

    def search(self, grid: Network, algorithm: str, workspace: Workspace) -> StartSearch:
        return StartSearch(under_q_limits(grid) if self._q_limited else grid, algorithm, workspace)

    def of(self, attempt: StartAttempt) -> Reference:
        pairs = list(zip(attempt.loops, attempt.setting_order, strict=True))

        def places(kind: type) -> list[int]:
            return [place for loop, own in pairs if isinstance(loop, kind) for place in own]

        idle = [place for loop, own in pairs if loop.is_idle for place in own]
        shown = sorted(idle + places(RemoteLoop) + places(InverterLoop))
        number = {place: k for k, place in enumerate(shown)}
        curves = next((x.curves for x in attempt.loops if isinstance(x, InverterLoop)), None)
        if curves:  # The rows' inverters have their Q limits, even if this attempt's had none.
            curves = Curves.of(curves.controls, attempt.state.network, self._q_limited)
        return Reference(
            voltage=attempt.state.voltage,
            at_limit=attempt.state.at_limit * np.int8(self._keeps_limits),
            regulation=regulation_of([x for x in attempt.loops if isinstance(x, RemoteLoop)]),
            curves=curves,
            settings=settings_of(attempt.loops, attempt.setting_order),
            of_plants=[number[place] for place in places(RemoteLoop)],
            of_curves=[number[place] for place in places(InverterLoop)],
        )

    def rough(
        self, grid: Network, workspace: Workspace, start: Complexes | None
    ) -> Reference | None:
        """For rows that are far from the study's own grid."""
        search = StartSearch(grid, "ci_nr", workspace)
        options = replace(self.options, tolerance=1e-3)
        with suppress(CaseError):
            attempt = search.attempt(options, search.start("estimate" if start is None else start))
            if attempt.run().is_operating_point():
                return self.of(attempt)
        return None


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
