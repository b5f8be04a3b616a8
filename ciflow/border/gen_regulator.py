"""What the controls that move groups of generators share."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, chain, compress, repeat
from typing import Any

import numpy as np

from ciflow.border.lookup import require
from ciflow.border.protocol import Control, Terms
from ciflow.border.regulator import Regulator
from ciflow.border.spreading import spread_all
from ciflow.border.targets import Targets
from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.formulations.state import State
from ciflow.grid.network import Network


class GenRegulator(Regulator):
    """An unknown is what a group of units gives beyond their `base`, which they share.

    A unit at its limit drops out and the others go on; the control is at its limit when all are.
    """

    direction: complex  # 1 to move P, 1j to move Q

    def __init__(
        self, state: State, controls: Sequence[Control], targets: Targets, groups: Sequence[Any]
    ) -> None:
        super().__init__(state, controls, targets)
        self.scale = state.network.base_mva
        self.ptr = np.fromiter(accumulate(map(len, groups), initial=0), np.int64)
        self.gens = np.fromiter(chain.from_iterable(groups), np.int64)
        self.owner = np.repeat(np.arange(len(groups)), np.diff(self.ptr))
        self.buses = state.network.gens.bus[self.gens]
        self.output = (state.gen_power[self.gens] / self.direction).real
        self.slope = np.empty(len(self.gens))

    def share_out(
        self, given: Sequence[Sequence[float] | None], base: Floats, low: Floats, high: Floats
    ) -> None:
        """Begin with the `given` shares, else with shares by the units' ranges, else equal ones."""
        self._base, self.limits = base, np.column_stack((low - base, high - base))
        sizes, is_given = np.diff(self.ptr), np.array([each is not None for each in given])
        is_bad = np.array([-1 if each is None else len(each) for each in given]) != sizes
        self._refuse_shares(is_bad & is_given)
        self.share = high - low
        self.share[is_given[self.owner]] = [x for own in given if own is not None for x in own]
        is_bad = self._in_groups(~(np.isfinite(self.share) & (self.share > 0))) > 0
        self._refuse_shares(is_bad & is_given)
        self.share[is_bad[self.owner]] = 1.0
        self.lower, self.upper = (self._in_groups(ends) for ends in self.limits.T)
        self.begin(self._in_groups(self.output - base))

    def _in_groups(self, values: Array) -> Floats:
        return np.asarray(np.bincount(self.owner, values, len(self.controls)), float)

    def _refuse_shares(self, is_bad: Bools) -> None:
        for k in np.flatnonzero(is_bad)[:1].tolist():
            require(False, self.controls[k], "shares must be one number above 0 for each generator")

    def act(self, new: Floats) -> None:
        output = np.empty(len(self.gens))
        spread_all(self.ptr, self.share, self.limits, np.array(new, float), output, self.slope)
        output += self._base
        self.state.add_generation(self.gens, (output - self.output) * self.direction)
        self.output = output

    def effect(self) -> Terms:
        return Terms(own=self.owner, at=self.buses, value=-self.slope * complex(self.direction))

    def dispatch_slopes(self) -> Terms:
        return Terms(own=self.owner, at=self.gens, value=self.slope * complex(self.direction))

    def reported(self) -> Floats:
        return self._in_groups(self.output) * self.scale

    def claims(self) -> list[tuple[str, int, int]]:
        quantity = repeat(f"a generator's {self.unit}")
        return [
            *zip(quantity, self.gens.tolist(), self.owner.tolist(), strict=False),
            *super().claims(),
        ]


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
