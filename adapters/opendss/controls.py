"""RegControls and CapControls, and their elements' matrices at each position."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ciflow.adapters.opendss.elements import (
    CONVERTING,
    PASSIVE,
    SOURCES,
    STEP_CONTROLS,
    Element,
    build,
)
from ciflow.adapters.opendss.instance import Instance, Properties, matrix
from ciflow.adapters.opendss.script import Script
from ciflow.compiled.arrays import Floats
from ciflow.multiphase.controls.capacitor import CapacitorSwitch, Override
from ciflow.multiphase.controls.protocol import LARGEST, MEAN, SMALLEST, StepControl
from ciflow.multiphase.controls.regulator import LEAST_RATIO, Band, Reversal, TapRegulator
from ciflow.multiphase.model.primitives import Primitives

PICKS = {"max": LARGEST, "min": SMALLEST, "avg": MEAN}
_QUANTITIES = "voltage", "current", "kvar", "powerfactor"


class ControlReader:
    """`by_name` has the engine's node for each name, as "650.1"."""

    def __init__(
        self,
        script: Script,
        elements: Sequence[Element],
        primitives: Primitives,
        by_name: Mapping[str, int],
    ) -> None:
        self._history, self._instance, self._elements = script.history, script.instance, elements
        self._first, self._node, self._by_name = primitives.first, primitives.node, by_name
        self._index = {str(element): k for k, element in enumerate(elements)}

    def read(self, names: Sequence[str], kv: Floats) -> list[StepControl]:
        """`kv` is each conductor's base voltage. A control of what is disabled is left out."""
        controls: dict[int, StepControl] = {}
        for name in (name for name in names if name.startswith(STEP_CONTROLS)):
            own = Properties(self._instance, name)
            control = self._regulator(own) if name.startswith("reg") else self._capacitor(own)
            if control and (other := controls.setdefault(control.element, control)) is not control:
                raise self._history.refusal(name, f"moves the same element as {other.name}")
        return self._with_bases(list(controls.values()), kv)

    def _terminal(self, element: int, number: int) -> tuple[list[int], tuple[int, ...]]:
        """Its nodes, and its conductors."""
        width = self._elements[element].width
        start = int(self._first[element]) + (number - 1) * width
        return self._node[start : start + width].tolist(), tuple(range(start, start + width))

    def _bus_nodes(self, own: Properties, name: str, count: int) -> list[int]:
        bus, *given = own.word(name).split(".")
        numbers = [*given, *map(str, range(len(given) + 1, count + 1))][:count]
        if f"{bus}.{numbers[0]}" not in self._by_name:
            raise self._history.refusal(own.name, f"senses {bus}.{numbers[0]}, which is no node")
        return [self._by_name.get(f"{bus}.{number}", len(self._by_name)) for number in numbers]

    def _regulator(self, own: Properties) -> TapRegulator | None:
        target, trafo = own.word("transformer"), self._instance.ActiveCircuit.Transformers
        if f"autotrans.{target}" in self._index:
            raise self._history.refusal(own.name, "moves an AutoTrans, which ciflow cannot")
        if (element := self._index.get(f"transformer.{target}")) is None:
            return None
        winding, tapped = int(own.number("winding")), int(own.number("tapwinding"))
        nodes, conductors = self._terminal(element, winding)
        trafo.Name, trafo.Wdg = target, tapped
        middle, half = (trafo.MaxTap + trafo.MinTap) / 2, (trafo.MaxTap - trafo.MinTap) / 2
        most, tap, trafo.Wdg = trafo.NumTaps / 2, trafo.Tap, winding
        phases = self._elements[element].phases
        step = half / (most or np.inf)
        is_delta = trafo.IsDelta
        volts = 1000 * trafo.kV / (np.sqrt(3) if phases > 1 and not is_delta else 1)
        sensed = _winding_pairs(self._instance, target, phases, is_delta)
        phase, ratio, local = _phase(own, "ptphase", phases), own.number("ptratio"), None
        if own.word("bus"):
            first, second = self._bus_nodes(own, "bus", 2)
            local, sensed, phase = sensed[0], ((len(nodes), len(nodes) + 1),), 0
            nodes += [first, second if is_delta else len(self._by_name)]
        if not (min(tap, middle + half) > LEAST_RATIO and step > 0):
            raise self._history.refusal(own.name, "moves a tap that has no range above 0.1")
        position = round((tap - middle) / step, 9)
        return TapRegulator(
            name=own.name,
            element=element,
            position=position,
            nodes=tuple(nodes),
            conductors=conductors,
            middle=middle,
            step=step,
            most=most,
            steps_at_once=int(own.number("maxtapchange")),
            step_volts=step * volts / ratio * (1 if tapped == winding else -1),
            sensed=sensed,
            local=local,
            phase=phase,
            pt_ratio=own.number("remoteptratio") if local else ratio,
            local_pt_ratio=ratio,
            rated_amps=own.number("ctprim"),
            band=_band(own, "", "ldc_z"),
            limit_volts=own.number("vlimit") or np.inf,
            delay=own.number("delay"),
            is_inverse=own.flag("inversetime"),
            reversal=None if local else _reversal(own),
            is_reversed=own.name in self._history.reversed,
        )

    def _capacitor(self, own: Properties) -> CapacitorSwitch | None:
        target, quantity = f"capacitor.{own.word('capacitor')}", own.word("type")
        element, watched = self._index.get(target), self._index.get(own.word("element"))
        if element is None:
            return None
        if quantity not in _QUANTITIES:
            raise self._history.refusal(
                own.name, f"has type={quantity}, which ciflow cannot follow"
            )
        kinds = PASSIVE if quantity != "voltage" else (*PASSIVE, *SOURCES, *CONVERTING)
        if watched is None or self._elements[watched].kind not in kinds:
            raise self._history.refusal(own.name, "watches no branch that is in service")
        bank, phases = Properties(self._instance, target), self._elements[watched].phases
        nodes, conductors = self._terminal(watched, int(own.number("terminal")))
        pt_phase, ground = _phase(own, "ptphase", phases), len(nodes)
        is_across = bank.word("conn") == "delta" and pt_phase >= 0
        sensed = tuple((k, (k + 1) % phases if is_across else ground) for k in range(phases))
        nodes.append(len(self._by_name))
        override = None
        if own.flag("voltoverride") and quantity != "voltage":
            shift = ground + 1 if own.word("vbus") else 0
            nodes += [*self._bus_nodes(own, "vbus", ground), nodes[-1]] if shift else []
            pairs = tuple((plus + shift, minus + shift) for plus, minus in sensed)
            override = Override(sensed=pairs, low=own.number("vmin"), high=own.number("vmax"))
        is_open = not np.abs(self._elements[element].admittance).max() > 1e-11
        position, kvar = sum(bank.numbers("states")) * (not is_open), sum(bank.numbers("kvar"))
        on, off = (_setting(quantity, own.number(f"{side}setting")) for side in ("on", "off"))
        return CapacitorSwitch(
            name=own.name,
            element=element,
            position=position,
            nodes=tuple(nodes),
            conductors=conductors,
            quantity=quantity,
            on=on,
            off=off,
            sensed=sensed,
            pt_phase=pt_phase,
            pt_ratio=own.number("ptratio"),
            phases=phases,
            ct_phase=_phase(own, "ctphase", phases),
            ct_ratio=own.number("ctratio"),
            override=override,
            kvar=kvar,
            least_kvar=kvar * own.number("pctminkvar") / 100,
            on_delay=own.number("delay"),
            off_delay=own.number("delayoff"),
            dead_time=own.number("deadtime"),
        )

    def _with_bases(self, controls: list[StepControl], kv: Floats) -> list[StepControl]:
        """OpenDSS makes each matrix at a few positions, which fix it at all the others."""
        positions = [self._trial_positions(control) for control in controls]
        samples: list[list[Any]] = [[] for _ in controls]
        for trial in range(max(map(len, positions), default=0)):
            chosen = [k for k, each in enumerate(positions) if trial < len(each)]
            for k in chosen:
                put(self._instance, controls[k], positions[k][trial])
            build(self._instance)
            for k in chosen:
                place = self._elements[controls[k].element].place
                samples[k].append(matrix(self._instance.ActiveCircuit.CktElements(place)))
        for k, control in enumerate(controls):
            put(self._instance, control, control.position)
            own = kv[self._first[control.element] : self._first[control.element + 1]]
            basis: Any = np.array(samples[k]) * np.outer(own, own)
            if isinstance(control, TapRegulator):
                basis = np.tensordot(
                    np.linalg.inv(list(map(control.weights, positions[k]))), basis, 1
                )
            controls[k] = replace(control, basis=basis)
        return controls

    def _trial_positions(self, control: StepControl) -> Sequence[float]:
        if isinstance(control, TapRegulator):
            return control.lowest, (control.lowest + control.most) / 2, control.most
        bank = Properties(self._instance, str(self._elements[control.element]))
        return range(int(bank.number("numsteps")) + 1)


def put(instance: Instance, control: StepControl, position: float) -> None:
    """Move OpenDSS's own element."""
    own, circuit = Properties(instance, control.name), instance.ActiveCircuit
    if isinstance(control, TapRegulator):
        name, winding = own.word("transformer"), int(own.number("tapwinding"))
        circuit.Transformers.Name, circuit.Transformers.Wdg = name, winding
        circuit.Transformers.Tap = control.middle + position * control.step
        return
    circuit.Capacitors.Name = name = own.word("capacitor")
    states = " ".join(str(int(k < position)) for k in range(circuit.Capacitors.NumSteps))
    instance.Text.Command = f'edit "capacitor.{name}" states=[{states}]'
    instance.Text.Command = f'{"close" if position else "open"} "capacitor.{name}" 1'


def _phase(own: Properties, name: str, phases: int) -> int:
    word = own.word(name)
    return PICKS[word] if word in PICKS else int(word) - 1 if int(word) <= phases else 0


def _setting(quantity: str, value: float) -> float:
    return value + 2 if quantity == "powerfactor" and value < 0 else value


def _band(own: Properties, prefix: str, drop_z: str) -> Band:
    centre, width, r, x = (own.number(prefix + name) for name in ("vreg", "band", "r", "x"))
    return Band(centre=centre, width=width, drop=complex(r, x), drop_z=own.number(drop_z))


def _reversal(own: Properties) -> Reversal | None:
    if not (own.flag("reversible") or own.flag("cogen")):
        return None
    return Reversal(
        watts=1000 * own.number("revthreshold"),
        delay=own.number("revdelay"),
        cogen=own.flag("cogen"),
        to_neutral=own.flag("revneutral"),
        band=_band(own, "rev", "rev_z"),
    )


def _winding_pairs(
    instance: Instance, name: str, phases: int, is_delta: bool
) -> tuple[tuple[int, int], ...]:
    if not is_delta or phases == 1:
        return tuple((k, phases) for k in range(phases))
    own = Properties(instance, f"transformer.{name}")
    deltas, kvs = [w.startswith("delta") for w in own.word("conns")[1:].split()], own.numbers("kvs")
    # Between a delta and a wye, the delta is wound so that the high-voltage side lags, or leads.
    is_high_delta, leads = deltas[int(kvs[1] > kvs[0])], own.word("leadlag") in ("lead", "euro")
    turn = 1 if deltas[0] == deltas[1] or is_high_delta == leads else -1
    return tuple((k, (k + turn) % phases) for k in range(phases))
