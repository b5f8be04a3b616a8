"""All controls of a feeder together: what they see, and which of them acts next."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Complexes, Ints
from ciflow.multiphase.controls.protocol import Action, ControlState
from ciflow.multiphase.model.feeder import Feeder

ControlStates = tuple[ControlState, ...]


class ControlQueue:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self.controls = feeder, feeder.controls
        self.initial = tuple(
            ControlState(position=c.position, is_reversed=c.is_reversed) for c in self.controls
        )
        self._nodes, self._node_spans = _joined([c.nodes for c in self.controls])
        self._conductors, self._spans = _joined([c.conductors for c in self.controls])
        self._volts = 1000 * np.append(feeder.base_kv, 0.0)[self._nodes]
        self._amps = 1000 * feeder.base_mva / feeder.conductor_kv[self._conductors]
        self._places: dict[int, tuple[Ints, Ints, Complexes]] = {}

    def actions(
        self, y: Complexes, voltage: Complexes, control_states: ControlStates
    ) -> Iterator[list[Action]]:
        """For each row of voltages."""
        volts = (voltage[:, self._nodes] * self._volts).tolist()
        amps = (self._feeder.terms.currents(y, self._conductors, voltage) * self._amps).tolist()
        parts = list(zip(self.controls, self._node_spans, self._spans, control_states, strict=True))
        for v, i in zip(volts, amps, strict=True):
            yield [control.action(v[at], i[of], state) for control, at, of, state in parts]

    def settings(self, control_states: ControlStates, actions: Sequence[Action]) -> list[Setting]:
        parts = zip(self.controls, control_states, actions, strict=True)
        return [control.setting(state, action.value) for control, state, action in parts]

    def carried(self, control_states: ControlStates) -> ControlStates:
        """For the next step of a series."""
        return tuple(state._replace(has_just_opened=False) for state in control_states)

    def adjust(self, y: Complexes, k: int, position: float) -> Ints:
        """Write the terms of control k's element at this position, and return its nodes."""
        if k not in self._places:
            first, node = self._feeder.primitives.first, self._feeder.primitives.node
            terms = self._feeder.terms
            element, basis = self.controls[k].element, self.controls[k].basis
            own = slice(first[element], first[element + 1])
            kept = node[own] != self._feeder.size
            places = (terms.begin[own, None] + np.arange(np.count_nonzero(kept))).ravel()
            self._places[k] = node[own], places, basis[:, :, kept].reshape(len(basis), -1)
        nodes, places, basis = self._places[k]
        y[places] = np.dot(self.controls[k].weights(position), basis)
        return nodes


def next_control_states(control_states: ControlStates, actions: Sequence[Action]) -> ControlStates:
    """Of the controls that have an action pending, those with the shortest delay do."""
    pairs = list(zip(control_states, actions, strict=True))
    soonest = min((action.delay for state, action in pairs if action.state != state), default=None)
    return tuple(action.state if action.delay == soonest else state for state, action in pairs)


def _joined(parts: Sequence[Sequence[int]]) -> tuple[Ints, list[slice]]:
    edges = accumulate(map(len, parts), initial=0)
    joined = np.array([index for part in parts for index in part], np.int64)
    return joined, [slice(*pair) for pair in pairwise(edges)]
