"""The base case, which is the solution that the lanes start from, and their rows' settings."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.border.binding import settings_of
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Bools, Complexes, Floats, Sides, sum_at
from ciflow.controls.distributed_slack import DistributedSlackLoop
from ciflow.controls.inverter_loop import Curves, InverterLoop
from ciflow.controls.q_limits import QLimits, limits_among
from ciflow.controls.remote_voltage import Regulation, RemoteLoop, RemoteVoltage, regulation_of
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.inverters.at_buses import BusInverters, no_inverters
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace

_NO_INVERTERS = no_inverters()


class BaseCase(NamedTuple):
    voltage: Complexes
    at_limit: Sides  # Of each bus, if the lanes are to begin at these limits; else 0.
    end_p: Floats  # Of each unit that a distributed slack has taken to its end; else NaN.
    regulation: Regulation
    curves: Curves | None
    settings: list[Setting]
    # Which of the settings are those of remote regulation, and of inverters' curves.
    remote_indices: list[int]
    curve_indices: list[int]

    @property
    def inverters(self) -> BusInverters:
        return self.curves.units if self.curves else _NO_INVERTERS


class BaseCaseSolver:
    """`options` are those that a base case is solved with.

    With `release_q_limits`, a row's final limits do not depend on its first, so it begins at the
    base case's. Not so under MATPOWER's rules, where the slack can change on the way.
    """

    def __init__(self, grid: Network, options: Options) -> None:
        others = [control for control in options.controls if not isinstance(control, QLimits)]
        limits = limits_among(options.controls)
        releases = limits is not None and limits.release and not limits.worst_first
        has_remote = any(isinstance(c, RemoteVoltage) for c in (*others, *grid.devices))
        self._keeps_limits = releases and not grid.matpower_rules
        self._q_limited = limits is not None
        is_limited = self._keeps_limits or has_remote
        self.options = options if is_limited else replace(options, controls=others)

    def of(self, attempt: StartAttempt) -> BaseCase:
        pairs = list(zip(attempt.loops, attempt.setting_order, strict=True))

        def indices(kind: type) -> list[int]:
            return [index for loop, own in pairs if isinstance(loop, kind) for index in own]

        idle = [index for loop, own in pairs if loop.is_idle for index in own]
        reported = sorted(idle + indices(RemoteLoop) + indices(InverterLoop))
        number = {index: k for k, index in enumerate(reported)}
        curves = next((x.curves for x in attempt.loops if isinstance(x, InverterLoop)), None)
        if curves:  # The rows' inverters have their Q limits, even if this attempt's had none.
            curves = Curves.of(curves.controls, attempt.state.network, self._q_limited)
        end_p = np.full(len(attempt.state.gen_power), np.nan)
        for loop in attempt.loops:
            if isinstance(loop, DistributedSlackLoop):
                end_p[loop.units_at_ends()] = attempt.state.gen_power.real[loop.units_at_ends()]
        return BaseCase(
            voltage=attempt.state.voltage,
            at_limit=attempt.state.at_limit * np.int8(self._keeps_limits),
            end_p=end_p,
            regulation=regulation_of([x for x in attempt.loops if isinstance(x, RemoteLoop)]),
            curves=curves,
            settings=settings_of(attempt.loops, attempt.setting_order),
            remote_indices=[number[index] for index in indices(RemoteLoop)],
            curve_indices=[number[index] for index in indices(InverterLoop)],
        )

    def approximate(
        self, grid: Network, workspace: Workspace, start: Complexes | None
    ) -> BaseCase | None:
        """For rows that are far from the study's own grid."""
        search = StartSearch(grid, "ci_nr", workspace)
        options = replace(self.options, tolerance=1e-3)
        with suppress(CaseError):
            attempt = search.attempt(options, search.start("estimate" if start is None else start))
            if attempt.run().is_operating_point() and not attempt.is_past_voltage_peak():
                return self.of(attempt)
        return None


class LaneSettings(NamedTuple):
    """The controls' settings in one row, worked out from that row's arrays when asked for."""

    base_case: BaseCase
    base_mva: float
    voltage: Complexes
    power: Complexes
    at_limit: Sides
    gens_out: tuple[int, ...]
    uncontrolled: Complexes  # Of the inverters.

    def each(self) -> Iterator[Setting]:
        regulation, settings = self.base_case.regulation, list(self.base_case.settings)
        count, gens = len(regulation.vm_pu), regulation.gens
        owner = np.arange(count).repeat(np.diff(regulation.ptr))
        is_energised = ~np.isnan(self.voltage[regulation.unit_bus].real)
        live: Bools = is_energised & ~np.isin(gens, self.gens_out)
        has_range = regulation.limits[:, 1] > regulation.limits[:, 0]
        moves = live & has_range & (self.at_limit[gens] == 0)
        total = sum_at(owner, self.power[gens].imag, count) * self.base_mva
        is_live, is_free = (sum_at(owner, 1.0 * each, count) > 0 for each in (live, moves))
        for k, index in enumerate(self.base_case.remote_indices):
            value = abs(self.voltage[regulation.bus[k]])
            own = settings[index]._replace(setting=total[k], value=value, at_limit=not is_free[k])
            settings[index] = own if is_live[k] else Setting.idle(own.control)
        if curves := self.base_case.curves:
            found = curves.settings(self.uncontrolled, self.voltage)
            for index, setting in zip(self.base_case.curve_indices, found, strict=True):
                settings[index] = setting
        return iter(settings)
