"""The compiled loop over scenarios: groups of lanes, iterated until they meet the tolerance."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.border.q_limit_rules import CALM_RELEASES, begin
from ciflow.border.q_limit_state import QLimitRules
from ciflow.compiled.arrays import Complexes, Floats, Ints, copy_into
from ciflow.compiled.jit import inlined, kernel, merged
from ciflow.compiled.simd import LANES
from ciflow.statuses import CHANGED, NO_SOLUTION, SOLVED
from ciflow.studies.batches.delivery import deliver, doubt_low_voltages
from ciflow.studies.batches.droop import Droop, begin_droop, follow_curves, take_slopes
from ciflow.studies.batches.lane_lu import mark_worst_rows, refactorise, substitute
from ciflow.studies.batches.lanes import Lanes, apply_step, find_mismatch, start_at
from ciflow.studies.batches.plants import (
    Plants,
    add_plant_errors,
    add_pulls,
    begin_plants,
    deliver_plants,
    move_plants,
    release_plants,
)
from ciflow.studies.batches.rounds import (
    CLEARANCE,
    EXCESS,
    SLACK_EXCESS,
    Signals,
    begin_at_limits,
    look_ahead,
    next_round,
    set_edges,
)
from ciflow.studies.batches.scenarios import (
    Job,
    Source,
    schedule_lanes,
    set_up_lane,
    turn_to_new_slacks,
)
from ciflow.studies.batches.sharing import (
    QLimitStates,
    Sharing,
    add_imbalance,
    find_response,
    share_imbalance,
)

_MOST_ITERATIONS = 30
# When a lane would need more than this many further chord steps, the rows with this share of the
# largest mismatch are factorised anew. The last time it is all rows, in double precision.
_PATIENCE, _WORST_ROWS, _MOST_RENEWALS = 12, 0.02, 3
# Only steps that shrink at least this fast tell how far there is still to go.
_STEADY_RATE = 0.35


class Work(NamedTuple):
    lanes: Lanes
    source: Source
    sharing: Sharing
    signals: Signals
    plants: Plants
    droop: Droop
    job: Job
    anchor: Annotated[Complexes, "node"]  # Where each group starts.
    follows: bool  # Whether the anchor moves to the mean of the last group's solutions.
    last_step: float  # The longest step that may be the last.
    finding: Annotated[Ints, "lane"]  # Each lane's status.
    errors: Annotated[Floats, "lane"]


@kernel
def solve_groups(work: Work, limit_states: QLimitStates, queue: Ints) -> int:
    """Return how many rows were tried: fewer than all once the shared factors have grown stale."""
    group, when_fresh = np.empty(LANES, np.int64), 0
    for first in range(0, len(queue), LANES):
        for lane in range(LANES):
            group[lane], work.finding[lane] = queue[min(first + lane, len(queue) - 1)], CHANGED
        _set_up(work, limit_states, group)
        count, is_stale, is_hard = _solve_group(work, limit_states)
        deliver(work.lanes, work.source, work.sharing, limit_states, work.job, group, work.finding)
        for lane in range(LANES):
            if not (lane and group[lane] == group[lane - 1]):
                deliver_plants(work.plants, lane, work.job.dispatch, group[lane])
        if is_hard:
            doubt_low_voltages(work.lanes, work.source, limit_states, work.job, group)
        when_fresh = count if first == 0 else min(when_fresh, count)
        if work.follows and (is_stale or count > when_fresh + 1):
            return first + LANES
    return len(queue)


@merged
def _solve_group(work: Work, limit_states: QLimitStates) -> tuple[int, bool, bool]:
    """Returns the first round's steps, whether they were slow, and whether anything was hard."""
    count, rounds, is_slow, goes_on = 0, 0, False, True
    while goes_on:
        steps, renewed = _iterate(work, limit_states, rounds)
        if rounds == 0:
            count, is_slow = steps, renewed or steps > _MOST_ITERATIONS // 2
            if work.follows:
                _follow(work)
        goes_on = _check_limits(work, limit_states)
        rounds += 1
    return count, is_slow, is_slow or rounds > 1


@merged
def _set_up(work: Work, limit_states: QLimitStates, group: Ints) -> None:
    lanes, source, out = work.lanes, work.source, work.job.outages
    lanes.marks.fill(0)
    work.sharing.imbalance.fill(0.0)
    for lane in range(LANES):
        row = group[lane]
        branches = out.branches[out.branch_ptr[row] : out.branch_ptr[row + 1]]
        gens = out.gens[out.gen_ptr[row] : out.gen_ptr[row + 1]]
        set_up_lane(lanes, source, work.sharing, limit_states[lane], lane, branches, gens)
    schedule_lanes(lanes, source, work.job, group)
    for lane in range(LANES):
        w = limit_states[lane]
        copy_into(w.power, source.gen_power[lane])
        if w.rules.apply:
            begin(w)
            if w.rules.release:
                begin_at_limits(lanes, w, lane, source.first_limits)
            set_edges(work.signals, lanes, w, lane)
        if not begin_plants(work.plants, lanes, w, source.island[lane], lane):
            work.finding[lane] = NO_SOLUTION
    start_at(lanes, work.anchor)
    for lane in range(LANES):
        if not source.is_intact[lane]:
            turn_to_new_slacks(lanes, source, limit_states[lane], lane)
    begin_droop(work.droop, lanes, work.job.stated, group)


@merged
def _iterate(work: Work, limit_states: QLimitStates, rounds: int) -> tuple[int, bool]:
    """Solve the lanes' equations as they stand; one that does not get there has failed.

    Returns the number of steps, and whether the factors had to be renewed.
    """
    lanes, errors, rules = work.lanes, work.errors, limit_states[0].rules
    lengths, rates, before = np.ones(LANES), np.ones(LANES), np.empty((2, LANES))
    # Where the rules pick the worst of several units, they need exact figures.
    is_picky = rules.worst_first or (rules.release and rounds >= 2 * CALM_RELEASES - 1)
    is_picky |= len(work.plants.target) > 0 and _waits_for_plants(rules)
    is_picky |= len(work.droop.at) > 0  # Past a kink, the last steps tell nothing of the next.
    renewals = age = 0
    for count in range(_MOST_ITERATIONS + 1):
        goes_on, is_slow = True, False
        # A new limit leaves the voltages as they are, and so the mismatches are known.
        if count or not rounds or rules.release:
            follow_curves(work.droop, lanes)
            find_mismatch(lanes, errors)
            if len(work.sharing.weight):
                add_imbalance(lanes, work.sharing, limit_states, errors)
            add_plant_errors(work.plants, lanes, errors)
            is_last = count == _MOST_ITERATIONS
            goes_on, is_slow = _judge(work, lengths, before[count % 2], age, is_last, renewals)
        if rules.apply:
            look_ahead(work.signals, lanes, rates, lengths)
        if not goes_on or (rules.apply and count > 1 and not is_picky and _is_decided(work, rates)):
            break
        if is_slow and renewals < _MOST_RENEWALS:
            renewals, age = renewals + 1, 0
            lanes.is_exact[0] |= renewals == _MOST_RENEWALS
            mark_worst_rows(lanes, _WORST_ROWS * (renewals < _MOST_RENEWALS))
        copy_into(rates, lengths)
        _step(work, limit_states, age == 0, lengths)
        for lane in range(LANES):
            rates[lane] = lengths[lane] / rates[lane]
        age += 1
    return count, renewals > 0


@inlined
def _waits_for_plants(rules: QLimitRules) -> bool:
    """A limit that is for good must not be taken before they have found theirs."""
    return not (rules.release and rules.spare_slack)


@inlined
def _judge(
    work: Work, lengths: Floats, before: Floats, age: int, is_last: bool, renewals: int
) -> tuple[bool, bool]:
    """Whether a lane needs more steps, and whether one needs too many."""
    errors, goes_on, is_slow = work.errors, False, False
    for lane in range(LANES):
        if lengths[lane] > errors[lane] * work.last_step:
            errors[lane] = lengths[lane] / work.last_step
        # Rates swing from one iteration to the next, so judge by two.
        rate, before[lane] = errors[lane] / before[lane] if age > 2 else 0.0, errors[lane]
        if work.finding[lane] == CHANGED and not errors[lane] <= 1:
            if is_last or (rate > 1 and renewals == _MOST_RENEWALS) or not errors[lane] < np.inf:
                work.finding[lane] = NO_SOLUTION
            else:
                goes_on = True
                is_slow = is_slow or errors[lane] * rate ** (_PATIENCE / 2) > 1
    return goes_on, is_slow


@inlined
def _is_decided(work: Work, rates: Floats) -> bool:
    """Whether a lane needs another round, and all can tell without further steps."""
    outlook, has_excess = work.signals.outlook, False
    for lane in range(LANES):
        if work.finding[lane] == CHANGED:
            is_certain = outlook[CLEARANCE, lane] > 0 and rates[lane] < _STEADY_RATE
            # A limited slack keeps the P that it has, which must then be exact.
            if work.errors[lane] > 1 and (not is_certain or outlook[SLACK_EXCESS, lane] > 0):
                return False
            has_excess |= outlook[EXCESS, lane] > 0
    return has_excess


@merged
def _step(work: Work, limit_states: QLimitStates, has_changed: bool, lengths: Floats) -> None:
    lanes, sharing = work.lanes, work.sharing
    take_slopes(work.droop, lanes)
    # A plant can reach its limit in any step, and an inverter a kink.
    if has_changed or len(work.plants.target) or len(work.droop.at):
        refactorise(lanes)
        if len(sharing.weight):
            find_response(lanes, sharing)
    add_pulls(work.plants, lanes)
    substitute(lanes, lanes.step)
    if len(sharing.weight):
        share_imbalance(lanes, sharing, limit_states)
    move_plants(work.plants, lanes)
    apply_step(lanes, lengths)


@merged
def _check_limits(work: Work, limit_states: QLimitStates) -> bool:
    """Whether a lane needs another round."""
    finding, goes_on = work.finding, False
    for lane in range(LANES):
        if finding[lane] != CHANGED:
            continue
        rules, is_exact = limit_states[lane].rules, work.errors[lane] <= 1
        freed = release_plants(work.plants, work.lanes, lane) if is_exact else 0
        found, has_excess = SOLVED, work.signals.outlook[EXCESS, lane] > 0
        if rules.apply and (is_exact or has_excess) and not (freed and _waits_for_plants(rules)):
            found = next_round(work.signals, work.lanes, limit_states[lane], lane)
        if found == SOLVED and (freed or not is_exact):
            found = CHANGED
        finding[lane] = NO_SOLUTION if freed < 0 else found
        goes_on |= finding[lane] == CHANGED
    return goes_on


@kernel
def _follow(work: Work) -> None:
    """Move the anchor to the solved lanes' mean direction and mean magnitude."""
    voltage, anchor, count = work.lanes.voltage, work.anchor, 0
    for lane in range(LANES):
        count += work.finding[lane] != NO_SOLUTION
    for i in range(len(anchor) if count else 0):
        e = f = square = 0.0
        for lane in range(LANES):
            if work.finding[lane] != NO_SOLUTION:
                e, f = e + voltage[i, 0, lane], f + voltage[i, 1, lane]
                square += voltage[i, 0, lane] ** 2 + voltage[i, 1, lane] ** 2
        anchor[i] = complex(e, f) * np.sqrt(square / (count * (e * e + f * f)))
