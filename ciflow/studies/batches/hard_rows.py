"""The rows that the lanes leave, if they have no controls: a compiled continuation decides each.

It goes from the study's own solution, by the steps of methods/homotopy.py and the polar Jacobian.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Indices, Ints, copy_into
from ciflow.compiled.jit import inlined, kernel, merged
from ciflow.compiled.ref import ref
from ciflow.formulations import polar
from ciflow.formulations.state import evaluate_point
from ciflow.grid.elements import PQ, PV
from ciflow.grid.topology import energise
from ciflow.methods import homotopy
from ciflow.solving.low_voltage import DEAD_PU, MOST_RESPONSE, extremes
from ciflow.solving.one_call import CallArguments, solve_in_one_call
from ciflow.sparse.block_lu import factorise_in_order, solve_in_order
from ciflow.statuses import NO_SOLUTION, SOLVED, SUSPECT
from ciflow.studies.batches.chord_state import ChunkArrays
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.repeat import InitialState, Repeater, begin_row
from ciflow.studies.rows.outages import kinds_left

# A corrector has converged with a step of this share of the predictor's, and gives up on one that
# has not shrunk to that share of the one before.
_LAST_STEP, _LEAST_SHRINKING = 0.03, 0.6
_MOST_STEPS = 100


class _Grid(NamedTuple):
    """The intact grid, and room for a row's path."""

    admittance: Annotated[Complexes, "entry"]
    entries: Annotated[Indices, "branch 4"]
    closed: Annotated[Bools, "branch"]
    stated_kind: Annotated[Ints, "node"]
    gen_bus: Annotated[Ints, "gen"]
    gen_on: Annotated[Bools, "gen"]
    slack_share: Annotated[Floats, "gen"]
    slack_goes_with_unit: bool
    backup_buses: Annotated[Ints, "backup"]  # One that is cut off becomes a slack, in Python.
    neighbour: Annotated[Complexes, "node"]
    island: Annotated[Ints, "node"]
    covered: Annotated[Complexes, "node"]  # The mismatches at t = 0.
    last: Annotated[Complexes, "node"]
    tangent: Annotated[Complexes, "node"]  # As the polar step has it: dθ + j d ln|V|.


def decide_rows(
    repeater: Repeater, neighbour: Complexes, backup_buses: Ints, arrays: ChunkArrays, chunk: Chunk
) -> None:
    """Each unsolved row that it solves, or whose nose it finds, counts as `solved` afterwards."""
    network, size = repeater.state.network, len(neighbour)
    grid = _Grid(
        admittance=network.equations.admittance,
        entries=network.wiring.entries,
        closed=network.live_branches,
        stated_kind=network.buses.kind.copy(),
        gen_bus=network.gens.bus,
        gen_on=network.gens.in_service,
        slack_share=network.gens.slack_share,
        slack_goes_with_unit=not network.matpower_rules,
        backup_buses=backup_buses,
        neighbour=neighbour.copy(),
        island=np.empty(size, np.int64),
        covered=np.empty(size, np.complex128),
        last=np.empty(size, np.complex128),
        tangent=np.empty(size, np.complex128),
    )
    _decide(
        ref(grid), repeater.initial, repeater.call, ref(arrays), chunk.status, chunk.solved_share
    )


@kernel
def _decide(
    grid: _Grid,
    initial: InitialState,
    call: CallArguments,
    arrays: ChunkArrays,
    status: Bytes,
    solved_share: Floats,
) -> None:
    copy_into(call.voltage, grid.neighbour)
    if not _factorise(call):
        return
    sign, out = _determinant_sign(call), arrays.outages
    for row in range(len(status)):
        if arrays.solved[row]:
            continue
        branches = out.branches[out.branch_ptr[row] : out.branch_ptr[row + 1]]
        gens = out.gens[out.gen_ptr[row] : out.gen_ptr[row + 1]]
        if not _take_out(grid, initial, call, branches, gens):
            continue
        start = arrays.neighbours[row] if len(arrays.neighbours) else grid.neighbour
        for bus in range(len(start)):
            grid.last[bus] = start[bus] if grid.island[bus] >= 0 else 1.0
        if not begin_row(initial, call, None, grid.last, arrays.values[row], False):
            continue
        # With the other sign, the neighbour's voltages are past a nose of what is left of the grid.
        if not _factorise(call) or _determinant_sign(call) != sign:
            continue
        t = _follow(grid, call)
        if t < 1:
            arrays.voltage[row].fill(complex(np.nan, np.nan))
            arrays.solved[row], status[row], solved_share[row] = True, NO_SOLUTION, t
        elif t == 1 and _ends_at_operating_point(call):
            _store(grid, initial, call, arrays, row)


@merged
def _take_out(
    grid: _Grid, initial: InitialState, call: CallArguments, branches: Ints, gens: Ints
) -> bool:
    """False if the row has no slack, or needs a new one."""
    closed, live, stated = grid.closed.copy(), grid.gen_on.copy(), grid.stated_kind
    copy_into(call.admittance, grid.admittance)
    for k in branches:
        for port in range(4 if closed[k] else 0):
            call.admittance[grid.entries[k, port]] -= call.two_ports[k, port]
        closed[k] = False
    for k in gens:
        live[k] = False
    if grid.slack_goes_with_unit and len(gens):
        stated = kinds_left(stated, grid.gen_bus, live, grid.slack_share)
    island = grid.island
    energise(stated, call.from_bus, call.to_bus, grid.gen_bus, closed, live, island, initial.kind)
    has_slack, needs_backup = False, False
    for k in range(len(live)):
        initial.live[k] = live[k]
        has_slack |= live[k]
    for bus in grid.backup_buses:
        needs_backup |= island[bus] < 0
    return has_slack and not needs_backup


@kernel
def _factorise(call: CallArguments) -> bool:
    """At the present voltages. Newton's step is then in `call.step`."""
    evaluate_point(call, 0.0)  # type: ignore[arg-type]
    polar.assemble(call, call.tangents, call.factors.blocks, call.rhs)  # type: ignore[arg-type]
    return factorise_in_order(call.factors, call.rhs, call.step)


@inlined
def _determinant_sign(call: CallArguments) -> int:
    sign, pivots = 1, call.factors.pivots
    for i in range(len(pivots)):
        left, right = pivots[i, 0], pivots[i, 1]
        sign = -sign if left.real * right.imag < left.imag * right.real else sign
    return sign


@merged
def _follow(grid: _Grid, call: CallArguments) -> float:
    """From factors at the neighbour. Returns 1 on arrival, the t of a nose, or else NaN."""
    copy_into(grid.covered, call.rhs)
    copy_into(grid.last, call.voltage)
    copy_into(grid.tangent, call.step)
    path, present = homotopy.begin_path(_length(call.step)), 1.0
    for _ in range(_MOST_STEPS):
        if homotopy.is_at_nose(path):
            return path.t + path.to_nose
        if homotopy.is_stuck(path):
            break
        t = homotopy.next_t(path)
        for i in range(len(grid.covered)):
            call.scheduled[i] += (t - present) * grid.covered[i]
        present, length = t, homotopy.predictor_length(path, t)
        copy_into(call.voltage, grid.last)
        polar.update(call.kind, call.voltage, grid.tangent, length)
        if not (_correct(call, length * path.speed) and _takes_new_tangent(grid, call)):
            path = homotopy.after_failure(path, t)
            continue
        if t == 1:
            return 1.0
        copy_into(grid.last, call.voltage)
        path = homotopy.after_success(path, t, _length(grid.tangent), True)
    return np.nan


@kernel
def _correct(call: CallArguments, predicted: float) -> bool:
    """Steps that shrink so fast cannot lead far from the prediction."""
    longest = max(predicted, 1e-6)
    while _factorise(call):
        length = _length(call.step)
        if not length < _LEAST_SHRINKING * longest:
            break
        polar.update(call.kind, call.voltage, call.step, 1.0)
        if length < max(_LAST_STEP * predicted, 1e-7):
            return True
        longest = length
    return False


@merged
def _takes_new_tangent(grid: _Grid, call: CallArguments) -> bool:
    """Unless it points back, as it does past the nose."""
    solve_in_order(call.factors, grid.covered, call.step)
    along = 0.0
    for i in range(len(grid.tangent)):
        along += (grid.tangent[i] * call.step[i].conjugate()).real
    if along >= 0:
        copy_into(grid.tangent, call.step)
    return along >= 0


@merged
def _length(step: Complexes) -> float:
    return homotopy.distance(step, np.bool_(True))  # type: ignore[arg-type]


@merged
def _ends_at_operating_point(call: CallArguments) -> bool:
    """As `is_low_voltage` tells, to which it leaves the rare cases."""
    outcome = solve_in_one_call(call, None)
    if outcome != SUSPECT:
        return outcome == SOLVED
    lowest, overturned = extremes(call.from_bus, call.to_bus, call.two_ports, call.voltage)
    for i in range(len(call.rhs)):
        power, kind = call.power[i], call.kind[i]
        call.rhs[i] = complex(power.real * (kind <= PV), power.imag * (kind == PQ))
    solve_in_order(call.factors, call.rhs, call.step)
    is_sound = overturned < 0 and lowest >= DEAD_PU
    for change in call.step:
        is_sound &= change.imag <= MOST_RESPONSE
    return is_sound


@inlined
def _store(
    grid: _Grid, initial: InitialState, call: CallArguments, arrays: ChunkArrays, row: int
) -> None:
    for bus, v in enumerate(call.voltage):
        arrays.voltage[row, bus] = v if grid.island[bus] >= 0 else complex(np.nan, np.nan)
    out, arrays.solved[row] = arrays.dispatch, True
    for k, bus in enumerate(grid.gen_bus):
        out.power[row, k], out.extra[row, k] = initial.gen_power[0, k], -call.mismatch[bus]
        out.kind[row, k], out.at_limit[row, k] = call.kind[bus], 0
