"""The circuit's elements as OpenDSS has made them, in volts and siemens."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.opendss.instance import Instance, Properties, complexes, matrix
from ciflow.adapters.opendss.script import Script
from ciflow.adapters.opendss.timing import controls_act
from ciflow.compiled.arrays import Complexes, Ints
from ciflow.errors import CaseError

WINDINGS = "transformer", "autotrans"
PASSIVE = "line", *WINDINGS, "reactor", "capacitor", "fault"
SOURCES = "vsource", "isource"
CONVERTING = "load", "generator", "pvsystem", "storage"
STEP_CONTROLS = "regcontrol", "capcontrol"
PROTECTION = "fuse", "relay", "recloser"
CONTROLS = *STEP_CONTROLS, "invcontrol", *PROTECTION
OTHER_CONTROLS = "gendispatcher", "storagecontroller", "expcontrol", "upfccontrol", "espvlcontrol"
_KM = 1.0, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6


class Element(NamedTuple):
    """`nodes` count from 1, and 0 is the ground. `source` is the current that it gives at 0 V."""

    kind: str
    name: str
    place: int  # Among the circuit's elements.
    phases: int
    width: int
    nodes: Ints
    admittance: Complexes
    source: Complexes | None
    amps: float
    km: float
    is_open: bool  # At its first terminal.

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"


def build(instance: Instance) -> None:
    """Has OpenDSS number the nodes, and make each element's matrix."""
    instance.YMatrix.BuildYMatrixD(1, True)


def read_elements(script: Script) -> tuple[list[Element], list[str]]:
    """Those in service, and the names of the controls that act."""
    instance, circuit = script.instance, script.instance.ActiveCircuit
    _prepare(script)
    elements, controls, act = [], [], controls_act(instance)
    for index in range(circuit.NumCktElements):
        element = circuit.CktElements(index)
        kind, _, name = element.Name.lower().partition(".")
        if not element.Enabled or kind == "swtcontrol":
            continue
        if kind in (*PASSIVE, *SOURCES, *CONVERTING):
            elements.append(_element(circuit, element, kind, name, index))
        elif kind in CONTROLS:
            controls += [f"{kind}.{name}"] * act
        elif act or kind not in OTHER_CONTROLS:
            advice = " or `Set controlmode=off`" * (kind in OTHER_CONTROLS)
            cause = f"is in service, and ciflow has no model of it; `Disable {kind}.{name}`{advice}"
            raise script.history.refusal(f"{kind}.{name}", f"{cause} leaves it out")
    if not any(element.source is not None and element.source.any() for element in elements):
        cause = f"is off, or gives no voltage at the circuit's {circuit.Solution.Frequency:g} Hz"
        raise CaseError(f"no source supplies the grid: vsource.source {cause}")
    return elements, controls


def _prepare(script: Script) -> None:
    instance, circuit = script.instance, script.instance.ActiveCircuit
    circuit.Solution.InitSnap()  # This sets the load level that units are dispatched by.
    for kind in CONVERTING:  # An edit has OpenDSS work out their powers anew, with its multipliers.
        instance.Text.Command = f"batchedit {kind}..* class=1"
    build(instance)
    _complete_bases(script)
    build(instance)
    volts = instance.YMatrix.GetVPointer()
    volts[0 : 2 * circuit.NumNodes + 2] = [0.0] * (2 * circuit.NumNodes + 2)


def switches_to_throw(instance: Instance) -> Iterator[Properties]:
    """Those that a Solve would: a control that stands as it is told to leaves its switch alone."""
    switches = instance.ActiveCircuit.SwtControls
    for name in switches.AllNames if switches.Count and controls_act(instance) else ():
        switch, switches.Name = Properties(instance, f"swtcontrol.{name}"), name
        if switches.Action != switches.State and switch.flag("enabled") and not switch.flag("lock"):
            yield switch


def throw_switches(instance: Instance) -> None:
    for switch in switches_to_throw(instance):
        state = "open" if switch.word("action").startswith("o") else "closed"
        instance.Text.Command = f'edit "{switch.name}" state={state}'


def base_kvs(circuit: Any) -> list[float]:
    return [circuit.Buses(index).kVBase for index in range(circuit.NumBuses)]


def _complete_bases(script: Script) -> None:
    """A bus without a base voltage gets the nearest of the script's, or else of the ratings."""
    instance, circuit = script.instance, script.instance.ActiveCircuit
    known = dict(zip(circuit.AllBusNames, base_kvs(circuit), strict=True))
    if all(known.values()):
        return
    given = list(circuit.Settings.VoltageBases)
    listed = given if script.history.has_bases else []
    more = [kv for kv in _rated_kvs(circuit) if not any(0.85 < kv / x < 1.15 for x in listed if x)]
    circuit.Settings.VoltageBases = [*filter(None, listed), *more]
    instance.Text.Command = "calcvoltagebases"
    circuit.Settings.VoltageBases = given
    for bus, kv in known.items():
        if kv:
            instance.Text.Command = f'setkvbase bus="{bus}" kvln={kv!r}'


def _rated_kvs(circuit: Any) -> set[float]:
    """Between phases."""
    found, element = set(), circuit.ActiveCktElement
    for source in circuit.Vsources:
        found.add(source.BasekV * (np.sqrt(3) if source.Phases == 1 else 1))
    for transformer in circuit.Transformers:
        ends = np.reshape(element.NodeOrder, (-1, element.NumConductors))
        for winding, nodes in enumerate(ends, 1):
            transformer.Wdg = winding
            if element.NumPhases > 1 or set(nodes) <= {1, 2, 3}:
                found.add(transformer.kV)
            if element.NumPhases == 1 and not transformer.IsDelta:
                found.add(transformer.kV * np.sqrt(3))
    return found


def _element(circuit: Any, element: Any, kind: str, name: str, index: int) -> Element:
    source = -complexes(element.Currents) if kind in SOURCES else None
    amps = element.NormalAmps if kind in ("line", *WINDINGS) else 0.0
    admittance, km = matrix(element), 0.0
    is_open = kind in CONVERTING and element.IsOpen(1, 0)
    if kind == "line":
        circuit.Lines.Name = name
        km = circuit.Lines.Length * _KM[circuit.Lines.Units]
    return Element(
        kind=kind,
        name=name,
        place=index,
        phases=element.NumPhases,
        width=element.NumConductors,
        nodes=np.array(element.NodeRef, np.int64),
        admittance=admittance,
        source=source,
        amps=amps,
        km=km,
        is_open=is_open,
    )
