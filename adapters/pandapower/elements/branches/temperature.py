"""The resistance of AC and DC lines: at a stated temperature, or at the one that TDPF finds."""

from functools import cache

import numpy as np

from ciflow.adapters.pandapower.elements.branches.weather import Weather
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, columns
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Bools, Floats
from ciflow.controls.heating import Heating
from ciflow.errors import CaseError, warn
from ciflow.grid.checks import refuse

_ALPHA = 0.004  # Per kelvin, from 20 °C.
_TEMPERATURE, _R_THETA = "temperature_degree_celsius", "r_theta_kelvin_per_mw"
# What pandapower puts in the blanks of a line under TDPF.
_DEFAULTS = {
    _TEMPERATURE: 20.0,
    "reference_temperature_degree_celsius": 20.0,
    "air_temperature_degree_celsius": 35.0,
    "alpha": 0.00403,
}
_WEATHER_DEFAULTS = {
    "wind_speed_m_per_s": 0.6,
    "wind_angle_degree": 45.0,
    "solar_radiation_w_per_sq_m": 900.0,
    "solar_absorptivity": 0.5,
    "emissivity": 0.5,
}
_NOT_NEGATIVE = {"wind_speed_m_per_s", "emissivity", "conductor_outer_diameter_m", _R_THETA}
_columns = cache(columns)


class Resistances:
    """`ohm_per_km` is what the branches are made with. It sets the line's result columns."""

    def __init__(self, line: Branch, draft: Draft, names: str) -> None:
        self._line, table, options = line, line.table, draft.options
        self._has_tdpf = bool(options["tdpf"])
        self._heating: Heating | None = None
        self.ohm_per_km = self._reported = self._when_out = table.numbers("r_ohm_per_km")
        self._is_reported = self._has_tdpf or bool(options["consider_line_temperature"])
        if self._is_reported:
            names += " r_ohm_per_km" + f" {_R_THETA} {_TEMPERATURE}" * self._has_tdpf
            if self._has_tdpf and table.name == "line" and "tdpf" not in table:
                raise CaseError("tdpf=True needs the column tdpf in net.line, to mark the lines")
            self._is_heated = line.on & table.flags("tdpf", False) & self._has_tdpf
            is_stated = _TEMPERATURE in table or (
                table.name == "line" and not self._is_heated.all()
            )
            if options["consider_line_temperature"] and is_stated:
                if not ("alpha" in table or self._has_tdpf):
                    warn(f"net.{table.name} has no column alpha; {_ALPHA} per kelvin is assumed")
                self._reported = self.ohm_per_km * self._stated_factor(self._is_heated)
                self._when_out = self.ohm_per_km * self._stated_factor(np.zeros_like(line.on))
                self.ohm_per_km = np.where(self._is_heated, self.ohm_per_km, self._reported)
        line.result_columns = _columns(names)

    def _stated_factor(self, is_heated: Bools) -> Floats:
        table = self._line.table
        is_known = "alpha" in table or self._has_tdpf
        temperature, alpha = table.numbers(_TEMPERATURE), table.optional("alpha")
        temperature[is_heated & np.isnan(temperature)] = _DEFAULTS[_TEMPERATURE]
        blank = np.where(is_heated, _DEFAULTS["alpha"], 0.0 if is_known else _ALPHA)
        return 1 + np.where(np.isnan(alpha), blank, alpha) * (temperature - 20)

    def heat(self, draft: Draft, base_ka: Floats) -> None:
        """Have the solve find the temperatures of the lines that are marked for it."""
        if not self._has_tdpf:
            return
        table, options, rows = self._line.table, draft.options, np.flatnonzero(self._is_heated)
        self._stated = table.optional(_TEMPERATURE)
        self._own_temperature = table.optional(_TEMPERATURE)
        if not len(rows):
            return
        refuse(
            self._is_heated & (self.ohm_per_km == 0), table.describe, "tdpf needs an r_ohm_per_km"
        )
        self._defaults = _DEFAULTS | (_WEATHER_DEFAULTS if options["tdpf_update_r_theta"] else {})
        air, alpha = self._cells("air_temperature_degree_celsius"), self._cells("alpha")
        reference = self._cells("reference_temperature_degree_celsius")
        self._stated[rows], self._rise = self._cells(_TEMPERATURE), np.zeros((4, len(rows)))
        if options["tdpf_update_r_theta"]:
            ohm_per_m = (self.ohm_per_km / table.numbers("parallel", 1.0))[rows] / 1e3
            sun = self._cells("solar_absorptivity") * self._cells("solar_radiation_w_per_sq_m")
            per_unit = (1e3 * base_ka[rows]) ** np.array([[0], [2], [4]])
            self._rise[:3] = self._weather().rise(sun, ohm_per_m, reference, alpha) * per_unit
        else:
            self._rise[3] = self._cells(_R_THETA) * draft.base_mva
        left = self._share_left(options["tdpf_delay_s"])
        heat = self._rise * (1 - left)
        heat[0] += air * (1 - left) + self._stated[rows] * left
        self._heating = Heating(
            branches=self._line.span.start + rows, reference=reference, alpha=alpha, heat=heat
        )
        draft.devices.append(self._heating)

    def _cells(self, column: str) -> Floats:
        table = self._line.table
        values = table.optional(column, self._defaults.get(column))
        if not np.isfinite(values[self._is_heated]).all():
            cause = "is NaN or infinite" if column in table else "is missing"
            cause = f"its {column} {cause}, and tdpf needs it"
            refuse(self._is_heated & ~np.isfinite(values), table.describe, cause)
        if column in _NOT_NEGATIVE:
            refuse(self._is_heated & (values < 0), table.describe, f"its {column} is below 0")
        return values[self._is_heated]

    def _weather(self) -> Weather:
        weather = Weather(
            air_celsius=self._cells("air_temperature_degree_celsius"),
            diameter=self._cells("conductor_outer_diameter_m"),
            wind_speed=self._cells("wind_speed_m_per_s"),
            wind_degree=self._cells("wind_angle_degree"),
            emissivity=self._cells("emissivity"),
        )
        rows, cause = np.flatnonzero(self._is_heated), "its conductor_outer_diameter_m is 0"
        refuse(weather.diameter == 0, lambda k: self._line.table.describe(int(rows[k])), cause)
        return weather

    def _share_left(self, delay_s: float | None) -> Floats | float:
        """How much of the way from the stated temperature to the steady one is yet to go."""
        if delay_s is not None and not delay_s >= 0:
            raise CaseError(f"tdpf_delay_s is {delay_s}; it must be None, or seconds from 0")
        if not delay_s:
            return 0.0 if delay_s is None else 1.0
        return np.exp(-delay_s * self._weather().cooling() / self._cells("mc_joule_per_m_k"))

    def results(self, solution: Solution) -> tuple[Floats, ...]:
        if not self._has_tdpf:
            return (solution.by_row(self._reported),) if self._is_reported else ()
        # A line that is out of service in a row gets none of the defaults of TDPF.
        states, blank = solution.states, self._stated * np.nan
        table = np.where(
            states.branches_in_service()[:, self._line.span],
            np.array((self._reported, blank, self._stated))[:, None],
            np.array((self._when_out, blank, self._own_temperature))[:, None],
        )
        if (heating := self._heating) and states.temperature is not None:
            branches, own = solution.network.branches, heating.branches
            found, z = states.temperature[:, own], branches.impedance[0, own]
            factor = heating.resistance_factor(found)
            across = (
                states.voltage[:, branches.from_bus[own]] - states.voltage[:, branches.to_bus[own]]
            )
            square = np.abs(across / (z.real * factor + 1j * z.imag)) ** 2
            rise, loss = self._rise, square * z.real * factor
            steady = rise[0] + square * (rise[1] + square * rise[2])
            r_theta = (steady / np.where(loss == 0, 1e-6, loss) + rise[3]) / solution.base_mva
            solved = np.array((self.ohm_per_km[self._is_heated] * factor, r_theta, found))
            table[..., self._is_heated] = np.where(
                np.isnan(found), table[..., self._is_heated], solved
            )
        return tuple(table)
