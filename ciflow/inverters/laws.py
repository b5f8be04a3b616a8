"""The curves and limits of inverters, one by one and as arrays. Generation counts as positive."""

from collections.abc import Sequence
from itertools import accumulate
from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Floats, Ints

# What sets a unit's Q.
STATED_Q, STATED_POWER_FACTOR, VOLT_VAR, WATT_VAR, WATT_PF = range(5)
# What stays when the output would pass the rating.
VAR_FIRST, WATT_FIRST, POWER_FACTOR_FIRST, UNLIMITED = range(4)
# A unit's state. One that has cut out gives no P; an idle battery takes only its losses.
CUT_OUT, RUNNING, IDLE = range(3)
# A vertical step in a curve of the voltage is given this width, in pu, so that it has a slope.
NARROWEST = 1e-6


class Points(NamedTuple):
    """Straight between the points, and level beyond the last ones."""

    x: tuple[float, ...]
    y: tuple[float, ...]

    def without_steps(self) -> "Points":
        x = list(self.x)
        for k in range(1, len(x)):
            x[k] = max(x[k], x[k - 1] + NARROWEST)
        return Points(x=tuple(x), y=self.y)

    def steepest(self) -> float:
        rises, runs = np.abs(np.diff(self.y)), np.maximum(np.diff(self.x), NARROWEST)
        return float((rises / runs).max(initial=0.0))


class Law(NamedTuple):
    """The apparent power is limited to `rating`, plus `sizing` times the stated P.

    All other powers are shares of that.
    """

    rating: float
    sizing: float = 0.0
    priority: int = VAR_FIRST
    q_mode: int = STATED_Q
    q_curve: Points | None = None
    # What the curve's 1 and its -1 stand for. With 0, the Q that the rating leaves beside P.
    q_base_up: float = 1.0
    q_base_down: float = 1.0
    q_low: float = -inf
    q_high: float = inf
    # Below the first P it gives no Q, and up to the second its Q limits grow with P.
    no_vars_below: float = 0.0
    all_vars_above: float = 0.0
    cuts_out_vars: bool = False
    # By the voltage, the most that it gives and that it takes, of `p_base` or else the stated P.
    give_curve: Points | None = None
    take_curve: Points | None = None
    p_base: float = 1.0
    p_most: float = inf
    # A curve of P is read at the stated P times `p_to_x`. Its power factor is for `p_share` of P.
    p_to_x: float = 1.0
    p_share: float = 1.0

    def steepest(self) -> float:
        """Of its curves of the voltage."""
        curves = self.give_curve, self.take_curve, self.q_curve if self.q_mode == VOLT_VAR else None
        return max((curve.steepest() for curve in curves if curve), default=0.0)


class Laws(NamedTuple):
    """The fields of `Law`, by unit. Curve c has the points ptr[c] to ptr[c + 1]; -1 is none."""

    ptr: Annotated[Ints, "curve+1"]
    x: Annotated[Floats, "point"]
    y: Annotated[Floats, "point"]
    rating: Annotated[Floats, "inverter"]
    sizing: Annotated[Floats, "inverter"]
    priority: Annotated[Ints, "inverter"]
    q_mode: Annotated[Ints, "inverter"]
    q_curve: Annotated[Ints, "inverter"]
    q_base_up: Annotated[Floats, "inverter"]
    q_base_down: Annotated[Floats, "inverter"]
    q_low: Annotated[Floats, "inverter"]
    q_high: Annotated[Floats, "inverter"]
    no_vars_below: Annotated[Floats, "inverter"]
    all_vars_above: Annotated[Floats, "inverter"]
    cuts_out_vars: Annotated[Bools, "inverter"]
    give_curve: Annotated[Ints, "inverter"]
    take_curve: Annotated[Ints, "inverter"]
    p_base: Annotated[Floats, "inverter"]
    p_most: Annotated[Floats, "inverter"]
    p_to_x: Annotated[Floats, "inverter"]
    p_share: Annotated[Floats, "inverter"]


_CURVES = "q_curve", "give_curve", "take_curve"
_DTYPES = dict.fromkeys(("priority", "q_mode", *_CURVES), np.int64) | {"cuts_out_vars": np.bool_}


def laws_of(laws: Sequence[Law]) -> Laws:
    columns = {name: [getattr(law, name) for law in laws] for name in Law._fields}
    curves = list(dict.fromkeys(curve for name in _CURVES for curve in columns[name] if curve))
    number = {curve: k for k, curve in enumerate(curves)}
    for name in _CURVES:
        columns[name] = [number.get(curve, -1) for curve in columns[name]]
    return Laws(
        ptr=np.fromiter(accumulate((len(curve.x) for curve in curves), initial=0), np.int64),
        x=np.array([x for curve in curves for x in curve.x], float),
        y=np.array([y for curve in curves for y in curve.y], float),
        **{name: np.array(column, _DTYPES.get(name, float)) for name, column in columns.items()},
    )
