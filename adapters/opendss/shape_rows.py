"""A script's shapes as the rows of a series."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ciflow.adapters.opendss import storage
from ciflow.adapters.opendss.pv import PvSystem
from ciflow.adapters.opendss.shapes import Follower, Shapes
from ciflow.adapters.opendss.storage import KVAR, KW, STATE, Batteries, Battery, BatteryColumns
from ciflow.compiled.arrays import Floats
from ciflow.compiled.ref import ref
from ciflow.inverters.laws import RUNNING, laws_of
from ciflow.inverters.response import outputs
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.newton import given_of
from ciflow.multiphase.series import FeederInputs

# A shape's columns. The last is its P where it has no Q. A PV system has KW, KVAR and STATE.
_OF_P, _OF_Q, _P_WITHOUT_Q, _WIDTH = range(4)


class _Entry(NamedTuple):
    place: int
    column: int
    weight: float


class ShapeRows:
    """Ask for the chunks in order. The limits of a unit on a curve are left to the solve."""

    varies_grid = False

    def __init__(self, shapes: Shapes, feeder: Feeder) -> None:
        import pandas as pd

        self._shapes, self._hours = shapes, shapes.clock.hours()
        self.labels = pd.Index(self._hours, name="hour")
        self._on_curves = {
            int(feeder.load_owners[unit.loads[0]]): k for k, unit in enumerate(feeder.inverters)
        }
        self._columns: dict[object, int] = {}
        self.width = 0
        for follower in shapes.followers:
            if self._columns.setdefault(_key(follower), self.width) == self.width:
                self.width += storage.WIDTH if isinstance(follower.unit, Battery) else _WIDTH
        self._pv = [(f, f.unit) for f in shapes.followers if isinstance(f.unit, PvSystem)]
        self._are_on = [unit.was_on for _, unit in self._pv]
        self._laws = ref(laws_of([unit.converter.law for _, unit in self._pv]))

    def running(self) -> dict[int, bool]:
        """For each PV system's element, whether it is on after the steps so far."""
        return {f.element: is_on for (f, _), is_on in zip(self._pv, self._are_on, strict=True)}

    def values(self, span: slice, out: Floats) -> Floats:
        hours, known = self._hours[span], dict[tuple[str, float], Floats]()

        def shape(name: str, late: float) -> Floats:
            if (name, late) not in known:
                known[name, late] = self._shapes.shapes[name].at(hours + late)
            return known[name, late]

        for follower in {_key(f): f for f in self._shapes.followers}.values():
            own = out[:, self._columns[_key(follower)] :]
            values = shape(follower.shape, follower.late_hours)
            if isinstance(follower.unit, Battery):
                own[:, : storage.WIDTH] = 0.0
                own[:, storage.SIGNAL] = follower.factor * values[0]
                own[:, storage.HOUR] = hours % 24
            elif follower.unit is None:
                p, q = values
                own[:, _OF_P], own[:, _OF_Q], own[:, _P_WITHOUT_Q] = p, q, p * (q == 0)
        if self._pv:
            self._fill_pv(out, shape)
        return out

    def _fill_pv(self, out: Floats, shape: Callable[[str, float], Floats]) -> None:
        stated = np.empty((len(out), len(self._pv)), np.complex128)
        state = np.empty(stated.shape, np.int64)
        for k, (follower, unit) in enumerate(self._pv):
            sun = shape(follower.shape, follower.late_hours)[0]
            heat = shape(follower.temperature, 0.0)[0] if follower.temperature else None
            stated[:, k], state[:, k] = unit.available(len(out), sun, heat, self._are_on[k])
            self._are_on[k] = state[-1, k] == RUNNING
        limited = outputs(self._laws, stated, np.ones(stated.shape), state)
        power = np.where([f.element in self._on_curves for f, _ in self._pv], stated, limited)
        first = np.array([self._columns[_key(follower)] for follower, _ in self._pv])
        out[:, first + KW] = power.real
        out[:, first + KVAR] = power.imag
        out[:, first + STATE] = state

    def inputs_on(self, feeder: Feeder) -> FeederInputs:
        base, followers = given_of(feeder), self._shapes.followers
        entries = [entry for f in followers for entry in self._entries(feeder, base, f)]
        place = np.array([entry.place for entry in entries], np.int64)
        base[place] = 0
        units = [
            BatteryColumns(
                battery=f.unit,
                element=f.element,
                column=self._columns[_key(f)],
                is_controlled=f.element in self._on_curves,
            )
            for f in followers
            if isinstance(f.unit, Battery)
        ]
        return FeederInputs(
            base=base,
            column=np.array([entry.column for entry in entries], np.int64),
            place=place,
            weight=np.array([entry.weight for entry in entries], float),
            width=self.width,
            dispatcher=Batteries(units, self._shapes.clock.step_seconds / 3600) if units else None,
        )

    def _entries(self, feeder: Feeder, base: Floats, follower: Follower) -> Iterator[_Entry]:
        own = feeder.loads.of_element(feeder.primitives.first, follower.element).tolist()
        first, shape = self._columns[_key(follower)], self._shapes.shapes[follower.shape]
        if follower.unit and follower.element in self._on_curves:
            state = len(base) - len(feeder.inverters) + self._on_curves[follower.element]
            yield _Entry(place=state, column=first + STATE, weight=1.0)
        for k in own:
            per_kw = feeder.loads.factor[k] / (1000 * len(own))
            if follower.unit:
                of_p, of_q = {KW: -abs(per_kw)}, {KVAR: -abs(per_kw)}
            elif shape.is_actual:
                of_p = {_OF_P: per_kw}
                of_q = {_OF_Q: per_kw, _P_WITHOUT_Q: per_kw * follower.q_per_p}
            else:
                p, q = follower.factor * base[2 * k : 2 * k + 2]
                of_p, of_q = {_OF_P: p}, {_OF_Q: q}
            for place, weights in ((2 * k, of_p), (2 * k + 1, of_q))[: 1 + follower.moves_q]:
                for column, weight in weights.items():
                    yield _Entry(place=place, column=first + column, weight=weight)


def _key(follower: Follower) -> object:
    """Elements with the same one share their columns."""
    return follower.element if follower.unit else (follower.shape, follower.late_hours)
