"""Newton's method without a border, through all rounds of Q limits, in one compiled call."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ciflow.border.protocol import Bands
from ciflow.border.q_limit_rules import check, is_past_set_point, restore_slack_angles
from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled import stopwatch
from ciflow.compiled.arrays import Bytes, Complexes, Floats, Ints, copy_into
from ciflow.compiled.jit import kernel, merged
from ciflow.compiled.ref import ref
from ciflow.formulations.by_number import assemble, update
from ciflow.formulations.common import Formulation
from ciflow.formulations.mismatch import squared
from ciflow.formulations.state import State, evaluate_point
from ciflow.methods.iteration import NO_PROGRESS, Record, StoppingRule, note_iterate
from ciflow.solving.low_voltage import looks_ordinary
from ciflow.sparse.block_lu import Factors, factorise_in_order
from ciflow.sparse.pattern import Pattern
from ciflow.sparse.workspace import Workspace
from ciflow.statuses import CHANGED, NO_SOLUTION, OUT_OF_BAND, SOLVED, SUSPECT, UNFINISHED

# The first entries of `log`. Each iteration's largest mismatch follows them.
LENGTH, ITERATIONS, ROUNDS, LAST_STEPS, ASSEMBLY, FACTORISATION, HEAD = range(7)


class CallArguments(NamedTuple):
    """All that the compiled call reads and writes. To the formulations, this is a Point."""

    pattern: Pattern
    admittance: Annotated[Complexes, "entry"]
    row_norm: Annotated[Floats, "node"]
    kind: Annotated[Bytes, "node"]
    v_set: Annotated[Floats, "node"]
    scheduled: Annotated[Complexes, "node"]
    zip_load: Annotated[Complexes, "node? 2"]
    voltage: Annotated[Complexes, "node"]
    power: Annotated[Complexes, "node"]
    mismatch: Annotated[Complexes, "node"]
    from_bus: Annotated[Ints, "branch"]
    to_bus: Annotated[Ints, "branch"]
    two_ports: Annotated[Complexes, "branch 4"]
    factors: Factors
    tangents: Annotated[Complexes, "node 2"]
    rhs: Annotated[Complexes, "node"]
    step: Annotated[Complexes, "node"]
    round_start: Annotated[Complexes, "node"]
    log: Annotated[Floats, "_"]
    formulation: int
    stopping: StoppingRule
    bands: Bands
    stopwatch: int


def prepare_call(
    state: State,
    workspace: Workspace,
    formulation: Formulation,
    stopping: StoppingRule,
    bands: Bands,
    timed: bool,
) -> CallArguments:
    """The call works on the state's own arrays."""
    call = CallArguments(
        pattern=state.pattern,
        admittance=state.admittance,
        row_norm=state.row_norm,
        kind=state.kind,
        v_set=state.v_set,
        scheduled=state.scheduled,
        zip_load=state.zip_load,
        voltage=state.voltage,
        power=state.power,
        mismatch=state.mismatch,
        from_bus=state.network.branches.from_bus,
        to_bus=state.network.branches.to_bus,
        two_ports=state.two_ports,
        factors=workspace.lu.factors,
        tangents=workspace.tangents,
        rhs=np.empty_like(state.voltage),
        step=np.empty_like(state.voltage),
        round_start=np.empty_like(state.voltage),
        log=np.empty(HEAD + 64 + 8 * len(state.gen_power) * state.q_limited),
        formulation=formulation.number,
        stopping=stopping,
        bands=bands,
        stopwatch=stopwatch.STOPWATCH * timed,
    )
    return ref(call)


def add_to_record(log: Floats, record: Record) -> None:
    head = log[:HEAD].tolist()
    record.iterations += int(head[ITERATIONS])
    record.mismatches += log[HEAD : HEAD + int(head[LENGTH])].tolist()
    record.assembly_seconds += head[ASSEMBLY]
    record.factorisation_seconds += head[FACTORISATION]


@kernel
def solve_in_one_call(call: CallArguments, limit_state: QLimitState | None) -> int:
    log = call.log
    for k in range(HEAD):
        log[k] = 0.0
    status = CHANGED
    while status == CHANGED:
        outcome = _iterate(call)
        if outcome != SOLVED:
            return outcome
        log[ROUNDS] += 1
        bands = call.bands
        for k in range(len(bands.bus)):
            if not bands.low[k] <= np.sqrt(squared(call.voltage[bands.bus[k]])) <= bands.high[k]:
                return OUT_OF_BAND
        status = SOLVED
        if limit_state is not None:
            status = check(limit_state)
    if status != SOLVED:
        return status
    is_ordinary = looks_ordinary(call.from_bus, call.to_bus, call.two_ports, call.voltage)
    if limit_state is not None:
        restore_slack_angles(limit_state, limit_state.buses, limit_state.island, call.voltage)
        for i in limit_state.buses:
            side = limit_state.at_limit[i]
            is_ordinary &= not is_past_set_point(side, call.voltage[i], call.v_set[i])
    return SOLVED if is_ordinary else SUSPECT


@merged
def _iterate(call: Any) -> int:
    log, progress, count = call.log, NO_PROGRESS, 0
    first = HEAD + int(log[LENGTH])
    rhs, step, round_start = call.rhs, call.step, call.round_start
    copy_into(round_start, call.voltage)
    while first + count < len(log):
        worst, balanced = evaluate_point(call, call.stopping.tolerance)
        log[first + count] = worst
        progress, goes_on = note_iterate(progress, count, worst, call.stopping)
        if balanced or not goes_on:
            log[LENGTH] += count + 1
            log[ITERATIONS] += count
            log[LAST_STEPS] = count
            return SOLVED if balanced else NO_SOLUTION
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
