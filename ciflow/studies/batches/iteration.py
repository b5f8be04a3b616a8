"""The chord method, for eight rows at a time: solve J₀ x = ΔS(V), and move V by x.

J₀ is the Jacobian at earlier voltages. A lane has converged when its mismatches are within the
tolerance, and its last step within `step_tolerance`. Each solve is one round of Q limits.
"""

import numpy as np

from ciflow.border.q_limit_rules import OSCILLATING_RELEASES
from ciflow.border.q_limit_state import QLimitRules, QLimitStates
from ciflow.compiled.arrays import Floats, Ints, copy_into
from ciflow.compiled.jit import inlined, kernel, merged
from ciflow.compiled.simd import LANES
from ciflow.statuses import CHANGED, NO_SOLUTION, SOLVED
from ciflow.studies.batches import distributed_slack, inverter_curves, q_limits, remote_voltage
from ciflow.studies.batches.chord_state import ChordState
from ciflow.studies.batches.lane_lu import flag_worst_buses, refactorise, substitute
from ciflow.studies.batches.lanes import apply_step, find_mismatch
from ciflow.studies.batches.q_limits import CLEARANCE, EXCESS, SLACK_EXCESS
from ciflow.studies.batches.row_results import has_low_voltage, reject_low_voltages, store_solutions
from ciflow.studies.batches.row_setup import set_up_rows

_SOLVING = CHANGED  # A lane stays so while its limits change.
_MOST_ITERATIONS = 30
# When a lane would need more than this many further steps, the buses with this share of
# the largest mismatch are factorised anew. The last time it is all buses, in double precision.
_SLOW_STEPS, _WORST_MISMATCH_SHARE, _MOST_RENEWALS = 12, 0.02, 3
# Only steps that shrink at least this fast tell how far there is still to go.
_STEADY_RATE = 0.35


@kernel
def solve_queue(chord: ChordState, limit_states: QLimitStates, queue: Ints) -> int:
    """Return how many rows were tried: fewer than all once the shared factors have grown stale."""
    rows, fewest_steps = np.empty(LANES, np.int64), 0
    for first in range(0, len(queue), LANES):
        for lane in range(LANES):
            rows[lane], chord.status[lane] = queue[min(first + lane, len(queue) - 1)], _SOLVING
        set_up_rows(chord, limit_states, rows)
        count, was_slow, may_be_low = _solve_rounds(chord, limit_states)
        store_solutions(chord, limit_states, rows)
        if inverter_curves.has_turned_far(chord.inverters, chord.lanes, chord.start):
            inverter_curves.reject_past_peak(
                chord.inverters, chord.lanes, rows, chord.arrays.solved
            )
        if may_be_low or has_low_voltage(chord):
            reject_low_voltages(chord, limit_states, rows)
        fewest_steps = count if first == 0 else min(fewest_steps, count)
        if chord.warm_starts and (was_slow or count > fewest_steps + 1):
            return first + LANES
    return len(queue)


@merged
def _solve_rounds(chord: ChordState, limit_states: QLimitStates) -> tuple[int, bool, bool]:
    """Returns the first round's steps, whether they were slow, and whether to test for low |V|."""
    count, rounds, is_slow, goes_on = 0, 0, False, True
    while goes_on:
        steps, renewed = _iterate(chord, limit_states, rounds)
        if rounds == 0:
            count, is_slow = steps, renewed or steps > _MOST_ITERATIONS // 2
            if chord.warm_starts and not inverter_curves.has_turned_far(
                chord.inverters, chord.lanes, chord.start
            ):
                _move_start(chord)
        goes_on = _check_limits(chord, limit_states)
        rounds += 1
    return count, is_slow, is_slow or rounds > 1


@merged
def _iterate(chord: ChordState, limit_states: QLimitStates, rounds: int) -> tuple[int, bool]:
    """Solve the lanes' equations as they stand; one that does not get there has failed.

    Returns the number of steps, and whether the factors had to be renewed.
    """
    lanes, errors, rules = chord.lanes, chord.errors, limit_states[0].rules
    step_sizes, rates, earlier = np.ones(LANES), np.ones(LANES), np.empty((2, LANES))
    may_stop_early = rules.apply and not _needs_exact_mismatch(chord, rules, rounds)
    renewals = age = 0  # `age` counts the steps since the factors last changed.
    for count in range(_MOST_ITERATIONS + 1):
        goes_on, is_slow, can_renew = True, False, renewals < _MOST_RENEWALS
        # A new limit leaves the voltages as they are, and so the mismatches are known.
        if count or not rounds or rules.release:
            inverter_curves.update_outputs(chord.inverters, lanes)
            find_mismatch(lanes, errors)
            if len(chord.distribution.weight):
                distributed_slack.add_errors(lanes, chord.distribution, limit_states, errors)
            remote_voltage.add_errors(chord.remote, lanes, errors)
            goes_on, is_slow = _test_convergence(chord, step_sizes, earlier, count, age, can_renew)
        if rules.apply:
            q_limits.update_forecast(chord.forecast, lanes, rates, step_sizes)
        if not goes_on or (may_stop_early and count > 1 and _is_switching_certain(chord, rates)):
            break
        if is_slow and can_renew:
            renewals, age = renewals + 1, 0
            lanes.is_double[0] |= renewals == _MOST_RENEWALS
            flag_worst_buses(lanes, _WORST_MISMATCH_SHARE * (renewals < _MOST_RENEWALS))
        copy_into(rates, step_sizes)
        _step(chord, limit_states, age == 0, step_sizes)
        for lane in range(LANES):
            rates[lane] = step_sizes[lane] / rates[lane]
        age += 1
    return count, renewals > 0


@inlined
def _needs_exact_mismatch(chord: ChordState, rules: QLimitRules, rounds: int) -> bool:
    picks_worst = rules.worst_first or (rules.release and rounds >= 2 * OSCILLATING_RELEASES - 1)
    waits_for_remote = len(chord.remote.regulated) > 0 and _limits_are_final(rules)
    # Past a kink of an inverter's curve, the last steps tell nothing of the next.
    return picks_worst or waits_for_remote or len(chord.inverters.position) > 0


@inlined
def _limits_are_final(rules: QLimitRules) -> bool:
    """A switch that cannot be undone must wait until remote regulation has found its limits."""
    return not (rules.release and rules.spare_slack)


@inlined
def _test_convergence(
    chord: ChordState, step_sizes: Floats, earlier: Floats, count: int, age: int, can_renew: bool
) -> tuple[bool, bool]:
    """Whether a lane needs more steps, and whether one would need over _SLOW_STEPS at its rate."""
    errors, before, goes_on, is_slow = chord.errors, earlier[count % 2], False, False
    for lane in range(LANES):
        if step_sizes[lane] > errors[lane] * chord.step_tolerance:
            errors[lane] = step_sizes[lane] / chord.step_tolerance
        # Rates swing from one iteration to the next, so this one is over two.
        rate, before[lane] = errors[lane] / before[lane] if age > 2 else 0.0, errors[lane]
        if chord.status[lane] == _SOLVING and not errors[lane] <= 1:
            diverges = (rate > 1 and not can_renew) or (
                count > 1 and step_sizes[lane] > chord.longest_step
            )
            diverges |= not errors[lane] < np.inf
            if diverges or count == _MOST_ITERATIONS:
                chord.status[lane] = NO_SOLUTION
            else:
                goes_on = True
                is_slow = is_slow or errors[lane] * rate ** (_SLOW_STEPS / 2) > 1
    return goes_on, is_slow


@inlined
def _is_switching_certain(chord: ChordState, rates: Floats) -> bool:
    """Whether a lane needs another round, and no further step can change which buses switch."""
    summary, has_excess = chord.forecast.summary, False
    for lane in range(LANES):
        if chord.status[lane] == _SOLVING:
            is_certain = summary[CLEARANCE, lane] > 0 and rates[lane] < _STEADY_RATE
            # A limited slack keeps the P that it has, which must then be exact.
            if chord.errors[lane] > 1 and (not is_certain or summary[SLACK_EXCESS, lane] > 0):
                return False
            has_excess |= summary[EXCESS, lane] > 0
    return has_excess


@merged
def _step(
    chord: ChordState, limit_states: QLimitStates, has_changed: bool, step_sizes: Floats
) -> None:
    lanes, distribution = chord.lanes, chord.distribution
    inverter_curves.linearise(chord.inverters, lanes)
    # A remote group can reach its limit in any step, and an inverter a kink.
    if has_changed or len(chord.remote.regulated) or len(chord.inverters.position):
        refactorise(lanes)
        if len(distribution.weight):
            distributed_slack.find_response(lanes, distribution)
    remote_voltage.add_to_mismatch(chord.remote, lanes)
    substitute(lanes, lanes.step)
    if len(distribution.weight):
        distributed_slack.correct_step(lanes, distribution, limit_states)
    remote_voltage.update_outputs(chord.remote, lanes)
    apply_step(lanes, step_sizes)


@merged
def _check_limits(chord: ChordState, limit_states: QLimitStates) -> bool:
    """Whether a lane needs another round."""
    status, goes_on = chord.status, False
    for lane in range(LANES):
        if status[lane] != _SOLVING:
            continue
        rules, is_converged = limit_states[lane].rules, chord.errors[lane] <= 1
        released = remote_voltage.release(chord.remote, chord.lanes, lane) if is_converged else 0
        found, has_excess = SOLVED, chord.forecast.summary[EXCESS, lane] > 0
        must_wait = released != 0 and _limits_are_final(rules)
        if rules.apply and (is_converged or has_excess) and not must_wait:
            found = q_limits.next_round(chord.forecast, chord.lanes, limit_states[lane], lane)
        if found == SOLVED and (released or not is_converged):
            found = CHANGED
        status[lane] = NO_SOLUTION if released < 0 else found
        goes_on |= status[lane] == CHANGED
    return goes_on


@kernel
def _move_start(chord: ChordState) -> None:
    """To the solved lanes' mean direction and root-mean-square magnitude."""
    voltage, start, count = chord.lanes.voltage, chord.start, 0
    for lane in range(LANES):
        count += chord.status[lane] != NO_SOLUTION
    for i in range(len(start) if count else 0):
        e = f = square = 0.0
        for lane in range(LANES):
            if chord.status[lane] != NO_SOLUTION:
                e, f = e + voltage[i, 0, lane], f + voltage[i, 1, lane]
                square += voltage[i, 0, lane] ** 2 + voltage[i, 1, lane] ** 2
        start[i] = complex(e, f) * np.sqrt(square / (count * (e * e + f * f)))
