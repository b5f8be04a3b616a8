"""The compiled loop over scenarios: groups of lanes, iterated until they meet the tolerance."""

from typing import NamedTuple

import numpy as np

from ciflow.border.limit_rules import CHANGED, SETTLED, turn_back
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, fill_lanes, larger, store
from ciflow.solving.low_voltage import SUSPECT_PU, extremes
from ciflow.solving.one_call import FAILED
from ciflow.studies.batches.lane_lu import refactorise, substitute
from ciflow.studies.batches.lanes import (
    STALE,
    Lanes,
    apply_step,
    find_mismatch,
    free_at,
    load_two,
    power_at,
    start_at,
    store_two,
)
from ciflow.studies.batches.scenarios import (
    Rows,
    Source,
    next_round,
    schedule_lanes,
    set_up_lane,
    show_lanes,
    turn_to_new_slacks,
)
from ciflow.studies.batches.sharing import (
    Sharing,
    Watches,
    add_imbalance,
    find_response,
    share_imbalance,
)

_MOST_ITERATIONS = 30
# All rows are factorised anew when a lane would need more than this many further chord steps,
_PATIENCE = 12
# but only so often in a round. What is left then goes to a single solve.
_MOST_RENEWALS = 3
# With stale factors, the test for the low-voltage branch can only clear what is well below 1/2.
_CLEAR_RESPONSE = 0.3


class Work(NamedTuple):
    """`last_step` is the longest step that may be the last. `finding` is each lane's."""

    lanes: Lanes
    source: Source
    sharing: Sharing
    rows: Rows
    anchor: Complexes
    last_step: float
    finding: Ints
    stats: Ints


@kernel
def solve_groups(work: Work, watches: Watches, queue: Ints) -> int:
    """Return how many rows were tried: fewer than all once the shared factors have grown stale.

    In a series, the anchor follows the solutions: each group starts from the mean of the last.
    """
    group, when_fresh = np.empty(LANES, np.int64), 0
    is_series = len(work.rows.values) > 0
    for first in range(0, len(queue), LANES):
        for lane in range(LANES):
            group[lane], work.finding[lane] = queue[min(first + lane, len(queue) - 1)], CHANGED
        _set_up(work, watches, group)
        count = steps = 0
        for rounds in range(1 << 30):
            steps, renewed = _iterate(work, watches)
            if rounds == 0:
                count = steps + _MOST_ITERATIONS * renewed
                if is_series:
                    _follow(work)
            work.stats[3] += 1
            if not _check_limits(work, watches):
                break
        _deliver(work, watches, group)
        if rounds > 0 or count > _MOST_ITERATIONS:
            _doubt_low_voltages(work, group)
        when_fresh = count if first == 0 else min(when_fresh, count)
        if is_series and (count > when_fresh + 1 or count > _MOST_ITERATIONS // 2):
            return first + LANES
    return len(queue)


@inlined
def _set_up(work: Work, watches: Watches, group: Ints) -> None:
    lanes, source, rows = work.lanes, work.source, work.rows
    schedule_lanes(lanes, source, rows, group)
    for lane in range(LANES):
        row = group[lane]
        branches = rows.branches[rows.branch_ptr[row] : rows.branch_ptr[row + 1]]
        gens = rows.gens[rows.gen_ptr[row] : rows.gen_ptr[row + 1]]
        set_up_lane(lanes, source, work.sharing, watches[lane], lane, branches, gens)
    start_at(lanes, work.anchor)
    for lane in range(LANES):
        if not source.is_intact[lane]:
            turn_to_new_slacks(lanes, source, watches[lane], lane)


@inlined
def _iterate(work: Work, watches: Watches) -> tuple[int, bool]:
    """Solve the lanes' equations as they stand; one that does not get there has FAILED.

    Returns the number of steps, and whether all rows were factorised anew.
    """
    lanes, sharing, finding = work.lanes, work.sharing, work.finding
    errors, lengths, before = np.empty(LANES), np.ones(LANES), np.empty((2, LANES))
    renewals = age = 0
    for count in range(_MOST_ITERATIONS + 1):
        find_mismatch(lanes, errors)
        if len(sharing.weight):
            add_imbalance(lanes, sharing, watches, errors)
        goes_on = is_slow = False
        for lane in range(LANES):
            error = max(lengths[lane] / work.last_step, errors[lane])
            # Rates swing from one iteration to the next, so judge by two.
            rate = error / before[count % 2, lane] if age > 2 else 0.0
            before[count % 2, lane] = error
            if finding[lane] == CHANGED and not (errors[lane] <= 1 and error <= 1):
                is_last = count == _MOST_ITERATIONS or (rate > 1 and renewals == _MOST_RENEWALS)
                if is_last or not errors[lane] < np.inf:
                    finding[lane] = FAILED
                else:
                    goes_on, is_slow = True, is_slow or error * rate ** (_PATIENCE / 2) > 1
        if not goes_on:
            break
        if is_slow and renewals < _MOST_RENEWALS:
            renewals, age = renewals + 1, 0
            work.stats[1] += 1
            for i in range(len(lanes.marks)):
                lanes.marks[i] |= STALE
        _step(work, watches, age == 0, lengths)
        work.stats[0] += 1
        age += 1
    return count, renewals > 0


@inlined
def _step(work: Work, watches: Watches, has_changed: bool, lengths: Floats) -> None:
    lanes, sharing = work.lanes, work.sharing
    if has_changed:
        refactorise(lanes)
        if len(sharing.weight):
            find_response(lanes, sharing)
    substitute(lanes, lanes.step)
    if len(sharing.weight):
        share_imbalance(lanes, sharing, watches)
    apply_step(lanes, lengths)


@inlined
def _check_limits(work: Work, watches: Watches) -> bool:
    """Whether a lane needs another round."""
    finding, apply, goes_on = work.finding, watches[0].rules.apply, False
    if apply:
        show_lanes(work.lanes, watches)
    for lane in range(LANES):
        if finding[lane] == CHANGED:
            finding[lane] = next_round(work.lanes, watches[lane], lane) if apply else SETTLED
            goes_on |= finding[lane] == CHANGED
    return goes_on


@kernel
def _deliver(work: Work, watches: Watches, group: Ints) -> None:
    voltage, position, result = work.lanes.voltage, work.lanes.grid.position, work.rows.voltage
    for bus in range(len(position)):
        i = np.uint64(position[bus])
        for lane in range(LANES):
            result[np.uint64(group[lane]), bus] = complex(voltage[i, 0, lane], voltage[i, 1, lane])
    for lane in range(LANES):
        w, row, dead = watches[lane], result[group[lane]], 0
        if lane and group[lane] == group[lane - 1]:
            break
        if w.rules.apply:
            turn_back(w, row)
        for bus in range(len(row)):
            dead += w.island[bus] < 0
        for bus in range(len(row) if dead else 0):
            row[bus] = row[bus] if w.island[bus] >= 0 else complex(np.nan, np.nan)
        work.rows.solved[group[lane]] = work.finding[lane] == SETTLED and dead < len(row)


@kernel
def _doubt_low_voltages(work: Work, group: Ints) -> None:
    """New factors can lead to another solution. One that may be such is left to a single solve."""
    lanes, source, rows = work.lanes, work.source, work.rows
    lowest, response = np.empty(LANES), np.zeros(LANES)
    for lane in range(LANES):
        wires = source.from_bus, source.to_bus, source.two_ports
        lowest[lane], overturned = extremes(*wires, rows.voltage[group[lane]])
        rows.solved[group[lane]] &= overturned < 0 and lowest[lane] > SUSPECT_PU / 2
    if lowest.min() <= SUSPECT_PU:
        for i in range(len(lanes.marks)):
            (p, q), (has_p, has_q) = power_at(lanes, i), free_at(lanes, i)
            store_two(lanes.step, i, p * has_p, q * has_q)
        substitute(lanes, lanes.step)
        largest = fill_lanes(0.0)
        for i in range(len(lanes.marks)):
            largest = larger(load_two(lanes.step, i)[1], largest)
        store(response, 0, largest)
    for lane in range(LANES):
        rows.solved[group[lane]] &= lowest[lane] > SUSPECT_PU or response[lane] < _CLEAR_RESPONSE


@kernel
def _follow(work: Work) -> None:
    """Move the anchor to the solved lanes' mean direction and mean magnitude."""
    voltage, anchor, count = work.lanes.voltage, work.anchor, 0
    for lane in range(LANES):
        count += work.finding[lane] != FAILED
    for i in range(len(anchor) if count else 0):
        e = f = square = 0.0
        for lane in range(LANES):
            if work.finding[lane] != FAILED:
                e, f = e + voltage[i, 0, lane], f + voltage[i, 1, lane]
                square += voltage[i, 0, lane] ** 2 + voltage[i, 1, lane] ** 2
        anchor[i] = complex(e, f) * np.sqrt(square / (count * (e * e + f * f)))
