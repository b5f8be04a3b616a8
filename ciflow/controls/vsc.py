"""The balance of the network's voltage-source converters.

Each has three unknowns: the P and Q that it gives to its AC bus, and the power that it gives to
its DC bus. A voltage that it holds makes a PV or slack bus, as a generator's does. The matching
unknown then takes up that bus's mismatch, and one active power follows from the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ciflow.border.gen_regulator import give_least_q
from ciflow.border.protocol import Control, Derivatives, Loop, Terms, places_of
from ciflow.compiled.arrays import Array, Bools, Floats
from ciflow.errors import CaseError
from ciflow.formulations.mismatch import allowed_mismatches
from ciflow.formulations.state import State
from ciflow.grid.dc_grid import AC, DC, Converters
from ciflow.grid.elements import PQ, SLACK, Device

_P, _Q, _DC = range(3)
_DIRECTION = np.array([1, 1j, 1])


@dataclass(frozen=True)
class Vscs(Control, Device):
    """All of them. Those that hold one voltage give equal powers.

    Beside a slack generator a converter leaves the AC voltage to that. It takes over from other
    generators, because they have limits and it has none.
    """

    def __str__(self) -> str:
        return "the converters"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        assert state.network.converters is not None
        state.network.refuse_opposed_converters()
        return _Vscs(state, state.network.converters)


class _Vscs(Loop):
    """The unknowns are numbered by part, then by converter."""

    is_local = True

    def __init__(self, state: State, table: Converters) -> None:
        self._table, self._live = table, np.flatnonzero(state.network.live_converters)
        live, count = self._live, len(self._live)
        super().__init__(state, 3 * count)
        state.converted = np.zeros((3, len(table.in_service)))
        self._bus = table.bus[[AC, AC, DC]][:, live].ravel()
        self._direction = _DIRECTION.repeat(count)
        self._z = table.impedance[live]
        self._r = table.resistance[live]
        self._g = table.conductance[live]
        takes_up = self._sides_that_hold()
        self._share_out(takes_up.ravel())
        every, is_fixed = np.arange(count), ~np.isnan(table.inner_vm[live])
        self._balanced = np.where(takes_up[_P], _DC, _P) * count + every
        self._fixed = np.flatnonzero(is_fixed)
        self.held = ~takes_up.ravel()
        self.held[self._balanced] = self.held[_Q * count + self._fixed] = False
        self._effect = Terms(own=np.arange(3 * count), at=self._bus, value=-self._direction)
        self._lay_out(count)
        taken = np.where(table.role == PQ, table.target, 0.0)[:, live]
        self.move(np.concatenate((taken[DC], -taken[AC], -taken[DC])))

    def _sides_that_hold(self) -> Bools:
        """Which unknowns take up the mismatch of their bus."""
        state, network, gens = self.state, self.state.network, self.state.network.gens
        bus, role = self._table.bus[:, self._live], self._table.role[:, self._live]
        for side, k in np.argwhere((role != PQ) & (state.kind[bus] == PQ))[:1]:
            name, place = self._table.describe(self._live[k]), network.describe_bus(bus[side, k])
            raise CaseError(f"{name} holds the voltage of {place}, whose units a control moves")
        is_free = np.ones(len(state.kind), bool)
        is_free[gens.bus[network.live_gens & (gens.slack_share > 0)]] = False
        ac_role = np.where(is_free[bus[AC]], role[AC], PQ)
        is_taken = np.zeros(len(state.kind), bool)
        is_taken[bus[AC, ac_role != PQ]] = True
        give_least_q(state, np.flatnonzero(network.live_gens & is_taken[gens.bus]))
        return np.array((ac_role == SLACK, ac_role != PQ, role[DC] == SLACK))

    def _share_out(self, takes_up: Bools) -> None:
        """The first at each bus leads, and the others follow it."""
        own = np.flatnonzero(takes_up)
        keys = 2 * self._bus[own] + (self._direction[own] == 1j)
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        leader = own[first[group]]
        self._leaders, self._followers = own[first], own[own != leader]
        self._followed = leader[own != leader]

    def _lay_out(self, count: int) -> None:
        """Where the derivatives lie, in the order in which `derivatives` gives their values."""
        fixed, inner = self._fixed, _Q * count + self._fixed
        ac, _, dc = self._bus.reshape(3, -1)
        self._by_power = Terms(
            own=self._leaders, at=self._bus[self._leaders], value=self._direction[self._leaders]
        )
        self._voltage_places = places_of(
            own=np.concatenate((self._balanced, self._balanced, inner)),
            at=np.concatenate((ac, dc, ac[fixed])),
        )
        self._unknown_places = places_of(
            own=np.concatenate(
                (*[self._balanced] * 3, inner, inner, self._followers, self._followers)
            ),
            at=np.concatenate(
                (np.arange(3 * count), fixed, inner, self._followers, self._followed)
            ),
        )
        self._norm = self.state.row_norm[self._bus]
        self._norm[inner] += 1 / np.abs(self._z[fixed])
        self._ones = np.ones(len(self._followers))

    def name(self, control: int) -> str:
        return self._table.describe(int(self._live[control]))

    def move(self, unknowns: Floats) -> None:
        np.add.at(self.state.scheduled, self._bus, (unknowns - self.unknowns) * self._direction)
        assert self.state.converted is not None
        self.unknowns, self.state.converted[:, self._live] = unknowns, unknowns.reshape(3, -1)

    def _point(self) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
        """The unknowns, |V|² on the AC side, V on the DC side, and the bridge's DC current."""
        p, q, dc_power = self.unknowns.reshape(3, -1)
        ac, _, dc = self.state.voltage[self._bus].reshape(3, -1)
        dc_vm = np.copysign(np.abs(dc), dc.real)
        return p, q, dc_power, np.abs(ac) ** 2, dc_vm, dc_power / dc_vm + self._g * dc_vm

    def _inner(self, p: Floats, q: Floats, square: Floats) -> tuple[Array, Floats, Floats]:
        """For those that hold the bridge's |E|: E conj(V), |E|, and what scales |E| to a power."""
        k = self._fixed
        product = square[k] + self._z[k] * (p[k] - 1j * q[k])
        return product, np.abs(product) / np.sqrt(square[k]), 1 / np.abs(self._z[k])

    def residual(self) -> Floats:
        p, q, _, square, dc_vm, current = self._point()
        values, leaders = np.zeros(len(self.unknowns)), self._leaders
        to_ac = p + self._z.real * (p * p + q * q) / square
        values[self._balanced] = to_ac + (dc_vm + self._r * current) * current
        mismatch = self.state.mismatch[self._bus[leaders]]
        values[leaders] = -(mismatch * self._direction[leaders].conj()).real
        values[self._followers] = self.unknowns[self._followers] - self.unknowns[self._followed]
        if len(self._fixed):
            _, inner_vm, scale = self._inner(p, q, square)
            wanted = self._table.inner_vm[self._live[self._fixed]]
            values[_Q * len(p) + self._fixed] = (inner_vm - wanted) * scale
        return values

    def allowed(self, tolerance: float) -> Floats:
        return allowed_mismatches(tolerance, self._norm)

    def derivatives(self) -> Derivatives:
        p, q, dc_power, square, dc_vm, current = self._point()
        r, by_current = self._z.real / square, dc_vm + 2 * self._r * current
        by_dc_vm = dc_vm * current + by_current * (self._g * dc_vm - dc_power / dc_vm)
        by_inner: Array = self._ones[:0]
        by_vm = by_inner
        if len(self._fixed):
            product, inner_vm, scale = self._inner(p, q, square)
            weight = product.conj() * scale / (inner_vm * square[self._fixed])
            by_inner = weight * self._z[self._fixed]
            by_vm = 2 * weight.real * square[self._fixed] - inner_vm * scale
        by_voltage = -2 * r * (p * p + q * q), by_dc_vm, by_vm
        of_balance = 1 + 2 * r * p, 2 * r * q, by_current / dc_vm
        by_unknown = *of_balance, by_inner.real, by_inner.imag, self._ones, -self._ones
        return Derivatives(
            effect=self._effect,
            by_power=self._by_power,
            by_voltage=self._voltage_places.with_values(np.concatenate(by_voltage)),
            by_unknown=self._unknown_places.with_values(np.concatenate(by_unknown)),
        )
