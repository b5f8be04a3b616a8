"""A feeder's inverters: the loads whose power a law sets, and the voltages that it goes by."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Floats, Ints
from ciflow.inverters.laws import RUNNING, UNLIMITED, VOLT_VAR, Law, Laws, laws_of
from ciflow.multiphase.controls.protocol import MEAN


class Sensor(NamedTuple):
    """The voltage between two nodes, of which `base` counts as 1."""

    plus: int
    minus: int
    base: float


class Inverter(NamedTuple):
    """The `loads` together state its power, and share its output equally.

    It sees the MEAN, the LARGEST or the SMALLEST of its `sensors`, as `pick` says.
    """

    law: Law
    loads: tuple[int, ...]
    sensors: tuple[Sensor, ...]
    pick: int = MEAN
    state: int = RUNNING

    @property
    def holds_voltage(self) -> bool:
        """As a generator does, on a curve that is all but vertical between its Q limits."""
        return self.law.priority == UNLIMITED and self.law.q_mode == VOLT_VAR

    def with_droop(self, factor: float) -> "Inverter":
        """If it holds a voltage, with its curve so many times as wide."""
        if not (self.holds_voltage and (curve := self.law.q_curve)):
            return self
        centre = float(np.interp(0.0, curve.y[::-1], curve.x[::-1]))
        wider = curve._replace(x=tuple(centre + factor * (x - centre) for x in curve.x))
        return self._replace(law=self.law._replace(q_curve=wider))


class Inverters(NamedTuple):
    """Unit k has loads[load_ptr[k] : load_ptr[k + 1]], and its sensors likewise."""

    laws: Laws
    load_ptr: Annotated[Ints, "inverter+1"]
    loads: Annotated[Ints, "_"]
    sensor_ptr: Annotated[Ints, "inverter+1"]
    sensor_nodes: Annotated[Ints, "sensor 2"]
    per_base: Annotated[Floats, "sensor"]
    pick: Annotated[Ints, "inverter"]


def inverters_of(units: Sequence[Inverter]) -> Inverters:
    sensors = [sensor for unit in units for sensor in unit.sensors]
    return Inverters(
        laws=laws_of([unit.law for unit in units]),
        load_ptr=np.fromiter(accumulate((len(unit.loads) for unit in units), initial=0), np.int64),
        loads=np.array([load for unit in units for load in unit.loads], np.int64),
        sensor_ptr=np.fromiter(accumulate((len(x.sensors) for x in units), initial=0), np.int64),
        sensor_nodes=np.array([(x.plus, x.minus) for x in sensors], np.int64).reshape(-1, 2),
        per_base=np.array([1 / sensor.base for sensor in sensors], float),
        pick=np.array([unit.pick for unit in units], np.int64),
    )


def couplings(units: Sequence[Inverter], load_nodes: Ints) -> Ints:
    """[row or column, entry]: for each load and each sensor of a unit, the four pairs of nodes."""
    plus, minus = load_nodes.tolist()
    pairs = [
        (row, column)
        for unit in units
        for load in unit.loads
        for sensor in unit.sensors
        for row in (plus[load], minus[load])
        for column in (sensor.plus, sensor.minus)
    ]
    return np.array(pairs, np.int64).reshape(-1, 2).T.copy()
