"""A conductor's temperature from its current and the weather, as pandapower models it.

This is the quadratic model of Ngoko, Sugihara and Funaki. Lengths are in metres.
"""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Floats

_STEFAN_BOLTZMANN = 5.670374419e-8
_AIR_PRESSURE_OVER_GAS_CONSTANT = 101325 / 287.058
# The temperature at which the quadratic term is fitted.
_HOT_CELSIUS = 80.0


class Weather(NamedTuple):
    air_celsius: Floats
    diameter: Floats
    wind_speed: Floats
    wind_degree: Floats
    emissivity: Floats

    def _radiation(self) -> tuple[Floats, Floats]:
        """The first and the second order of the radiated watts, by the rise in kelvin."""
        kelvin = self.air_celsius + 273
        common = np.pi * self.diameter * _STEFAN_BOLTZMANN * self.emissivity * kelvin**2
        return 4 * common * kelvin, 6 * common

    def cooling(self) -> Floats:
        """The watts for each kelvin of rise: radiation, and the strongest kind of convection."""
        speed, sine = self.wind_speed, np.abs(np.sin(np.radians(self.wind_degree)))
        attack = 0.42 + np.where(speed < 24, 0.68 * sine**1.08, 0.58 * sine**0.9)
        flow = _AIR_PRESSURE_OVER_GAS_CONSTANT / (self.air_celsius + 273) * self.diameter * speed
        forced = np.maximum(8.74 * flow**0.471, 20.89 * flow**0.8)
        forced *= np.where(speed < 0.5, 0.55, attack)
        watts: Floats = self._radiation()[0] + np.maximum(forced, 8.1 * self.diameter**0.75)
        return watts

    def rise(self, sun: Floats, ohm: Floats, reference: Floats, alpha: Floats) -> Floats:
        """The steady rise over the air: its terms in 1, I² and I⁴, for a current in amperes.

        `sun` is the radiation absorbed by a square metre, and `ohm` holds at `reference` °C.
        """
        cooling, second_order = self.cooling(), self._radiation()[1]
        in_air, hot = (
            ohm * (1 + alpha * (t - reference)) for t in (self.air_celsius, _HOT_CELSIUS)
        )
        slope = hot / (cooling + second_order)
        terms = sun * self.diameter, in_air, slope * (alpha * ohm - second_order * slope)
        return np.array(terms) / cooling
