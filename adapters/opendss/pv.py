"""What a PV system has to give, for a series of irradiances and temperatures."""

from typing import NamedTuple

import numpy as np

from ciflow.adapters.opendss.history import History
from ciflow.adapters.opendss.instance import Instance, Properties
from ciflow.adapters.opendss.inverters import Converter, along, read_converter, read_curve
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.inverters.laws import CUT_OUT, RUNNING, Points


class PvSystem(NamedTuple):
    converter: Converter
    panel_kw: float
    temperature: float
    derating: Points | None
    was_on: bool

    def available(
        self, count: int, sun: Floats | None, heat: Floats | None, was_on: bool
    ) -> tuple[Complexes, Ints]:
        """Its stated kW + j kvar before any limit, and its state."""
        converter, panel = self.converter, self.panel_kw * (np.ones(count) if sun is None else sun)
        panel *= along(self.derating, self.temperature if heat is None else heat)
        # Between cutting out and cutting in, it stays as it was.
        starts = panel >= max(converter.cut_in_kw, converter.cut_out_kw)
        decides = starts | (panel < converter.cut_out_kw)
        last = np.maximum.accumulate(np.where(decides, np.arange(count), -1))
        on = np.where(last < 0, was_on, starts[last])
        kw = np.where(on, panel * converter.efficiency_at(panel), panel)
        return converter.stated(kw), np.where(on, RUNNING, CUT_OUT)

    def in_snapshot(self) -> tuple[complex, int]:
        stated, state = self.available(1, None, None, self.was_on)
        return complex(stated[0]), int(state[0])


def read_pv(instance: Instance, history: History, own: Properties) -> PvSystem:
    converter, systems = read_converter(instance, history, own), instance.ActiveCircuit.PVSystems
    systems.Name = own.name.partition(".")[2]
    return PvSystem(
        converter=converter,
        was_on=own.name not in history.cut_out and (systems.kW != 0 or not converter.cut_out_kw),
        panel_kw=converter.rated_kw * own.number("irradiance"),
        temperature=own.number("temperature"),
        derating=read_curve(instance, own.word("p-tcurve")),
    )
