"""One solve of a feeder: its starts, and the rounds of its controls and limits."""

from dataclasses import dataclass, field

import numpy as np

from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.grid.elements import PQ, PV
from ciflow.methods.iteration import Record, StoppingRule
from ciflow.methods.ramp import ramp_up
from ciflow.methods.table import ALGORITHMS
from ciflow.multiphase.controls.queue import ControlStates, next_control_states
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.holders import P, Q
from ciflow.multiphase.model.loads import is_regular, jumps
from ciflow.multiphase.newton import FeederNewton
from ciflow.statuses import status_of
from ciflow.studies.options import StudyOptions

# Below this share of its rated voltage, a load that keeps its power may be past the nose.
_SUSPECT = 0.6
_MOST_ROUNDS = 1000
_SHORTEST_STEP = 1e-3
_MOST_LATCHINGS, _LONGEST_CYCLE = 10, 4
_FIXED_STEPS, _RUNAWAY_PU = 100, 1e3
_DROOP_FACTORS = np.geomspace(1e6, 1, 13)[:-1].tolist()
_ONE_ROW = np.zeros(1, np.int64)
_ROUGH = StoppingRule(tolerance=1e-6, max_iterations=12, patience=3.0)


@dataclass
class Outcome:
    """Where a solve ended. After a failure, `voltage` is the solution at `share` of the loading.

    `hunting` names the controls that came back to where they had been, and were stopped. The
    `latched` loads keep their regular shares, though they are past the edge of that region.
    """

    feeder: Feeder
    options: StudyOptions
    given: Floats
    start: str
    record: Record
    converged: bool = False
    low_voltage: bool = False
    share: float | None = None
    voltage: Complexes = field(init=False)
    kind: Ints = field(init=False)
    latched: Ints = field(init=False)
    control_states: ControlStates = ()
    settings: list[Setting] = field(default_factory=list)
    hunting: tuple[str, ...] = ()

    @property
    def solved_share(self) -> float:
        """Of the load, up to a nose. NaN if raising the load from 0 has met none."""
        return self.share if self.share and self.share < 1 else np.nan

    @property
    def status(self) -> int:
        return status_of(self.converged, self.low_voltage, is_decided=self.solved_share < 1)


def solve_feeder(
    newton: FeederNewton,
    options: StudyOptions,
    given: Floats,
    control_states: ControlStates,
    start: Complexes | None = None,
) -> Outcome:
    """From `start`; if there is none or it fails, from the estimate, and then from no load."""
    feeder, record = newton.feeder, Record(iterates=[] if options.keep_iterates else None)
    outcome = Outcome(
        feeder=feeder,
        options=options,
        given=given,
        start="estimate" if start is None else "given",
        record=record,
    )
    newton.given, newton.kind[:] = given.copy(), feeder.holders.kind
    newton.circuit.curve[:] = feeder.loads.curve
    newton.move(control_states)
    newton.start(feeder.guess if start is None else start)
    seen = {control_states}
    while _converge(newton, outcome):
        if not (options.q_limits and _hold_at_limits(newton)) and not _act(newton, outcome, seen):
            outcome.converged = True
            break
    outcome.voltage, outcome.kind = newton.voltage.copy(), newton.kind.copy()
    outcome.control_states = newton.control_states
    if len(latched := np.flatnonzero(newton.circuit.curve != feeder.loads.curve)):
        latched = latched[~is_regular(feeder.loads, newton.across())[latched]]
    outcome.latched = latched
    return outcome


def is_suspect(feeder: Feeder, voltage: Complexes, rows: Ints) -> Bools:
    """For these rows of voltages."""
    if not len(collapsible := feeder.collapsible_loads):
        return np.zeros(len(rows), bool)
    plus, minus = (voltage[rows[:, None], nodes] for nodes in feeder.load_nodes[:, collapsible])
    across, least = plus - minus, _SUSPECT * feeder.loads.rated[collapsible]
    suspect: Bools = (across.real**2 + across.imag**2 < least**2).any(axis=1)
    return suspect


def past_q_limits(feeder: Feeder, voltage: Complexes) -> Floats:
    """The Q that each holder would have to give up to be within its limits."""
    q, holders = feeder.holders.powers(voltage).imag, feeder.holders
    excess: Floats = (q - np.clip(q, *holders.q_limits())) * (holders.kind == PV)
    return excess


def _converge(newton: FeederNewton, outcome: Outcome) -> bool:
    options, record, feeder = outcome.options, outcome.record, newton.feeder
    stopping = ALGORITHMS["ci_nr"].stopping(
        options.tolerance, options.max_iterations, bool(feeder.inverters)
    )
    is_first = not record.mismatches
    solved = newton.converge(stopping, record)
    if not solved and options.max_iterations is None:
        solved = _latch(newton, stopping, record) or _reduce_droop(newton, stopping, record)
    if solved and not is_suspect(feeder, newton.voltage[None], _ONE_ROW)[0]:
        return True
    if is_first and outcome.start == "given":
        outcome.start, outcome.record = "estimate", _renewed(record)
        newton.start(feeder.guess)
        return _converge(newton, outcome)
    if not solved and options.max_iterations is not None:
        return False
    found, outcome.share = newton.voltage.copy(), raise_load(newton)
    if outcome.share == 1:
        if is_first:
            outcome.start, outcome.record = "continuation", _renewed(record)
        return newton.converge(stopping, outcome.record)
    if solved:
        newton.start(found)
        outcome.low_voltage = True
    return solved or _from_below(newton, stopping, outcome.record)


def _reduce_droop(newton: FeederNewton, stopping: StoppingRule, record: Record) -> bool:
    """Generators with wide Q limits throw Newton's method from one to the other.

    With a wide droop they do not, and each solution is the start for a narrower one.
    """
    if not any(unit.holds_voltage for unit in newton.feeder.inverters):
        return False
    newton.start(newton.feeder.guess)
    try:
        for factor in _DROOP_FACTORS:
            newton.set_droop(factor)
            if not newton.converge(stopping, record):
                return False
    finally:
        newton.set_droop(1)
    return newton.converge(stopping, record)


def _from_below(newton: FeederNewton, stopping: StoppingRule, record: Record) -> bool:
    """Raising the load does not reach a solution at which loads have given way, as impedances do.

    Steps with the matrix of the rated impedances do. If that fails, the voltages stay as they were.
    """
    last = newton.voltage.copy()
    newton.start(None)
    for _ in range(_FIXED_STEPS):
        newton.evaluate(0.0)
        newton.voltage[:-1] += newton.lu.solve(newton.mismatch[:-1])
        if not np.abs(newton.voltage).max() < _RUNAWAY_PU:
            break
    else:
        solved = newton.converge(stopping, trial := _renewed(record))
        if solved and not is_suspect(newton.feeder, newton.voltage[None], _ONE_ROW)[0]:
            vars(record).update(vars(trial))
            return True
    newton.start(last)
    return False


def _latch(newton: FeederNewton, stopping: StoppingRule, record: Record) -> bool:
    """A load may fit neither side of a jump in its curve. Then it keeps its regular shares."""
    loads, curve = newton.feeder.loads, newton.circuit.curve
    can_jump = jumps(loads.curves)[loads.curve]
    for _ in range(_MOST_LATCHINGS if can_jump.any() else 0):
        seen = []
        for _ in range(_LONGEST_CYCLE):
            newton.step()
            newton.evaluate(0.0)
            seen.append(is_regular(loads, newton.across()))
        flips = can_jump & (curve == loads.curve) & np.any(seen, axis=0) & ~np.all(seen, axis=0)
        if not flips.any():
            break
        curve[flips] += len(loads.curves)
        record.iterations += _LONGEST_CYCLE
        if newton.converge(stopping, record):
            return True
    curve[:] = loads.curve
    return False


def _renewed(record: Record) -> Record:
    return Record(iterates=None if record.iterates is None else [])


def raise_load(newton: FeederNewton) -> float:
    """From no load, in ever shorter steps. Returns the share reached, and leaves its voltages."""
    given, feeder = newton.given, newton.feeder
    powers = np.zeros_like(given)
    loads, holders = 2 * len(feeder.loads.power), 4 * len(feeder.holders.kind)
    powers[:loads], powers[loads + P : loads + holders : 4] = 1, 1
    last: Complexes | None = None
    rough = (
        ALGORITHMS["ci_nr"].stopping(_ROUGH.tolerance, None, True) if feeder.inverters else _ROUGH
    )

    def solve_at(share: float) -> bool:
        nonlocal last
        newton.given = given * (1 + (share - 1) * powers)
        newton.start(last)
        before = newton.across()
        if not (newton.converge(rough, Record()) and _is_near(before, newton)):
            return False
        last = newton.voltage.copy()
        return True

    share = ramp_up(solve_at, lambda reached: _SHORTEST_STEP * reached)
    newton.given = given
    newton.start(last)
    return share


def _is_near(before: Complexes, newton: FeederNewton) -> bool:
    """A jump in a load's voltage may be one to another branch of the solutions."""
    change = np.abs(newton.across()) - np.abs(before)
    return bool((change > -0.15 * newton.feeder.loads.rated).all())


def _hold_at_limits(newton: FeederNewton) -> bool:
    feeder = newton.feeder
    excess = past_q_limits(feeder, newton.voltage) * (newton.kind == PV)
    limited = np.flatnonzero(excess)
    q = feeder.holders.powers(newton.voltage).imag - excess
    newton.given[2 * len(feeder.loads.power) + 4 * limited + Q] = q[limited]
    newton.kind[limited] = PQ
    return len(limited) > 0


def _act(newton: FeederNewton, outcome: Outcome, seen: set[ControlStates]) -> bool:
    """Let the controls move. False once they rest, or would only repeat themselves."""
    if (queue := newton.queue) is None:
        return False
    actions = next(queue.actions(newton.y, newton.voltage[None], newton.control_states))
    control_states = next_control_states(newton.control_states, actions)
    if control_states in seen or len(seen) > _MOST_ROUNDS:
        outcome.settings = queue.settings(newton.control_states, actions)
        parts = zip(queue.controls, newton.control_states, actions, strict=True)
        outcome.hunting = tuple(c.name for c, state, action in parts if action.state != state)
        return False
    seen.add(control_states)
    newton.circuit.curve[:] = newton.feeder.loads.curve
    newton.move(control_states)
    return True
