"""Which of a script's elements follow which shapes, in its mode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.opendss.elements import CONVERTING, SOURCES, STEP_CONTROLS, Element
from ciflow.adapters.opendss.history import History
from ciflow.adapters.opendss.instance import Instance, Properties
from ciflow.adapters.opendss.invcontrol import Unit
from ciflow.adapters.opendss.inverters import kvar_per_kw
from ciflow.adapters.opendss.loads import FIXED_Q, loads_are_admittances
from ciflow.adapters.opendss.pv import PvSystem
from ciflow.adapters.opendss.storage import Battery
from ciflow.adapters.opendss.timing import MOST_STEPS, TIMED_MODES, Clock, clock_of, controls_wait
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError, warn
from ciflow.multiphase.model.feeder import Feeder

_STARTING_LATE = ("generator", "duty"), ("pvsystem", "duty"), ("pvsystem", "yearly")


class Shape(NamedTuple):
    """`values` has a row for P and one for Q. Without an `interval`, they are at these `hours`."""

    values: Floats
    interval: float
    hours: Floats
    is_actual: bool = False
    is_stepped: bool = False

    def at(self, hours: Floats) -> Floats:
        count = self.values.shape[1]
        if self.interval:
            index = (np.floor if self.is_stepped else np.rint)(hours / self.interval).astype(int)
            return self.values[:, (index - 1) % count]
        last = self.hours[-1] or 1.0
        hours = np.where(hours > last, hours % last, hours)
        return np.array([np.interp(hours, self.hours, row) for row in self.values])


_LEVEL = Shape(values=np.ones((2, 1)), interval=1.0, hours=np.empty(0))


class Follower(NamedTuple):
    """An element that changes in a series. Its `shape` counts `factor` times; "" is all ones.

    Where an actual shape has no Q, its P brings `q_per_p` with it.
    """

    element: int
    shape: str
    factor: float = 1.0
    moves_q: bool = True
    q_per_p: float = 0.0
    unit: Unit | None = None
    temperature: str = ""
    late_hours: float = 0.0


@dataclass
class Shapes:
    """`obstacle` says why a series cannot follow them, and `cautions` where it does not."""

    clock: Clock
    mode: str = ""
    shapes: dict[str, Shape] = field(default_factory=lambda: {"": _LEVEL})
    followers: list[Follower] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    obstacle: str = ""
    remark: str = ""

    def __call__(self, feeder: Feeder) -> Any:
        from ciflow.adapters.opendss.shape_rows import ShapeRows

        if self.obstacle or not self.followers:
            raise CaseError(self.obstacle or "the feeder has no load shapes; pass a profile")
        for caution in self.cautions:
            warn(caution)
        return ShapeRows(self, feeder)


class ShapeReader:
    def __init__(self, instance: Instance, history: History, units: Mapping[int, Unit]) -> None:
        self._instance, self._history, self._units = instance, history, units
        self._found, self._mode = Shapes(clock_of(instance)), history.mode
        self._load_multiplier = instance.ActiveCircuit.Solution.LoadMult

    def read(self, elements: Sequence[Element], controls: Sequence[str]) -> Shapes:
        """Without a mode, the first of the timed ones that an element has a shape for counts."""
        found, is_timed = self._found, self._mode in TIMED_MODES
        if is_timed or self._instance.ActiveCircuit.LoadShapes.Count > 1:
            owners = [
                (k, Properties(self._instance, str(element), element.place))
                for k, element in enumerate(elements)
                if element.kind in (*CONVERTING, *SOURCES) and not element.is_open
            ]
            if not is_timed:
                named = (m for m in TIMED_MODES if any(own.word(m) for _, own in owners))
                self._mode = next(named, "")
            for k, own in owners if self._mode else ():
                self._follow(k, own)
        found.mode = self._mode
        if not is_timed:
            found.clock = _clock_for(list(found.shapes.values())[1:])
        self._note_what_differs(controls)
        return found

    def _note_what_differs(self, controls: Sequence[str]) -> None:
        found, history, asked = self._found, self._history, self._history.mode
        if asked != "snapshot":
            found.remark = (
                f"the script sets mode={asked}; this is its snapshot, without load shapes"
            )
        if asked not in ("snapshot", *TIMED_MODES):
            found.obstacle = f"the script sets mode={asked}; ciflow steps daily, yearly and duty"
        if found.clock.steps > MOST_STEPS:
            found.obstacle = f"the script asks for {found.clock.steps:,} steps, over {MOST_STEPS:,}"
        if asked in TIMED_MODES and history.timed_solves > 1:
            found.cautions.append(
                "the script solves over time more than once; this series is its last Solve alone, "
                "from where the others leave the circuit"
            )
        steps = [name for name in controls if name.startswith(STEP_CONTROLS)]
        curves = [name for name in controls if name.startswith("invcontrol.")]
        switches = [name for name in history.places if name.startswith("swtcontrol.")]
        if (delayed := steps + curves + switches) and controls_wait(self._instance, history):
            cause = (
                "and the other controls would wait out their delays in OpenDSS; ciflow's settle "
                "within each solve, as with controlmode=static"
            )
            history.cautions.append(history.sentence(delayed[0], cause))
        if steps and curves:
            cause = (
                f"acts together with {steps[0]}; in OpenDSS the positions that they reach depend "
                "on the inverters' damping, so its series may take others within the same bands"
            )
            found.cautions.append(history.sentence(curves[0], cause))
        if loads_are_admittances(self._instance):
            found.cautions.append("with loadmodel=admittance, OpenDSS may not follow the shapes")

    def _follow(self, element: int, own: Properties) -> None:
        kind, mode = own.name.partition(".")[0], self._mode
        name = own.word(mode) or own.word("daily") * ((kind, mode) != ("generator", "yearly"))
        starts_late = (kind, mode) in _STARTING_LATE and own.word(mode)
        late = own.number("dutystart") if starts_late else 0.0
        follower = Follower(element=element, shape=name and f"loadshape.{name}", late_hours=late)
        if kind in SOURCES and name:
            cause = "has a shape, but ciflow holds a source's voltage constant: take the shape off"
            self._found.obstacle = self._history.sentence(own.name, cause)
        elif isinstance(unit := self._units.get(element), PvSystem):
            heat = own.word(f"t{mode}") or own.word("tdaily")
            if name or heat:
                self._add(follower._replace(unit=unit, temperature=heat and f"tshape.{heat}"))
        elif isinstance(unit, Battery):
            if not unit.rests:
                self._add(self._with_signal(follower._replace(unit=unit), unit.mode))
        elif kind in FIXED_Q and (status := own.word("status")) != "fixed":
            # A yearly series knows no exemption from the load multiplier.
            is_caught = status == "exempt" and mode == "yearly"
            if name or is_caught:
                self._add(self._of_load(follower, own, self._load_multiplier if is_caught else 1.0))

    def _of_load(self, follower: Follower, own: Properties, factor: float) -> Follower:
        kind = own.name.partition(".")[0]
        holds_pf = kind == "load" and self._history.reactive.get(own.name, 0.0) is None
        return follower._replace(
            factor=factor,
            moves_q=int(own.number("model")) not in FIXED_Q[kind],
            q_per_p=kvar_per_kw(own.number("pf")) if holds_pf else 0.0,
        )

    def _with_signal(self, follower: Follower, dispatch: str) -> Follower:
        """A battery goes by its own shape, the circuit's load level, or the price."""
        if dispatch == "loadlevel":
            is_yearly, solution = self._mode == "yearly", self._instance.ActiveCircuit.Solution
            name = solution.DefaultYearly if is_yearly else solution.DefaultDaily
            growth = (1 + solution.pctGrowth / 100) ** (solution.Year - 1) if solution.Year else 1.0
            factor = growth * (1.0 if is_yearly else self._load_multiplier)
            return follower._replace(shape=f"loadshape.{name.lower()}", factor=factor)
        if dispatch == "price":
            settings = self._instance.ActiveCircuit.Settings
            if settings.PriceCurve and self._mode != "duty":
                return follower._replace(shape=f"priceshape.{settings.PriceCurve.lower()}")
            return follower._replace(shape="", factor=settings.PriceSignal)
        return follower

    def _add(self, follower: Follower) -> None:
        found = self._found
        for name in {follower.shape, follower.temperature} - found.shapes.keys():
            found.shapes[name] = shape = _read_shape(self._instance, name)
            if shape.is_stepped and not shape.interval:
                cause = "has interpolation=edge at uneven hours, which ciflow cannot follow"
                found.obstacle = self._history.sentence(name, cause)
        found.followers.append(follower)


def _read_shape(instance: Instance, name: str) -> Shape:
    own, (kind, _, id_) = Properties(instance, name), name.partition(".")
    if not own.number("npts"):
        return _LEVEL
    hours = np.empty(0) if own.number("interval") else np.array(own.numbers("hour"))
    if kind != "loadshape":
        values = np.array([own.numbers("temp" if kind == "tshape" else "price")])
        return Shape(values=values, interval=own.exactly("interval"), hours=hours)
    shapes, is_stepped = instance.ActiveCircuit.LoadShapes, own.word("interpolation") == "edge"
    has_q = own.number("npts") > 1 or bool(own.word("qmult"))
    shapes.Name = id_
    p, q = np.array(shapes.Pmult), np.array(shapes.Qmult)
    if not (has_q and len(q) == len(p)):
        q = 0 * p if shapes.UseActual else p
    return Shape(
        values=np.array((p, q)),
        interval=shapes.HrInterval,
        hours=hours,
        is_actual=shapes.UseActual,
        is_stepped=is_stepped,
    )


def _clock_for(shapes: Sequence[Shape]) -> Clock:
    """The steps are the finest shape's, for as long as the longest one lasts."""
    gaps = [s.interval or np.diff(s.hours).min(initial=np.inf) for s in shapes]
    ends = [s.interval * s.values.shape[1] or s.hours[-1] for s in shapes]
    hours = min((gap for gap in gaps if 0 < gap < np.inf), default=1.0)
    return Clock(steps=max(1, round(max(ends, default=24) / hours)), step_seconds=3600 * hours)
