"""The loading as one more unknown, for continuation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ciflow.border.protocol import Control, Derivatives, Loop, Terms
from ciflow.compiled.arrays import Complexes, Floats, sum_at
from ciflow.controls.inverter_loop import InverterLoop
from ciflow.formulations.state import State
from ciflow.grid.network import Network


@dataclass(frozen=True, eq=False)
class LoadScale(Control):
    """The change of the buses' `scheduled` power and `zip_load` for each unit of the factor.

    `demand` is the change of the demands' own `power` within those, which inverters' curves read.
    `generation` is that of the generators' P, which their Q curves read.
    """

    rank = 3

    scheduled: Complexes
    zip_load: Complexes
    demand: Complexes | None = None
    generation: Floats | None = None

    def network_at(self, network: Network, scale: float) -> Network:
        change, buses, demands = scale - 1, network.buses, None
        if network.demands is not None and self.demand is not None:
            demands = {"power": network.demands.power + change * self.demand}
        load, zip_load = (
            buses.load - change * self.scheduled,
            buses.zip_load + change * self.zip_load,
        )
        return network.changed(buses={"load": load, "zip_load": zip_load}, demands=demands)

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> "LoadScaleLoop":
        return LoadScaleLoop(state, controls[0])


class LoadScaleLoop(Loop):
    """The factor is 1 for the network as it is. While it is not `held`, a voltage is.

    `anchor` then keeps the magnitude (part 1) or the angle (part 1j) of one bus where it is.
    """

    q_by_p: Floats | None = None  # Of each generator, along the Q limit that it is at.

    def __init__(self, state: State, direction: LoadScale) -> None:
        super().__init__(state, 1)
        self.unknowns[0], self.held[0] = 1.0, True
        self._direction = direction
        is_changed = direction.scheduled != 0
        is_changed[: len(direction.zip_load)] |= direction.zip_load.any(axis=1)
        if state.inverters is not None:
            is_changed[state.inverters.bus] = True
        if (curves := state.network.gens.q_curves) is not None:
            is_changed[state.network.gens.bus[curves.unit]] = True
        self._buses = np.flatnonzero(is_changed)
        self._own = np.zeros(len(self._buses), np.int64)
        self._inverters: InverterLoop | None = None
        self.anchor(0, 1)

    def scale_inverters(self, inverters: InverterLoop) -> None:
        """Their curves cut the power that is stated at each factor. Call it at factor 1."""
        demands, change = self.state.network.demands, self._direction.demand
        if demands is not None and change is not None:
            self._inverters, self.stated = inverters, inverters.stated
            self._more_stated = -replace(demands, power=change).taken()[inverters.units.demand]

    def anchor(self, bus: int, part: complex) -> None:
        self._term = Terms(
            own=np.zeros(1, np.int64), at=np.array([bus]), value=np.array([part], np.complex128)
        )
        self._voltage = self.state.voltage[bus]

    def residual(self) -> Floats:
        moved = np.log(self.state.voltage[self._term.at] / self._voltage)
        error: Floats = (moved * self._term.value.conj()).real
        return error

    def derivatives(self) -> Derivatives:
        effect = -self._direction.scheduled[self._buses]
        if len(self._direction.zip_load):
            v, parts = self.state.magnitude(self._buses), self._direction.zip_load[self._buses]
            effect += parts[:, 0] * (v - 1) + parts[:, 1] * (v * v - 1)
        if self.q_by_p is not None and self._direction.generation is not None:
            more_q = self.q_by_p * self._direction.generation
            effect -= (
                1j * sum_at(self.state.network.gens.bus, more_q, len(self.state.kind))[self._buses]
            )
        if inverters := self._inverters:
            more = self._more_stated
            added = inverters.by_stated(1) * more.real + inverters.by_stated(1j) * more.imag
            np.subtract.at(effect, np.searchsorted(self._buses, inverters.units.bus), added)
        return Derivatives(
            Terms(own=self._own, at=self._buses, value=effect), by_voltage=self._term
        )

    def move(self, unknowns: Floats) -> None:
        change = unknowns[0] - self.unknowns[0]
        self.state.scheduled += change * self._direction.scheduled
        self.state.zip_load = self.state.zip_load + change * self._direction.zip_load
        if self._direction.generation is not None:
            self.state.gen_power += change * self._direction.generation
        if inverters := self._inverters:
            inverters.stated = self.stated + (unknowns[0] - 1) * self._more_stated
            inverters.move(inverters.unknowns)
        self.unknowns = unknowns
