"""Reading a script. ciflow solves each Solve on the way, and puts the outcome in the circuit."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ciflow.adapters.opendss.circuit import Circuit, read_circuit
from ciflow.adapters.opendss.controls import put
from ciflow.adapters.opendss.elements import (
    CONTROLS,
    OTHER_CONTROLS,
    STEP_CONTROLS,
    switches_to_throw,
    throw_switches,
)
from ciflow.adapters.opendss.instance import Rejected, own_instance, reason
from ciflow.adapters.opendss.pv import PvSystem
from ciflow.adapters.opendss.script import Script, Solve
from ciflow.adapters.opendss.shape_rows import ShapeRows
from ciflow.adapters.opendss.storage import Batteries
from ciflow.adapters.opendss.timing import MOST_STEPS, TIMED_MODES, advance, controls_act
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.compiled.ref import ref
from ciflow.errors import CaseError, held_warnings, warn
from ciflow.inverters.laws import RUNNING, STATED_POWER_FACTOR, STATED_Q, WATT_VAR
from ciflow.multiphase.controls.queue import ControlStates
from ciflow.multiphase.curves import as_pairs, with_outputs
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.series import FeederBatch
from ciflow.statuses import SOLVED
from ciflow.studies.options import StudyOptions
from ciflow.studies.rows.description import RowSet

_VOLTAGES_AT_A_TIME = 1_000_000
_USUAL_DELAY = 60
_HYSTERESIS = ("pvsystem", "%cutin"), ("pvsystem", "%cutout")


def read_feeder(path: Path) -> Feeder:
    with own_instance() as instance:
        script = Script(instance, _follow)
        try:
            script.run(path)
            if not instance.NumCircuits:
                raise CaseError(f"{path} makes no circuit: pass the file that has `New Circuit`")
            _switch(script)
            feeder = read_circuit(script).feeder
        except Rejected as error:
            raise CaseError(f"{path}: {reason(error)}") from None
    for caution in dict.fromkeys(script.history.cautions):
        warn(caution)
    return feeder


def _switch(script: Script) -> None:
    """A switch mostly waits longer than the regulators, which then settle once before it."""
    is_late = any(
        each.number("delay") > _USUAL_DELAY for each in switches_to_throw(script.instance)
    )
    if is_late and script.history.made(*STEP_CONTROLS) and script.history.mode == "snapshot":
        with suppress(CaseError), held_warnings():
            _solve(script, read_circuit(script), steps=0)
    throw_switches(script.instance)


def _follow(script: Script, solve: Solve) -> None:
    """A circuit that cannot be solved stays as it is, and users are told."""
    history, instance = script.history, script.instance
    _switch(script)
    instance.ActiveCircuit.Solution.InitSnap()
    has_controls = controls_act(instance) and history.made(*CONTROLS, *OTHER_CONTROLS)
    if solve.steps and ("loadshape", "useactual") in history.touched and history.made("generator"):
        cause = "after it, OpenDSS runs a generator with an actual shape at 1 kW outside that shape"
        history.cautions.append(f"{solve.place}: {cause}; ciflow does not")
    if has_controls or history.made("storage") or not history.touched.isdisjoint(_HYSTERESIS):
        try:
            with held_warnings() as said:
                _solve(script, read_circuit(script), solve.steps)
            history.cautions += [f"{solve.place}: {each}" for each in said]
        except CaseError as error:
            history.cautions.append(f"{solve.place}: this Solve moves no control here, as {error}")
    advance(instance, solve.steps)


def _solve(script: Script, circuit: Circuit, steps: int) -> None:
    feeder, shapes, mode = circuit.feeder, circuit.shapes, script.history.mode
    if (steps and shapes.obstacle) or mode not in ("snapshot", "direct", *TIMED_MODES):
        raise CaseError(shapes.obstacle)
    if steps > MOST_STEPS:
        raise CaseError(f"it has more than {MOST_STEPS:,} steps")
    own = replace(shapes, clock=shapes.clock._replace(steps=steps or 1))
    rows = ShapeRows(own if steps else replace(own, followers=[]), feeder)
    inputs, batch = rows.inputs_on(feeder), FeederBatch(feeder, StudyOptions())
    height = max(1, _VOLTAGES_AT_A_TIME // batch.width)
    for first in range(0, len(rows.labels), height):
        span = slice(first, min(first + height, len(rows.labels)))
        values = rows.values(span, np.empty((span.stop - first, rows.width)))
        batch.solve(RowSet(inputs, values), chunk := batch.new_chunk(len(values)))
    if chunk.status[-1] != SOLVED:
        raise CaseError("it has no solution")
    _put_control_states(script, feeder, batch.carried[0] if batch.carried else ())
    _note_cut_outs(script, circuit, rows.running())
    if isinstance(batteries := inputs.dispatcher, Batteries):
        for element, edit in batteries.edits():
            script.instance.Text.Command = f'edit "{circuit.elements[element]}" {edit}'
    _put_outputs(script, circuit, inputs.given(values[-1:]), chunk.voltage[-1:])


def _put_control_states(script: Script, feeder: Feeder, control_states: ControlStates) -> None:
    for control, state in zip(feeder.controls, control_states, strict=True):
        put(script.instance, control, state.position)
        if state.is_reversed:
            script.history.reversed.add(control.name)
        else:
            script.history.reversed.discard(control.name)


def _note_cut_outs(script: Script, circuit: Circuit, running: dict[int, bool]) -> None:
    script.history.cut_out = {
        str(circuit.elements[element])
        for element, unit in circuit.units.items()
        if isinstance(unit, PvSystem) and not running.get(element, unit.in_snapshot()[1] == RUNNING)
    }


def _put_outputs(script: Script, circuit: Circuit, given: Floats, voltage: Complexes) -> None:
    """An InvControl leaves each unit holding the kvar that it last asked for."""
    feeder = circuit.feeder
    taken = with_outputs(ref(feeder.packed_inverters), given, as_pairs(voltage))[0]
    for inverter in feeder.inverters:
        loads, element = np.array(inverter.loads), int(feeder.load_owners[inverter.loads[0]])
        name, kvar = str(circuit.elements[element]), -1000 * float(taken[2 * loads + 1].sum())
        if element in circuit.units and inverter.law.q_mode not in (STATED_Q, STATED_POWER_FACTOR):
            script.instance.Text.Command = f'edit "{name}" kvar={kvar!r}'
            script.history.reactive[name] = kvar
        if inverter.law.give_curve or inverter.law.q_mode == WATT_VAR:
            script.history.curtailed.add(name)
