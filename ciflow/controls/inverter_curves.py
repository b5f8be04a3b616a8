"""Volt-var and volt-watt curves, as users give them."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from ciflow.border.lookup import require
from ciflow.border.protocol import Loop
from ciflow.controls.inverter_loop import CurveControl, InverterLoop
from ciflow.formulations.state import State
from ciflow.grid.labels import listing
from ciflow.inverters.laws import VAR_FIRST, VOLT_VAR, WATT_FIRST, Law, Points

_PRIORITIES = {"var": VAR_FIRST, "watt": WATT_FIRST}


@dataclass(frozen=True)
class _Curve(CurveControl):
    sgens: Sequence[Hashable] = ()
    _: KW_ONLY
    vm_pu: Sequence[float]
    sn_mva: float | None = None

    def __post_init__(self) -> None:
        ids = self.sgens
        is_pair = isinstance(ids, tuple) and len(ids) == 2 and ids[0] in ("sgen", "storage")
        is_list = isinstance(ids, Iterable) and not (isinstance(ids, str) or is_pair)
        vars(self)["sgens"] = tuple(ids) if is_list else (ids,)
        self._take_numbers("vm_pu", 0, 10)
        require(all(a <= b for a, b in pairwise(self.vm_pu)), self, "vm_pu must not fall")
        require(self.sn_mva is None or 0 < self.sn_mva < np.inf, self, "sn_mva must be above 0")

    def __str__(self) -> str:
        pairs = (key if isinstance(key, tuple) else ("sgen", key) for key in self.sgens)
        names = listing((" ".join(map(str, pair)) for pair in pairs), len(self.sgens), 3)
        return type(self).__name__ + f" of {names}" * bool(names)

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return InverterLoop(state, controls)

    @classmethod
    def family(cls) -> type["_Curve"]:
        return _Curve

    def _take_numbers(self, name: str, low: float, high: float) -> None:
        try:
            values = tuple(map(float, getattr(self, name)))
        except (TypeError, ValueError):
            values = ()
        fits = bool(values) and all(low <= value <= high for value in values)
        require(fits, self, f"{name} must be a list of numbers from {low} to {high}")
        require(len(values) == len(self.vm_pu), self, f"{name} needs a value for each vm_pu")
        vars(self)[name] = values

    def _points(self, y: Sequence[float]) -> Points:
        return Points(x=tuple(self.vm_pu), y=tuple(y)).without_steps()


@dataclass(frozen=True, kw_only=True)
class VoltVar(_Curve):
    """Let inverters give the reactive power that a curve of their own bus's voltage asks for.

    The curve is straight between its points and level beyond them. It replaces the units' q_mvar.

    Args:
        sgens: ids of a net's sgens, or pairs such as ("storage", 0).
        vm_pu: the points' voltages, rising.
        q_pu: their Q as shares of the rating, positive where it raises the voltage.
        priority: "var" cuts P, and "watt" cuts Q, where both would pass the rating.
        sn_mva: each unit's rating in MVA; by default its own sn_mva.
    """

    q_pu: Sequence[float]
    priority: str = "var"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._take_numbers("q_pu", -1, 1)
        require(self.priority in _PRIORITIES, self, 'priority must be "var" or "watt"')

    def applied_to(self, law: Law) -> Law:
        priority = _PRIORITIES[self.priority]
        return law._replace(q_mode=VOLT_VAR, q_curve=self._points(self.q_pu), priority=priority)


@dataclass(frozen=True, kw_only=True)
class VoltWatt(_Curve):
    """Limit the active power of inverters by a curve of their own bus's voltage.

    A unit gives the lesser of its p_mw and the curve's, and stays within its rating.

    Args:
        sgens: ids of a net's sgens, or pairs such as ("storage", 0).
        vm_pu: the points' voltages, rising.
        p_pu: the most that a unit may give there, as shares of the rating.
        charge_pu: the most that a storage may take there; by default all that it is set to.
        sn_mva: each unit's rating in MVA; by default its own sn_mva.
    """

    p_pu: Sequence[float]
    charge_pu: Sequence[float] | None = None
    reports_p = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._take_numbers("p_pu", 0, 1)
        if self.charge_pu is not None:
            self._take_numbers("charge_pu", 0, 1)

    def applied_to(self, law: Law) -> Law:
        taking = None if self.charge_pu is None else self._points(self.charge_pu)
        return law._replace(give_curve=self._points(self.p_pu), take_curve=taking)
