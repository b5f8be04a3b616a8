"""What the controls that move groups of generators share."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ciflow.border.lookup import require
from ciflow.border.protocol import Control, Terms
from ciflow.border.regulator import Regulator
from ciflow.border.targets import Targets
from ciflow.compiled.arrays import Floats, Ints, sum_at
from ciflow.formulations.state import State
from ciflow.grid.network import Network


class GenRegulator(Regulator):
    """Each unit gives `base + share * unknown`, within its own limits.

    A unit at its limit drops out and the others go on; the control is at its limit when all are.
    """

    direction: complex  # 1 to move P, 1j to move Q

    def __init__(
        self, state: State, controls: Sequence[Control], targets: Targets, groups: Sequence[Ints]
    ) -> None:
        super().__init__(state, controls, targets)
        self.scale = state.network.base_mva
        self.gens = np.concatenate(groups)
        self.owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        self._buses = state.network.gens.bus[self.gens]
        self._output = (state.gen_power[self.gens] / self.direction).real

    def share_out(
        self, given: Sequence[Sequence[float] | None], base: Floats, low: Floats, high: Floats
    ) -> None:
        """Begin with the `given` shares, else with shares by the units' ranges, else equal ones."""
        self._base, self._low, self._high = base, low, high
        self._share = np.empty(len(self.gens))
        for k, shares in enumerate(given):
            mine = self.owner == k
            weights = (high - low)[mine] if shares is None else np.array(shares, float)
            usable = bool(np.isfinite(weights).all() and (weights > 0).all())
            fits = shares is None or (usable and weights.shape == (mine.sum(),))
            require(fits, self.controls[k], "shares must be one number above 0 for each generator")
            self._share[mine] = weights / weights.sum() if usable else 1 / mine.sum()
            self.lower[k] = ((low - base)[mine] / self._share[mine]).min()
            self.upper[k] = ((high - base)[mine] / self._share[mine]).max()
        self.begin(sum_at(self.owner, self._output - base, len(self.controls)))

    def act(self, new: Floats) -> None:
        output = np.clip(self._base + self._share * new[self.owner], self._low, self._high)
        self.state.add_generation(self.gens, (output - self._output) * self.direction)
        self._output = output

    def effect(self) -> Terms:
        wanted = self._base + self._share * self.unknowns[self.owner]
        moving = np.abs(wanted - self._output) < 1e-10
        # Between ranges that do not overlap no unit moves; Newton must still find its way across.
        moving |= sum_at(self.owner, 1.0 * moving, len(self.controls))[self.owner] == 0
        return Terms(
            own=self.owner, at=self._buses, value=-self._share * moving * complex(self.direction)
        )

    def reported(self) -> Floats:
        return sum_at(self.owner, self._output, len(self.controls)) * self.scale

    def claims(self) -> list[tuple[str, int, int]]:
        quantity = f"a generator's {self.unit}"
        pairs = zip(self.gens.tolist(), self.owner.tolist(), strict=True)
        return [(quantity, gen, k) for gen, k in pairs] + super().claims()


def with_live_units(control: Any, network: Network) -> Any:
    """The control without those of its `gens` that are out of service, unless that is all."""
    live = [network.live_gens[network.labels.gen.find(gen)] for gen in control.gens]
    if all(live) or not any(live):
        return control
    shares = None if control.shares is None else list(compress(control.shares, live))
    return replace(control, gens=list(compress(control.gens, live)), shares=shares)


def give_least_q(state: State, units: Ints) -> None:
    """For units whose voltage a device without limits holds for them."""
    gens = state.network.gens
    state.add_generation(units, 1j * np.clip(0.0, gens.q_min[units], gens.q_max[units]))
