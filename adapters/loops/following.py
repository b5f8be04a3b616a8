"""Following pandapower's controllers through their rounds, with a compiled solve between."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pandapower.control.controller.DERController import DERController

from ciflow.adapters.api.study import Studies
from ciflow.adapters.loops.ders import Ders
from ciflow.adapters.loops.discrete import DiscreteControls
from ciflow.adapters.loops.positions import NetValues, Slots
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.profiles.steps import GridSteps, Steps
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.solving.search import StartSearch
from ciflow.statuses import SOLVED
from ciflow.studies.batches.batch import Batch
from ciflow.studies.repeat import Repeater, can_repeat
from ciflow.studies.rounds import AT_REST, MOVED, UNDECIDED, play_round
from ciflow.studies.rows.description import P, Q

# The grids whose solvers are kept have about so many buses together.
_KEPT_BUSES = 100_000


class _Level(NamedTuple):
    """A level has its turn once the lower ones rest."""

    discrete: DiscreteControls
    ders: Ders | None


class _Stance(NamedTuple):
    """The grid at one set of positions. By level, the buses that the controllers watch, or -1."""

    grid: Network
    search: StartSearch
    repeater: Repeater
    of_discrete: list[Ints]
    of_ders: list[Ints]


class _Step(NamedTuple):
    """The `values` of its row, and the `positions`, are moved in place."""

    steps: Steps
    values: Floats
    changes: GridSteps | None  # Of this step alone.
    positions: Floats
    columns: Ints  # Of the values, for each of the DERs' slots.


class Follower:
    """What a step ends with are the positions of the taps and shunts, then the DERs' powers."""

    def __init__(
        self, net: Net, levels: Sequence[Sequence[Any]], studies: Studies, most_rounds: int
    ) -> None:
        assert isinstance(studies.solver, Batch)
        self._batch, self._variants = studies.solver, studies.engine.variants
        self._positions, self._powers, self._most_rounds = Slots(net), Slots(net), most_rounds
        self._shunts: dict[int, Any] = {}
        self._levels = [self._level(net, controllers) for controllers in levels if controllers]
        self._ders = [level.ders for level in self._levels if level.ders]
        self._reset = [slot for slot, each in self._shunts.items() if each.reset_at_init]
        self._stances: dict[bytes, _Stance] = {}
        self._last: _Stance | None = None

    def _level(self, net: Net, controllers: Sequence[Any]) -> _Level:
        ders = [each for each in controllers if type(each) is DERController]
        others = [each for each in controllers if type(each) is not DERController]
        return _Level(
            discrete=DiscreteControls(net, others, self._positions, self._shunts),
            ders=Ders(net, ders, self._powers) if ders else None,
        )

    def put_into_net(self, ended: Floats) -> None:
        self._positions.write(ended)
        self._powers.write(ended[len(self._positions) :])
        for slot, control in self._shunts.items():
            control.step = ended[slot]
        for ders in self._ders:
            ders.catch_up_with_net()

    def written(self, ended: Floats) -> NetValues:
        """Of [step, slot]."""
        powers = ended[:, len(self._positions) :]
        return self._positions.written(ended) | self._powers.written(powers)

    def unfed(self, count: int) -> NetValues:
        """Room for the DERs' cells among the profiles."""
        return self._powers.written(np.zeros((count, len(self._powers))))

    def follow(self, steps: Steps, span: slice, labels: Sequence[Any], fed: NetValues) -> Floats:
        """From the net as it is, where each step ends; up to one that cannot be told."""
        values, changes, columns = steps.values(span), steps.of_grid(span), self._columns(steps)
        positions, powers = self._positions.read(), self._powers.read()
        for ders in self._ders:
            powers[ders.slots[0]] = ders.last_p()
        is_kept = ~self._powers.are_among(fed)
        ended = np.empty((len(values), len(positions) + len(powers)))
        for row, label in enumerate(labels):
            if self._reset:
                positions[self._reset] = 0
            own = changes and changes._replace(values=changes.values[row : row + 1])
            step = _Step(
                steps=steps, values=values[row], changes=own, positions=positions, columns=columns
            )
            if self._ders:
                step.values[columns[is_kept]] = powers[is_kept]
            if not self._settle(step, label, powers):
                return ended[:row]
            ended[row, : len(positions)] = positions
            if self._ders:
                ended[row, len(positions) :] = powers = step.values[columns]
        return ended

    def _columns(self, steps: Steps) -> Ints:
        grid, columns = self._batch.grid, np.empty(len(self._powers), np.int64)
        inputs = steps.inputs_on(grid)
        keys = zip(
            inputs.is_gen.tolist(), inputs.element.tolist(), inputs.quantity.tolist(), strict=True
        )
        column_of = {key: column for column, key in enumerate(keys)}
        for ders in self._ders:
            assert grid.demands is not None
            rows = list(map(grid.demands.rows.row, ders.units))
            columns[ders.slots] = [[column_of[False, row, part] for row in rows] for part in (P, Q)]
        return columns

    def _settle(self, step: _Step, label: Any, last_powers: Floats) -> bool:
        try:
            for ders in self._ders:
                ders.begin(label, last_powers[ders.slots[0]])
            stance = self._solved(step)
            for number in range(len(self._levels)):
                for _ in range(self._most_rounds):
                    if not stance or (outcome := self._play(number, stance, step)) == UNDECIDED:
                        return False
                    if outcome == AT_REST:
                        break
                    stance = self._solved(step)
                else:
                    return False
        except (AssertionError, KeyError, ValueError):  # A profile's, a Q model's or an area's.
            return False
        return True

    def _play(self, number: int, stance: _Stance, step: _Step) -> int:
        (discrete, ders), voltage = self._levels[number], stance.repeater.state.voltage
        outcome = play_round(discrete.rules, stance.of_discrete[number], voltage, step.positions)
        if ders is None or outcome == UNDECIDED:
            return outcome
        buses, columns = stance.of_ders[number], step.columns[ders.slots]
        powers = step.values[columns]
        if not ders.play(np.where(buses >= 0, np.abs(voltage[buses]), np.nan), powers):
            return outcome
        step.values[columns] = powers
        return MOVED

    def _solved(self, step: _Step) -> _Stance | None:
        key = step.positions.tobytes() + (step.changes.values.tobytes() if step.changes else b"")
        stance = self._stances.get(key) or self._new_stance(key, step)
        is_solved = stance and stance.repeater.run(self._start(stance), step.values) == SOLVED
        self._last = stance if is_solved else None
        return self._last

    def _start(self, stance: _Stance) -> Complexes:
        last = self._last
        if last is stance or (last and np.array_equal(last.grid.island, stance.grid.island)):
            return last.repeater.state.voltage
        return stance.search.start("estimate")[1]

    def _new_stance(self, key: bytes, step: _Step) -> _Stance | None:
        batch, cells = self._batch, step.changes.cells(0) if step.changes else ()
        try:
            grid = self._variants.with_cells((*cells, *self._positions.cells(step.positions)))
        except CaseError:
            return None
        search = StartSearch(grid, batch.algorithm, batch.on(grid).new_workspace())
        if not can_repeat(search, batch.options, inputs := step.steps.inputs_on(grid)):
            return None
        if len(self._stances) > 4 + _KEPT_BUSES // (200 + batch.width):
            del self._stances[next(iter(self._stances))]
        self._stances[key] = _Stance(
            grid=grid,
            search=search,
            repeater=Repeater(search, batch.options, inputs),
            of_discrete=[_nodes(grid, level.discrete.buses) for level in self._levels],
            of_ders=[
                _nodes(grid, level.ders.buses if level.ders else []) for level in self._levels
            ],
        )
        return self._stances[key]


def _nodes(grid: Network, ids: Sequence[Any]) -> Ints:
    rows = grid.labels.bus
    bus = rows.position[np.array([rows.row(id_) for id_ in ids], np.int64)]
    return np.where((bus >= 0) & grid.supplied[bus], bus, -1)
