"""A script's load shapes as the rows of a series. Step k is k + 1 step sizes after the start."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import copysign, sqrt
from typing import NamedTuple

import numpy as np

from ciflow.adapters.opendss.elements import CONVERTING, SOURCES, Element
from ciflow.adapters.opendss.instance import Instance, Properties
from ciflow.adapters.opendss.inverter import Inverter, read_inverter
from ciflow.adapters.opendss.loads import FIXED_Q
from ciflow.adapters.opendss.script import Script
from ciflow.compiled.arrays import Array, Floats
from ciflow.errors import CaseError, warn
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.newton import given_of
from ciflow.multiphase.series import FeederInputs

# For each mode, the steps and the seconds of one that OpenDSS takes unless told otherwise.
_MODES = {"daily": (24, 3600.0), "yearly": (8760, 3600.0), "duty": (100, 1.0)}
_STARTING_LATE = ("generator", "duty"), ("pvsystem", "duty"), ("pvsystem", "yearly")
_SECONDS = {"s": 1.0, "m": 60.0, "h": 3600.0}


class Shape(NamedTuple):
    """`values` has a row for P and one for Q. Without an `interval`, they are at these `hours`."""

    values: Floats
    interval: float
    hours: Floats
    is_actual: bool = False
    has_q: bool = False
    is_stepped: bool = False

    def at(self, hours: Floats) -> Floats:
        count = self.values.shape[1]
        if self.interval:
            index = (np.floor if self.is_stepped else np.rint)(hours / self.interval).astype(int)
            return self.values[:, (index - 1) % count]
        last = self.hours[-1] or 1.0
        hours = np.where(hours > last, hours % last, hours)
        return np.array([np.interp(hours, self.hours, row) for row in self.values])


class Follower(NamedTuple):
    """An element with a shape. Where that has no Q, an actual P brings `q_per_p` with it."""

    element: int
    shape: str
    moves_q: bool = True
    q_per_p: float = 0.0
    inverter: Inverter | None = None
    temperature: str = ""
    late_hours: float = 0.0


@dataclass
class Shapes:
    """`obstacle` says why a series cannot follow them, and `cautions` where it does not."""

    shapes: dict[str, Shape] = field(default_factory=dict)
    followers: list[Follower] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    mode: str = ""
    steps: int = 0
    step_hours: float = 1.0
    start_hours: float = 0.0
    obstacle: str = ""
    remark: str = ""

    def __call__(self, feeder: Feeder) -> "ShapeRows":
        if self.obstacle or not self.followers:
            raise CaseError(self.obstacle or "the feeder has no load shapes; pass a profile")
        for caution in self.cautions:
            warn(caution)
        return ShapeRows(self, feeder)


class ShapeRows:
    """Two columns for each shape, then two for each PV system. Ask for the chunks in order."""

    def __init__(self, shapes: Shapes, feeder: Feeder) -> None:
        import pandas as pd

        self._shapes, self._inverters = shapes, [f for f in shapes.followers if f.inverter]
        keys = ((f.shape, f.late_hours) for f in shapes.followers if not f.inverter)
        self._names = list(dict.fromkeys(keys))
        self._are_on = [True] * len(self._inverters)
        self._hours: Array = shapes.start_hours + shapes.step_hours * np.arange(1, shapes.steps + 1)
        self.labels = pd.Index(self._hours, name="hour")
        self.varies_grid = False

    def values(self, span: slice, out: Floats) -> Floats:
        hours, shapes = self._hours[span], self._shapes.shapes
        parts = [shapes[name].at(hours + late) for name, late in self._names]
        for k, follower in enumerate(self._inverters):
            sun, heat = (
                shapes[name].at(hours + late)[0] if name else None
                for name, late in ((follower.shape, follower.late_hours), (follower.temperature, 0))
            )
            assert follower.inverter is not None
            output, self._are_on[k] = follower.inverter.output(
                len(hours), sun, heat, self._are_on[k]
            )
            parts.append(output)
        out[:] = np.vstack(parts).T
        return out

    def inputs_on(self, feeder: Feeder) -> FeederInputs:
        base, loads, entries = given_of(feeder), feeder.loads, []
        owners = feeder.element_of[loads.plus]
        columns: dict[object, int] = {n: 2 * k for k, n in enumerate(self._names)}
        columns |= {f.element: 2 * (len(self._names) + k) for k, f in enumerate(self._inverters)}
        for f in self._shapes.followers:
            own = range(*np.searchsorted(owners, (f.element, f.element + 1)))
            column = columns[f.element if f.inverter else (f.shape, f.late_hours)]
            shape = None if f.inverter else self._shapes.shapes[f.shape]
            for k in own:
                per_kw = loads.factor[k] / (1000 * len(own))
                of_p, of_q = (column, per_kw), (column + 1, per_kw)
                if shape and not shape.is_actual:
                    of_p, of_q = (column, base[2 * k]), (column + 1, base[2 * k + 1])
                elif shape and not shape.has_q:
                    of_q = column, per_kw * f.q_per_p
                entries += [(2 * k, *of_p), (2 * k + 1, *of_q)][: 1 + f.moves_q]
        place, column_of, weight = np.array(entries).T.copy()
        base[place.astype(int)] = 0
        return FeederInputs(
            base=base,
            column=column_of.astype(np.int64),
            place=place.astype(np.int64),
            weight=weight,
            width=2 * len(columns),
        )


def read_shapes(script: Script, elements: Sequence[Element]) -> Shapes:
    asked = script.timing.get("mode", "")
    mode = next((m for m in _MODES if asked and (m.startswith(asked) or asked.startswith(m))), None)
    mode = None if asked[:2] in ("di", "dy") else "daily" if asked == "d" else mode
    instance, found = script.instance, Shapes()
    if instance.ActiveCircuit.LoadShapes.Count > 1 or mode:
        owners = [
            (k, Properties(instance, str(element), element.place))
            for k, element in enumerate(elements)
            if element.kind in (*CONVERTING, *SOURCES)
        ]
        named = (m for m in _MODES if any(own.word(m) for _, own in owners))
        found.mode = mode or next(named, "")
        for k, own in owners if found.mode else ():
            _follow(script, found, k, own, found.mode)
    try:
        _set_times(found, script.timing, mode)
    except ValueError as error:
        found.obstacle = f"the script's stepsize, number or time cannot be read: {error}"
    if mode and script.timed_solves > 1:
        found.cautions.append(
            "the script solves, changes and solves again over time; this series is its last Solve "
            "alone, on the circuit as the script leaves it"
        )
    if asked and not asked.startswith("s"):
        if not mode:
            found.obstacle = f"the script sets mode={asked}; ciflow steps daily, yearly and duty"
        found.remark = f"the script sets mode={asked}; this is its snapshot, without load shapes"
    return found


def _follow(script: Script, found: Shapes, element: int, own: Properties, mode: str) -> None:
    kind = own.name.partition(".")[0]
    name = own.word(mode) or own.word("daily") * ((kind, mode) != ("generator", "yearly"))
    heat = own.word(f"t{mode}") or own.word("tdaily") if kind == "pvsystem" else ""
    if not (name or heat) or (kind in FIXED_Q and own.word("status") == "fixed"):
        return
    if kind == "storage":
        found.cautions.append(f"{own.name} stays at its set output, whatever its shape")
        return
    if kind in SOURCES:
        cause = "has a shape, but ciflow holds a source's voltage constant: take the shape off"
        found.obstacle = str(script.refusal(own.name, cause))
        return
    heat = heat and f"tshape.{heat}"
    for each in {name, heat} - found.shapes.keys() - {""}:
        found.shapes[each] = _read_shape(script.instance, each)
    starts_late = (kind, mode) in _STARTING_LATE and own.word(mode)
    late = own.number("dutystart") if starts_late else 0.0
    if name and found.shapes[name].is_stepped and not found.shapes[name].interval:
        cause = "has interpolation=edge at uneven hours, which ciflow cannot follow"
        found.obstacle = str(script.refusal(f"loadshape.{name}", cause))
    if kind == "load" and mode == "yearly" and own.word("cvrcurve") and own.number("model") == 4:
        found.obstacle = str(script.refusal(own.name, "has a cvrcurve, which ciflow cannot follow"))
    if kind == "pvsystem":
        try:
            inverter = read_inverter(script.instance, own)
            found.followers.append(
                Follower(
                    element=element,
                    shape=name,
                    moves_q=True,
                    q_per_p=0.0,
                    inverter=inverter,
                    temperature=heat,
                    late_hours=late,
                )
            )
        except NotImplementedError as error:
            found.obstacle = str(script.refusal(own.name, f"{error}; pass profiles"))
        return
    moves_q, factor = int(own.number("model")) not in FIXED_Q[kind], own.number("pf")
    q_per_p = copysign(sqrt(1 / factor**2 - 1), factor) if factor and kind == "load" else 0.0
    found.followers.append(
        Follower(element=element, shape=name, moves_q=moves_q, q_per_p=q_per_p, late_hours=late)
    )


def _read_shape(instance: Instance, name: str) -> Shape:
    own = Properties(instance, name if name.startswith("tshape.") else f"loadshape.{name}")
    if not own.number("npts"):
        return Shape(values=np.ones((2, 1)), interval=1.0, hours=np.empty(0))
    interval = own.number("interval")
    hours = np.empty(0) if interval else np.array(own.numbers("hour"))
    if name.startswith("tshape."):
        return Shape(values=np.array([own.numbers("temp")]), interval=interval, hours=hours)
    shapes = instance.ActiveCircuit.LoadShapes
    shapes.Name = name
    p, q = np.array(shapes.Pmult), np.array(shapes.Qmult)
    has_q = len(q) == len(p) and bool(q.any())
    values, is_stepped = np.array((p, q if has_q else p)), own.word("interpolation") == "edge"
    return Shape(
        values=values,
        interval=interval,
        hours=hours,
        is_actual=shapes.UseActual,
        has_q=has_q,
        is_stepped=is_stepped,
    )


def _set_times(found: Shapes, timing: dict[str, str], mode: str | None) -> None:
    """Without a mode, the steps are the finest shape's, for as long as the longest one lasts."""
    if mode:
        steps, seconds = _MODES[mode]
        if size := timing.get("stepsize"):
            seconds = float(size.rstrip("smh")) * _SECONDS.get(size[-1], 1.0)
        found.steps, found.step_hours = int(float(timing.get("number", steps))), seconds / 3600
        hour, second = (*timing.get("time", "0").replace(",", " ").split(), "0")[:2]
        found.start_hours = (
            float(timing.get("hour", hour)) + float(timing.get("sec", second)) / 3600
        )
    elif shapes := found.shapes.values():
        gaps = [s.interval or np.diff(s.hours).min(initial=np.inf) for s in shapes]
        ends = [s.interval * s.values.shape[1] or s.hours[-1] for s in shapes]
        found.step_hours = min((gap for gap in gaps if 0 < gap < np.inf), default=1.0)
        found.steps = max(1, round(max(ends) / found.step_hours))
