"""pandapower's DiscreteTapControl and DiscreteShuntController, followed by their own rule."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pandapower.control import DiscreteTapControl

from ciflow.adapters.loops.positions import Slots
from ciflow.adapters.loops.ways import NoBatch, describe
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.profiles.steps import GridSteps, Steps
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.compiled.ref import ref
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.solving.search import StartSearch
from ciflow.statuses import SOLVED
from ciflow.studies.batches.batch import Batch
from ciflow.studies.repeat import Repeater, can_repeat
from ciflow.studies.rounds import AT_REST, UNDECIDED, Rules, play_round
from ciflow.studies.rows.variants import Variants

# The grids whose solvers are kept have about so many buses together.
_KEPT_BUSES = 100_000


class _Rule(NamedTuple):
    """One entry of Rules, and the id of the bus that it watches."""

    level: int
    slot: int
    bus: Any
    lower: float
    upper: float
    when_high: float
    lowest: float
    highest: float
    is_shunt: bool


class _Stance(NamedTuple):
    """The grid at one set of positions."""

    grid: Network
    search: StartSearch
    repeater: Repeater
    bus: Ints


class DiscreteControls:
    """The controllers have been through a step, so they know their trafos' data."""

    def __init__(self, net: Net, levels: Sequence[Sequence[Any]], most_rounds: int) -> None:
        self.slots, self._most_rounds = Slots(net), most_rounds
        self._shunts: dict[int, Any] = {}
        found: list[_Rule] = []
        for level, controllers in enumerate(levels):
            for each in controllers:
                read = self._tap_rules if type(each) is DiscreteTapControl else self._shunt_rules
                own = list(read(net, each, level))
                if not all(rule.lower < rule.upper for rule in own):
                    raise NoBatch(f"{describe(each)} has an empty band")
                found += own
        self._buses, self._rules = [rule.bus for rule in found], ref(_as_arrays(found))
        self._reset = [slot for slot, each in self._shunts.items() if each.reset_at_init]
        self._stances: dict[bytes, _Stance] = {}
        self._last: _Stance | None = None

    def _tap_rules(self, net: Net, control: Any, level: int) -> Iterator[_Rule]:
        if control.nothing_to_do(net):
            return
        ids = np.atleast_1d(control.element_index)

        def own(values: Any, k: int) -> Any:
            return np.broadcast_to(values, ids.shape)[k]

        for k, id_ in enumerate(ids.tolist()):
            yield _Rule(
                level=level,
                slot=self.slots.of(control.element, "tap_pos", id_),
                bus=own(control.trafobus, k),
                lower=own(control.vm_lower_pu, k),
                upper=own(control.vm_upper_pu, k),
                when_high=own(control.tap_side_coeff * control.tap_sign, k),
                lowest=own(control.tap_min, k),
                highest=own(control.tap_max, k),
                is_shunt=False,
            )

    def _shunt_rules(self, net: Net, control: Any, level: int) -> Iterator[_Rule]:
        shunt = net["shunt"].loc[control.shunt_index]
        slot = self.slots.of("shunt", "step", control.shunt_index)
        is_shared = self._shunts.setdefault(slot, control) is not control
        if is_shared or control.step != shunt["step"] or control.increment <= 0:
            raise NoBatch(f"{describe(control)} counts other steps than its shunt has")
        if shunt["in_service"]:
            yield _Rule(
                level=level,
                slot=slot,
                bus=control.controlled_bus,
                lower=control.vm_set_pu - control.tol,
                upper=control.vm_set_pu + control.tol,
                when_high=control.increment * np.sign(shunt["q_mvar"]),
                lowest=control.step_min if control.check_step_bounds else -np.inf,
                highest=control.step_max if control.check_step_bounds else np.inf,
                is_shunt=True,
            )

    def put_into_net(self, positions: Floats) -> None:
        self.slots.write(positions)
        for slot, control in self._shunts.items():
            control.step = positions[slot]

    def follow(
        self, batch: Batch, variants: Variants[Network], steps: Steps, span: slice
    ) -> Floats:
        """From the net's positions, where each step ends; up to one that cannot be told."""
        values, changes, positions = steps.values(span), steps.of_grid(span), self.slots.read()
        ended = np.empty((len(values), len(positions)))

        def solved(row: int) -> _Stance | None:
            key = positions.tobytes() + (changes.values[row].tobytes() if changes else b"")
            stance = self._stances.get(key) or self._new_stance(
                key, _varied(variants, changes, row, self.slots.cells(positions)), batch, steps
            )
            is_solved = stance and stance.repeater.run(self._start(stance), values[row]) == SOLVED
            self._last = stance if is_solved else None
            return self._last

        for row in range(len(values)):
            if self._reset:
                positions[self._reset] = 0
            level = rounds = 0
            while level != AT_REST:
                if level == UNDECIDED or rounds >= self._most_rounds or not (at := solved(row)):
                    return ended[:row]
                moved = play_round(self._rules, level, at.bus, at.repeater.state.voltage, positions)
                level, rounds = moved, 1 + (rounds if moved == level else 0)
            ended[row] = positions
        return ended

    def _start(self, stance: _Stance) -> Complexes:
        last = self._last
        if last is stance or (last and np.array_equal(last.grid.island, stance.grid.island)):
            return last.repeater.state.voltage
        return stance.search.start("estimate")[1]

    def _new_stance(
        self, key: bytes, grid: Network | None, batch: Batch, steps: Steps
    ) -> _Stance | None:
        if grid is None:
            return None
        search = StartSearch(grid, batch.algorithm, batch.on(grid).new_workspace())
        if not can_repeat(search, batch.options, inputs := steps.inputs_on(grid)):
            return None
        if len(self._stances) > 4 + _KEPT_BUSES // (200 + batch.width):
            del self._stances[next(iter(self._stances))]
        rows = grid.labels.bus
        bus = rows.position[np.array([rows.row(id_) for id_ in self._buses], np.int64)]
        self._stances[key] = _Stance(
            grid=grid,
            search=search,
            repeater=Repeater(search, batch.options, inputs),
            bus=np.where((bus >= 0) & grid.supplied[bus], bus, -1),
        )
        return self._stances[key]


def _varied(
    variants: Variants[Network], changes: GridSteps | None, row: int, cells: list[Any]
) -> Network | None:
    try:
        return variants.with_cells((*(changes.cells(row) if changes else ()), *cells))
    except CaseError:
        return None


def _as_arrays(rules: list[_Rule]) -> Rules:
    def column(name: str, dtype: type) -> Any:
        return np.array([getattr(rule, name) for rule in rules], dtype)

    return Rules(
        level=column("level", np.int64),
        slot=column("slot", np.int64),
        lower=column("lower", float),
        upper=column("upper", float),
        when_high=column("when_high", float),
        lowest=column("lowest", float),
        highest=column("highest", float),
        is_clipped=column("is_shunt", bool),
        rests_unsupplied=~column("is_shunt", bool),
    )
