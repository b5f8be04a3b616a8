"""Two-terminal line-commutated HVDC links, by the six-pulse converter equations.

A converter of b bridges with the valve-side line voltage U has the no-load voltage
Vd0 = (3√2/π) b U and the commutation resistance Rc = (3/π) b Xc. Then Vd = Vd0 cos(angle) - Rc Id,
with the firing angle at the rectifier and the extinction angle at the inverter, and the converter
takes the reactive power Id √(Vd0² - Vd²).
"""

import cmath
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from math import acos, cos, degrees, pi, radians, sqrt
from typing import NamedTuple, Self

import numpy as np

from ciflow.border.lookup import find_bus, require, require_finite
from ciflow.border.protocol import Control, Derivatives, Loop, Probe, Setting, Terms
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError, Infeasible
from ciflow.formulations.state import State
from ciflow.grid.network import Network

# In order of falling rectifier voltage.
_MODES = ("normal", "both at minimum angle", "inverter holds the current")
_NORMAL, _BOTH, _INVERTER = range(3)
_MOST_SWITCHES = 8
# The imaginary step that gives derivatives to full precision.
_TINY = 1e-30


@dataclass(frozen=True)
class Converter:
    """`valve_kv` is the AC line voltage at each bridge when `bus` is at 1 pu."""

    bus: Hashable
    _: KW_ONLY
    valve_kv: float
    commutation_ohm: float
    bridges: int = 1

    def __post_init__(self) -> None:
        name = f"Converter at bus {self.bus}"
        require_finite(name, valve_kv=self.valve_kv, commutation_ohm=self.commutation_ohm)
        sound = self.valve_kv > 0 and self.commutation_ohm >= 0 and self.bridges >= 1
        require(sound, name, "valve_kv and bridges must be above 0, commutation_ohm not below")

    def _no_load_kv(self, vm_pu: complex) -> complex:
        return 3 * sqrt(2) / pi * self.bridges * self.valve_kv * vm_pu

    @property
    def _resistance_ohm(self) -> float:
        return 3 / pi * self.bridges * self.commutation_ohm


@dataclass(frozen=True)
class HvdcLink(Control):
    """The rectifier holds `p_mw` (its DC power) or `i_ka`; the inverter, `inverter_kv` if given.

    The inverter never goes below `extinction_degree`, and without `inverter_kv` it stays there.
    When the rectifier is down to `min_firing_degree` the current falls, until the inverter holds
    it at the order less the share `current_margin`.
    """

    rectifier: Converter
    inverter: Converter
    _: KW_ONLY
    resistance_ohm: float
    p_mw: float | None = None
    i_ka: float | None = None
    extinction_degree: float = 18.0
    inverter_kv: float | None = None
    min_firing_degree: float = 5.0
    current_margin: float = 0.1

    def __post_init__(self) -> None:
        require((self.p_mw is None) != (self.i_ka is None), self, "give p_mw or i_ka")
        for name in ("resistance_ohm", "p_mw", "i_ka", "inverter_kv"):
            value = getattr(self, name)
            require_finite(self, **{name: value})
            require(value is None or value > 0, self, f"{name} must be above 0")
        angles = self.extinction_degree, self.min_firing_degree
        require(all(0 <= a < 90 for a in angles), self, "its angles must lie in 0° to 90°")
        require(0 <= self.current_margin < 1, self, "current_margin must lie in 0 to 1")

    def __str__(self) -> str:
        return f"HvdcLink from bus {self.rectifier.bus} to bus {self.inverter.bus}"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _Links(state, controls)


class _DcSide(NamedTuple):
    """In kA and kV, complex only to carry derivatives. `mode` is the one that the voltages fit."""

    current: complex
    rectifier_kv: complex
    inverter_kv: complex
    mode: int


def _dc_side(link: HvdcLink, mode: int, vm_rectifier: complex, vm_inverter: complex) -> _DcSide:
    r_line, r_rectifier = link.resistance_ohm, link.rectifier._resistance_ohm
    ceiling = link.rectifier._no_load_kv(vm_rectifier) * cos(radians(link.min_firing_degree))
    # The inverter's characteristics, as Vd = source - droop Id; the lower one rules.
    at_angle = link.inverter._no_load_kv(vm_inverter) * cos(radians(link.extinction_degree))
    lines = [(at_angle, link.inverter._resistance_ohm)]
    lines += [(link.inverter_kv + 0j, 0.0)] if link.inverter_kv else []

    def inverter_kv(current: complex) -> complex:
        return min((source - droop * current for source, droop in lines), key=lambda v: v.real)

    order = complex(link.i_ka or 0.0)
    if link.p_mw:
        roots = (e + cmath.sqrt(e * e + 4 * (r_line - droop) * link.p_mw) for e, droop in lines)
        order = max((2 * link.p_mw / root for root in roots), key=lambda i: i.real)
    reduced = order * (1 - link.current_margin)

    def headroom(current: complex) -> float:
        return (ceiling - (r_rectifier + r_line) * current - inverter_kv(current)).real

    fitting = _NORMAL if headroom(order) >= 0 else _BOTH if headroom(reduced) > 0 else _INVERTER
    if mode == _NORMAL:
        return _DcSide(
            current=order,
            rectifier_kv=inverter_kv(order) + r_line * order,
            inverter_kv=inverter_kv(order),
            mode=fitting,
        )
    current = reduced
    if mode == _BOTH:
        crossings = ((ceiling - e) / (r_rectifier + r_line - droop or _TINY) for e, droop in lines)
        current = min(crossings, key=lambda i: abs(headroom(i)))
    rectifier_kv = ceiling - r_rectifier * current
    return _DcSide(
        current=current,
        rectifier_kv=rectifier_kv,
        inverter_kv=rectifier_kv - r_line * current,
        mode=fitting,
    )


def _demands(link: HvdcLink, mode: int, *vm_pu: complex) -> list[complex]:
    """The MW and Mvar that the rectifier takes from its bus, then those of the inverter."""
    current, *dc_kv, _ = _dc_side(link, mode, *vm_pu)
    powers = []
    for converter, vm, kv, sign in zip(_ends(link), vm_pu, dc_kv, (1, -1), strict=True):
        square = converter._no_load_kv(vm) ** 2 - kv**2
        # Negative only in a mode that the next check leaves.
        powers += [sign * kv * current, current * cmath.sqrt(square) if square.real > 0 else 0j]
    return powers


def _ends(link: HvdcLink) -> tuple[Converter, Converter]:
    return link.rectifier, link.inverter


class _Links(Loop):
    """The unknowns of a link are its four demands; the outer check picks its mode."""

    def __init__(self, state: State, links: Sequence[HvdcLink]) -> None:
        super().__init__(state, 4 * len(links))
        self._links, self._base = links, state.network.base_mva
        self._buses = np.array(
            [[find_bus(state.network, c, e.bus) for e in _ends(c)] for c in links]
        )
        for link, (first, second) in zip(links, self._buses, strict=True):
            require(first != second, link, "both converters are at one bus")
        self._modes, self._switches = [_NORMAL] * len(links), [0] * len(links)
        own = np.arange(len(self.unknowns))
        self._effect = Terms(
            own=own, at=self._buses.repeat(2), value=np.tile((1, 1j), 2 * len(links))
        )
        self.move(self._wanted().real)

    def _wanted(self, nudge: tuple[complex, complex] = (0, 0)) -> np.ndarray:
        magnitudes = (self.state.magnitude(self._buses) * np.add(1, nudge)).tolist()
        rows = zip(self._links, self._modes, magnitudes, strict=True)
        return np.ravel([_demands(link, mode, *vm) for link, mode, vm in rows]) / self._base

    def _dc_sides(self) -> list[_DcSide]:
        rows = zip(
            self._links, self._modes, self.state.magnitude(self._buses).tolist(), strict=True
        )
        return [_dc_side(link, mode, *vm) for link, mode, vm in rows]

    def residual(self) -> Floats:
        error: Floats = self.unknowns - self._wanted().real
        return error

    def derivatives(self) -> Derivatives:
        own = self._effect.own
        slopes = [self._wanted(nudge).imag / _TINY for nudge in ((_TINY * 1j, 0), (0, _TINY * 1j))]
        by_voltage = Terms(
            own=np.tile(own, 2), at=self._buses.T.repeat(4, 1).ravel(), value=-np.ravel(slopes)
        )
        by_unknown = Terms(own=own, at=own, value=np.ones(len(own)))
        return Derivatives(self._effect, by_voltage=by_voltage, by_unknown=by_unknown)

    def move(self, unknowns: Floats) -> None:
        change = (unknowns - self.unknowns) * self._effect.value
        np.subtract.at(self.state.scheduled, self._effect.at, change)
        self.unknowns = unknowns

    def check(self, probe: Probe) -> bool:
        changed = False
        for k, side in enumerate(self._dc_sides()):
            if abs(side.current.imag) > 0 or side.inverter_kv.real <= 0:
                raise Infeasible(f"{self.name(k)} cannot carry its order at these AC voltages")
            if side.mode != self._modes[k]:
                # Swinging between the outer modes means that the narrow one between them fits.
                swings = self._switches[k] > 0 and abs(side.mode - self._modes[k]) == 2
                self._modes[k] = _BOTH if swings else side.mode
                self._switches[k] += 1
                changed = True
            if self._switches[k] > _MOST_SWITCHES:
                raise Infeasible(f"{self.name(k)} settles in none of its modes")
        return changed

    def settings(self) -> list[Setting]:
        return [self._setting(k, side) for k, side in enumerate(self._dc_sides())]

    def _setting(self, k: int, side: _DcSide) -> Setting:
        link, current = self._links[k], side.current.real
        dc_kv = side.rectifier_kv.real, side.inverter_kv.real
        firing, extinction = (
            degrees(acos(min(1.0, (kv + end._resistance_ohm * current) / end._no_load_kv(vm).real)))
            for end, kv, vm in zip(
                _ends(link), dc_kv, self.state.magnitude(self._buses[k]), strict=True
            )
        )
        names = "p_rectifier_mw", "q_rectifier_mvar", "p_inverter_mw", "q_inverter_mvar"
        demands = (self.unknowns[4 * k : 4 * k + 4] * self._base).tolist()
        details: dict[str, object] = dict(zip(names, demands, strict=True))
        details |= {
            "mode": _MODES[self._modes[k]],
            "i_ka": current,
            "extinction_degree": extinction,
        }
        details |= {"rectifier_kv": dc_kv[0], "inverter_kv": dc_kv[1]}
        target, value = (link.p_mw, demands[0]) if link.p_mw else (link.i_ka or 0.0, current)
        limited = self._modes[k] != _NORMAL
        return Setting(
            control=str(link),
            setting=firing,
            unit="degree",
            target=target,
            value=value,
            at_limit=limited,
            details=details,
        )

    def name(self, control: int) -> str:
        return str(self._links[control])


def with_links_as_loads(network: Network) -> Network:
    """The grid's own DC lines as the P that they take and give at 1 pu."""
    links = [device for device in network.devices if isinstance(device, HvdcLink)]
    if not links:
        return network
    state = State(network, np.ones(len(network.island), np.complex128))
    for link in links:
        with suppress(CaseError), np.errstate(all="ignore"):
            link.start([link], state)
    given = np.nan_to_num((state.scheduled - network.equations.scheduled).real)
    return network.changed(buses={"load": network.buses.load - given})
