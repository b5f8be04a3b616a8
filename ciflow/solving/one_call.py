"""Newton's method without a border, through all rounds of Q limits, in one compiled call."""

from typing import Any, NamedTuple

import numpy as np

from ciflow.border.limit_rules import CHANGED, SETTLED, Watch, check, turn_back
from ciflow.border.protocol import Bands
from ciflow.compiled import stopwatch
from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, copy_into
from ciflow.compiled.jit import kernel, merged
from ciflow.compiled.ref import ref
from ciflow.formulations.by_number import assemble, update
from ciflow.formulations.common import Formulation
from ciflow.formulations.mismatch import squared
from ciflow.formulations.state import State, evaluate_point
from ciflow.methods.iteration import NEW_COURSE, Limits, Record, follow
from ciflow.solving.low_voltage import looks_ordinary
from ciflow.sparse.block_lu import Factors, factorise_in_order
from ciflow.sparse.pattern import Pattern
from ciflow.sparse.workspace import Workspace

# How a call ends, if not with a finding of the limit rules. A SUSPECT solution may be a
# low-voltage one. UNFINISHED leaves the state at the start of a round that needs pivoting or a
# longer history, and OUT_OF_BAND at the end of one.
SOLVED = SETTLED
SUSPECT, FAILED, UNFINISHED, OUT_OF_BAND = range(4, 8)
# The head of a log, which the mismatches follow.
LENGTH, ITERATIONS, ROUNDS, LAST_STEPS, ASSEMBLY, FACTORISATION, HEAD = range(7)


class Call(NamedTuple):
    """To the formulations, this is a Point."""

    pattern: Pattern
    admittance: Complexes
    row_norm: Floats
    kind: Array
    v_set: Floats
    scheduled: Complexes
    zip_load: Complexes
    voltage: Complexes
    power: Complexes
    mismatch: Complexes
    from_bus: Ints
    to_bus: Ints
    two_ports: Complexes
    factors: Factors
    tangents: Complexes
    vectors: Complexes
    log: Floats
    formulation: int
    limits: Limits
    bands: Bands
    stopwatch: int


def prepare_call(
    state: State,
    workspace: Workspace,
    formulation: Formulation,
    limits: Limits,
    bands: Bands,
    timed: bool,
) -> Call:
    """The call works on the state's own arrays."""
    branches, size = state.network.branches, len(state.voltage)
    matrix = state.pattern, state.admittance, state.row_norm
    buses = state.kind, state.v_set, state.scheduled, state.zip_load
    point = state.voltage, state.power, state.mismatch
    wires = branches.from_bus, branches.to_bus, state.two_ports
    room = workspace.lu.factors, workspace.tangents, np.empty((3, size), np.complex128)
    log = np.empty(HEAD + 64 + 8 * len(state.gen_power) * state.q_limited)
    rest = log, formulation.number, limits, bands, stopwatch.STOPWATCH * timed
    return ref(Call._make((*matrix, *buses, *point, *wires, *room, *rest)))


def add_to_record(log: Floats, record: Record) -> None:
    head = log[:HEAD].tolist()
    record.iterations += int(head[ITERATIONS])
    record.mismatches += log[HEAD : HEAD + int(head[LENGTH])].tolist()
    record.assembly_seconds += head[ASSEMBLY]
    record.factorisation_seconds += head[FACTORISATION]


@kernel
def solve_in_one_call(call: Call, watch: Watch | None) -> int:
    log = call.log
    for k in range(HEAD):
        log[k] = 0.0
    finding = CHANGED
    while finding == CHANGED:
        outcome = _iterate(call)
        if outcome != SOLVED:
            return outcome
        log[ROUNDS] += 1
        bands = call.bands
        for k in range(len(bands.bus)):
            if not bands.low[k] <= np.sqrt(squared(call.voltage[bands.bus[k]])) <= bands.high[k]:
                return OUT_OF_BAND
        finding = SETTLED
        if watch is not None:
            finding = check(watch)
    if finding != SETTLED:
        return finding
    if watch is not None:
        turn_back(watch, watch.buses, watch.island, call.voltage)
    is_ordinary = looks_ordinary(call.from_bus, call.to_bus, call.two_ports, call.voltage)
    return SOLVED if is_ordinary else SUSPECT


@merged
def _iterate(call: Any) -> int:
    log, course, count = call.log, NEW_COURSE, 0
    first = HEAD + int(log[LENGTH])
    rhs, step, round_start = call.vectors[0], call.vectors[1], call.vectors[2]
    copy_into(round_start, call.voltage)
    while first + count < len(log):
        worst, balanced = evaluate_point(call, call.limits.tolerance)
        log[first + count] = worst
        course, goes_on = follow(course, count, worst, call.limits)
        if balanced or not goes_on:
            log[LENGTH] += count + 1
            log[ITERATIONS] += count
            log[LAST_STEPS] = count
            return SOLVED if balanced else FAILED
        started = stopwatch.read(call.stopwatch)
        assemble(call.formulation, call, call.tangents, call.factors.blocks, rhs)
        assembled = stopwatch.read(call.stopwatch)
        if not factorise_in_order(call.factors, rhs, step):
            break
        log[ASSEMBLY] += assembled - started
        log[FACTORISATION] += stopwatch.read(call.stopwatch) - assembled
        update(call.formulation, call, step)
        count += 1
    copy_into(call.voltage, round_start)
    return UNFINISHED
